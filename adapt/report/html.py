"""Pages that stand alone, with their style and pictures inside. Nothing here imports torch."""

import base64
import io
import re
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from PIL import Image

from adapt.errors import printable

THUMBNAIL_SIDE = 96


def render(template: str, **values: Any) -> bytes:
    environment = Environment(
        loader=PackageLoader("adapt.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"percent": "{:.0%}".format, "number": "{:,}".format, "printable": printable}
    environment.filters["with_code"] = _with_code
    return environment.get_template(template).render(values).encode(errors="replace")


def _with_code(text: str) -> Markup:
    """The terminal's sentences set commands in backticks."""
    return Markup(re.sub("`(dwt-mec [a-z]+)`", r"<code>\1</code>", str(escape(text))))


def thumbnail(picture: np.ndarray | Image.Image, side: int = THUMBNAIL_SIDE) -> str:
    """Of a picture, or of pixels [H, W, C], as a data URI."""
    if isinstance(picture, np.ndarray):
        picture = Image.fromarray(picture.squeeze(2) if picture.shape[2] == 1 else picture)
    picture.thumbnail((side, side))
    picture.save(buffer := io.BytesIO(), "JPEG", quality=80)
    return data_uri("jpeg", buffer)


def data_uri(kind: str, buffer: io.BytesIO) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
