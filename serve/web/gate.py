"""The outermost layer of the server: BentoML sees only requests that have passed it."""

import asyncio
import hmac
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from urllib.parse import quote

from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from serve.answers import Reason, Refusal
from serve.settings import Settings
from serve.web.page import page_response
from serve.web.sites import Sites
from serve.web.uploads import FILE_FIELDS, read_feedback, read_upload
from serve.worker import metrics

HEALTH_CHECKS = ("/livez", "/healthz", "/readyz")
READABLE = (
    "/",
    "/info",
    "/drift",
    "/queue",
    "/picture",
    "/metrics",
    "/docs.json",
    "/schema.json",
    *HEALTH_CHECKS,
)
METHODS = dict.fromkeys(READABLE, ("GET", "HEAD")) | dict.fromkeys([*FILE_FIELDS, "/feedback"], ("POST",))
CHALLENGE = {"WWW-Authenticate": "Bearer"}
UPLOAD_SECONDS = 60
STALL_SECONDS = 5
SLOWEST_BYTES_PER_SECOND = 10_000


class Gate:
    """Checks the token, route, site and queue, then reads the body into `request.state`."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        self._settings = settings
        self._sites = Sites(settings)
        self._admission = Admission(settings.max_queue)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        if scope["type"] == "websocket":
            return await WebSocketClose()(scope, receive, send)
        request = Request(scope, receive)
        prefix = self._settings.prefix or request.headers.get("x-forwarded-prefix", "").rstrip("/")
        if scope["path"] == prefix and prefix not in METHODS:  # the page's links are relative
            return await RedirectResponse(f"./{quote(prefix.rpartition('/')[2])}/")(scope, receive, send)
        scope["path"] = _route_of(scope["path"], prefix)
        try:
            self._check_token(request)
            _check_route(request)
            if scope["path"] not in HEALTH_CHECKS:
                self._sites.check(request.headers)
            if scope["path"] in ("/queue", "/picture"):
                self._sites.check_private(request.headers)
            await self._pass_on(request, send)
        except Refusal as refusal:
            metrics.record_refusal(refusal.reason)
            await _answer(request, refusal)(scope, receive, send)
        except ClientDisconnect:
            pass  # nobody is left to answer

    async def _pass_on(self, request: Request, send: Send) -> None:
        field = FILE_FIELDS.get(request.scope["path"])
        if request.scope["path"] == "/feedback":
            async with self._admission.uploading(request) as arriving:
                request.state.feedback = await read_feedback(arriving)
        if field is None:
            return await self._app(request.scope, request.receive, send)
        # The place is taken before the body is read, so that a full server refuses quickly.
        async with self._admission.uploading(request) as arriving:
            upload = await read_upload(arriving, field, self._settings.limits.bytes)
        request.state.upload = upload
        try:
            with self._admission.classifying(len(upload.images)):
                await self._app(request.scope, request.receive, send)
        finally:
            upload.images.clear()  # an idle connection keeps its last request alive

    def _check_token(self, request: Request) -> None:
        token = self._settings.token
        if token is None or request.scope["path"] in HEALTH_CHECKS:
            return
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not hmac.compare_digest(given.strip().encode(), token.encode()):
            message = "the token is missing or wrong. Send the header `Authorization: Bearer TOKEN`."
            raise Refusal(Reason.UNAUTHORIZED, message, CHALLENGE)


def _route_of(path: str, prefix: str) -> str:
    """With or without the prefix, since probes and some proxies come without it."""
    if path.startswith(f"{prefix}/"):
        path = path.removeprefix(prefix)
    return path.removesuffix("/") or "/"


def _check_route(request: Request) -> None:
    # BentoML keeps a time series for each path that it is asked for, so unknown ones stop here.
    methods = METHODS.get(request.scope["path"])
    if methods is None:
        message = "there is no such route. /docs.json lists them, and --prefix serves them under a path."
        raise Refusal(Reason.NOT_FOUND, message)
    if request.method not in methods:
        raise Refusal(Reason.WRONG_METHOD, f"this route takes {methods[0]}.", {"Allow": ", ".join(methods)})


def _answer(request: Request, refusal: Refusal) -> Response:
    # A browser cannot send the token before it has a page that asks for it. The page holds no data.
    if refusal.reason is Reason.UNAUTHORIZED and request.scope["path"] == "/":
        return page_response(401, CHALLENGE)
    return refusal.response()


class Admission:
    """Counts the uploads under way and the images that wait or run. It belongs to one event loop."""

    def __init__(self, places: int) -> None:
        self._places = places
        self._images = 0
        self._stalls_at: dict[asyncio.Timeout, float] = {}  # one entry for each upload

    @asynccontextmanager
    async def uploading(self, request: Request) -> AsyncIterator[Request]:
        """Hold one place while the body is read from the request that this gives."""

        async def receive() -> Message:
            message = await request.receive()
            if upload in self._stalls_at:
                # Bytes earn time, so that neither a trickle nor an early burst keeps the place for long.
                earned = self._stalls_at[upload] + len(message.get("body", b"")) / SLOWEST_BYTES_PER_SECOND
                self._stalls_at[upload] = min(earned, time.monotonic() + STALL_SECONDS)
            return message

        self._find_room()
        upload = asyncio.timeout(UPLOAD_SECONDS)
        self._stalls_at[upload] = time.monotonic() + STALL_SECONDS
        try:
            async with upload:
                yield Request(request.scope, receive)
        except TimeoutError:
            message = (
                f"the upload took more than {UPLOAD_SECONDS} seconds. Send less at a time."
                if upload in self._stalls_at
                else "the upload stalled while others were waiting. Send it again."
            )
            raise Refusal(Reason.SLOW_UPLOAD, message, {"Connection": "close"}) from None
        finally:
            self._stalls_at.pop(upload, None)

    @contextmanager
    def classifying(self, images: int) -> Iterator[None]:
        # One free place admits a whole batch, or a batch larger than the queue could never run.
        self._find_room()
        self._images += images
        try:
            yield
        finally:
            self._images -= images

    def _find_room(self) -> None:
        """A stalled upload is given up only when its place is needed, since a poor link may yet recover."""
        if self._is_full():
            now = time.monotonic()
            for upload in [upload for upload, moment in self._stalls_at.items() if moment <= now]:
                del self._stalls_at[upload]
                if not upload.expired():
                    upload.reschedule(0)
        if self._is_full():
            raise Refusal(Reason.QUEUE_FULL, "the queue is full. Try again shortly.", {"Retry-After": "1"})

    def _is_full(self) -> bool:
        return self._images + len(self._stalls_at) >= self._places
