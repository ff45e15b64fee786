"""The app's routes, which answer only its own page."""

import secrets
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated

from pydantic import Field, TypeAdapter, ValidationError
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route

from adapt.app.label_queue import Change, LabelQueue
from adapt.app.next_run import NextRun
from adapt.app.secret import LOCKED_PAGE, WITHOUT_IT
from adapt.errors import InputError, printable
from adapt.labelling.page import QUESTION_SIDE, encoded, picture_of, render_app_page
from adapt.runs.files import explaining_faults, read_json

MOST_BYTES, MOST_CHANGES, ENLARGED_SIDE = 1 << 20, 100, 1536
HEADERS = {
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
}
CHANGES = TypeAdapter[list[Change]](Annotated[list[Change], Field(max_length=MOST_CHANGES, fail_fast=True)])


def application(queue: LabelQueue, next_run: NextRun, secret: str) -> Starlette:
    run = queue.run
    examples = read_json(run.folder.examples) if run.folder.examples.exists() else {}
    page = render_app_page(queue.domain.name, queue.classes, examples, queue.may_add_classes)

    def state(_: Request | None = None, **more: object) -> Response:
        return JSONResponse(queue.state() | {"finishing": next_run.state(queue.evidence())} | more)

    async def answers(request: Request) -> Response:
        try:
            changes = CHANGES.validate_json(await request.body())
        except ValidationError as error:  # its own text quotes the input, for every fault
            first = error.errors(include_input=False)[0]
            raise InputError(f"{'.'.join(map(str, ['answers', *first['loc']]))}: {first['msg']}") from None
        with explaining_faults("This answer was not saved"):
            lost = await run_in_threadpool(queue.record, changes)
        return await run_in_threadpool(state, lost=lost)

    def image(request: Request) -> Response:
        if (row := queue.rows.get(request.path_params["id"])) is None:
            raise HTTPException(404)
        side = ENLARGED_SIDE if "large" in request.query_params else QUESTION_SIDE
        kind, content = encoded(picture_of(queue.domain, row, run.record.config, side), side)
        return Response(content, media_type=kind, headers={"Cache-Control": "private, max-age=3600"})

    def report(_: Request) -> Response:
        return FileResponse((next_run.run or run.folder).report)

    def starting(work: Callable[[], None]) -> Callable[[Request], Response]:
        def start(_: Request) -> Response:
            work()
            return state()

        return start

    routes = [
        Route("/", lambda _: HTMLResponse(page)),
        Route("/state", state),
        Route("/answered", lambda _: JSONResponse(queue.answered())),
        Route("/answers", answers, methods=["POST"]),
        Route("/images/{id}", image),
        Route("/finish", starting(lambda: next_run.train(queue.evidence())), methods=["POST"]),
        Route("/export", starting(next_run.export), methods=["POST"]),
        Route("/report", report),
    ]
    middleware = [
        # Another site could give its own name this address, and would then pass for the page.
        Middleware(TrustedHostMiddleware, allowed_hosts=["127.0.0.1", "localhost"]),
        Middleware(BaseHTTPMiddleware, dispatch=partial(_guard, secret)),
    ]
    mounted = [Mount(f"/{secret}", routes=routes)]
    return Starlette(routes=mounted, middleware=middleware, exception_handlers={InputError: _refuse})


async def _guard(secret: str, request: Request, answer: Callable[[Request], Awaitable[Response]]) -> Response:
    headers, own = request.headers, f"http://{request.headers['host']}"
    given, _, rest = request.scope["path"].removeprefix("/").partition("/")
    if not secrets.compare_digest(given.encode(errors="replace"), secret.encode()):
        if "text/html" in headers.get("accept", ""):
            return HTMLResponse(LOCKED_PAGE, 403)
        return JSONResponse({"error": WITHOUT_IT}, 403)
    is_foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
    follows_a_link = not rest and headers.get("sec-fetch-dest") == "document"
    if (is_foreign and not follows_a_link) or headers.get("origin", own) != own:
        return JSONResponse({"error": "only the labelling page may ask this"}, 403)
    if request.method == "POST":
        if headers.get("content-type") != "application/json":  # which no other site can send unasked
            return JSONResponse({"error": "send application/json"}, 415)
        if int(headers.get("content-length", MOST_BYTES + 1)) > MOST_BYTES:
            return JSONResponse({"error": f"send at most {MOST_BYTES:,} bytes, with their length"}, 413)
    response = await answer(request)
    response.headers.update(HEADERS)
    response.headers.setdefault("Cache-Control", "no-store")
    return response


def _refuse(_: Request, error: Exception) -> Response:
    return JSONResponse({"error": printable(str(error))}, 400)
