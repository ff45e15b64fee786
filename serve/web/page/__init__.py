"""The page at `/`, as one response: a browser sends no token when it fetches a script or a style."""

import base64
import hashlib
import json
from functools import cache
from importlib.resources import files

from starlette.responses import HTMLResponse

from adapt.images.decoding import EXTENSIONS

# They become one module, in which each uses those before it.
SCRIPTS = ("server.js", "files.js", "cards.js", "review.js", "batch.js", "page.js")


def page_response(status: int = 200, headers: dict[str, str] | None = None) -> HTMLResponse:
    html, policy = _assemble()
    return HTMLResponse(html, status, {"Content-Security-Policy": policy, **(headers or {})})


@cache
def _assemble() -> tuple[str, str]:
    """The HTML, and a policy under which the browser runs nothing else and contacts nobody else."""
    html, style, *scripts = (
        files(__name__).joinpath(name).read_text("utf-8") for name in ("page.html", "page.css", *SCRIPTS)
    )
    script = "\n".join(scripts).replace("EXTENSIONS = []", f"EXTENSIONS = {json.dumps(EXTENSIONS)}")
    html = html.replace("<style></style>", f"<style>{style}</style>")
    html = html.replace('<script type="module"></script>', f'<script type="module">{script}</script>')
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; "
        "img-src blob: data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )
    return html, policy


def _digest(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
