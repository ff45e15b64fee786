"""How we bend BentoML: the gate goes around it, its usage reports are off, and our checks come first."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import bentoml
from bentoml._internal.server.http.traffic import TimeoutMiddleware
from bentoml._internal.utils.analytics.usage_stats import do_not_track
from bentoml.exceptions import BentoMLException
from pydantic import Field
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request

from adapt.errors import InputError
from serve.answers import DEFAULT_TOP_K
from serve.hosting.preflight import check_bundled_model
from serve.settings import Settings
from serve.web.connections import use_our_connections
from serve.web.gate import Gate
from serve.web.openapi import describe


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
        # Its timers are never cancelled, so each request would hold memory for a minute. We time our own.
        app.user_middleware = [layer for layer in app.user_middleware if layer.cls is not TimeoutMiddleware]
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


# The fields of these two tell BentoML's client what to send. Their values come from the gate, as bytes.
class OneImage(bentoml.IODescriptor):
    image: Path
    top_k: int = Field(default=DEFAULT_TOP_K, ge=1)

    @classmethod
    async def from_http_request(cls, request: Request, serde: object) -> Self:
        upload = request.state.upload
        return cls.model_construct(image=upload.images[0], top_k=upload.top_k)


class ManyImages(bentoml.IODescriptor):
    images: list[Path]
    top_k: int = Field(default=DEFAULT_TOP_K, ge=1)

    @classmethod
    async def from_http_request(cls, request: Request, serde: object) -> Self:
        upload = request.state.upload
        return cls.model_construct(images=upload.images, top_k=upload.top_k)
