"""How we bend BentoML: the gate goes around it, its usage reports are off, and our checks come first."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bentoml
from bentoml._internal.configuration.containers import BentoMLContainer
from bentoml._internal.server.http.traffic import TimeoutMiddleware
from bentoml._internal.utils.analytics.usage_stats import do_not_track
from bentoml.exceptions import BentoMLException
from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
from pydantic import Field
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from adapt.errors import InputError
from serve.answers import DEFAULT_TOP_K
from serve.hosting.preflight import check_bundled_model
from serve.settings import Settings
from serve.web.connections import use_our_connections
from serve.web.gate import Gate
from serve.web.openapi import describe
from serve.web.uploads import FILE_FIELDS

logger = logging.getLogger(__name__)


class CannotServe(InputError, BentoMLException):
    """Both our commands and BentoML's report this as one line."""


@contextmanager
def reported_in_one_line() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise CannotServe(str(error)) from None


def stop_usage_reports() -> None:
    os.environ["BENTOML_DO_NOT_TRACK"] = "true"
    do_not_track.cache_clear()  # the `bentoml` command has read the variable before it imports a service


class GatedService(bentoml.Service[Any]):
    def to_asgi(self, is_main: bool = True) -> Any:
        use_our_connections()
        app: Any = super().to_asgi(is_main)
        # The timers of the first are never cancelled, so each request would hold memory for a minute. We
        # time our own. The second makes spans, at some cost, even where none is ever collected.
        needless = [TimeoutMiddleware] + [OpenTelemetryMiddleware] * (
            not BentoMLContainer.tracing.sample_rate.get()
        )
        *layers, context = [layer for layer in app.user_middleware if layer.cls not in needless]
        app.user_middleware = [*layers, Middleware(DirectCalls, self), context]
        # A middleware added the usual way would run inside BentoML's metrics and tracing.
        gate = Gate(app, settings := Settings.from_environment())
        if not settings.cors_origins:
            return gate
        # Around the gate, since a browser asks leave without the token, and must be able to read a refusal.
        return CORSMiddleware(
            gate,
            allow_origins=settings.cors_origins,
            allow_methods=("GET", "HEAD", "POST"),
            allow_headers=("*",),
            expose_headers=("Retry-After", "Model-Id"),
        )

    @property
    def openapi_spec(self) -> Any:
        # Only `bentoml build` reads this, and it has no hook of its own in which to check the model.
        with reported_in_one_line():
            check_bundled_model()
        return describe(Settings.from_environment())


class DirectCalls:
    """Hands an upload that the gate has read straight to its route's method.

    BentoML's metrics and access log lie around this. Its router and parsers, which we have no use for, would
    cost a small model a tenth of its speed.
    """

    def __init__(self, app: ASGIApp, service: GatedService) -> None:
        self._app = app
        self._methods = {api.route: api.func for api in service.apis.values()}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (field := FILE_FIELDS.get(scope.get("path", ""))) is None:
            return await self._app(scope, receive, send)
        method, upload = self._methods[scope["path"]], scope["state"]["upload"]
        images = upload.images[0] if field.most == 1 else upload.images
        try:
            response = await method(bentoml.get_current_service(), images, upload.top_k, upload.heat_map)
        except Exception:
            logger.exception("%s failed", scope["path"])
            response = JSONResponse({"error": "the server has failed. Its log says why."}, 500)
        await response(scope, receive, send)


# These tell BentoML's client what to send.
class OneImage(bentoml.IODescriptor):
    image: Path
    top_k: int = Field(default=DEFAULT_TOP_K, ge=1)
    heat_map: bool = False


class ManyImages(bentoml.IODescriptor):
    images: list[Path]
    top_k: int = Field(default=DEFAULT_TOP_K, ge=1)
    heat_map: bool = False
