"""The outermost layer of the server: BentoML sees only requests that have passed it."""

import hmac

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from serve.refusals import Reason, Refusal
from serve.settings import Settings
from serve.web.admission import Admission
from serve.web.page import page_response
from serve.web.sites import Sites
from serve.web.uploads import FILE_FIELDS, read_upload
from serve.worker import metrics

HEALTH_CHECKS = ("/livez", "/healthz", "/readyz")
READABLE = ("/", "/info", "/drift", "/metrics", "/docs.json", "/schema.json", *HEALTH_CHECKS)
METHODS = dict.fromkeys(READABLE, ("GET", "HEAD")) | dict.fromkeys(FILE_FIELDS, ("POST",))
CHALLENGE = {"WWW-Authenticate": "Bearer"}


class Gate:
    """Checks the token, route, site and queue, then reads the upload into `request.state.upload`."""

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
        try:
            self._check_token(request)
            _check_route(request)
            if scope["path"] not in HEALTH_CHECKS:
                self._sites.check(request.headers)
            await self._pass_on(request, send)
        except Refusal as refusal:
            metrics.record_refusal(refusal.reason)
            await _answer(request, refusal)(scope, receive, send)
        except ClientDisconnect:
            pass  # nobody is left to answer

    async def _pass_on(self, request: Request, send: Send) -> None:
        field = FILE_FIELDS.get(request.scope["path"])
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


def _check_route(request: Request) -> None:
    # BentoML keeps a time series for each path that it is asked for, so unknown ones stop here.
    methods = METHODS.get(request.scope["path"])
    if methods is None:
        raise Refusal(Reason.NOT_FOUND, "there is no such route. /docs.json lists them.")
    if request.method not in methods:
        raise Refusal(Reason.WRONG_METHOD, f"this route takes {methods[0]}.", {"Allow": ", ".join(methods)})


def _answer(request: Request, refusal: Refusal) -> Response:
    # A browser cannot send the token before it has a page that asks for it. The page holds no data.
    if refusal.reason is Reason.UNAUTHORIZED and request.scope["path"] == "/":
        return page_response(401, CHALLENGE)
    return refusal.response()
