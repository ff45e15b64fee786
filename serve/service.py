"""The BentoML service: the gate around it, its routes, and what happens as it starts and stops."""

import asyncio
import logging
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import bentoml
import click
from bentoml._internal.configuration.containers import BentoMLContainer
from bentoml._internal.server.http.traffic import TimeoutMiddleware
from bentoml._internal.utils.analytics.usage_stats import do_not_track
from bentoml.exceptions import BentoMLException
from opentelemetry.instrumentation.asgi import OpenTelemetryMiddleware
from pydantic import BaseModel, Field, RootModel
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from adapt.errors import InputError, printable
from adapt.images.datasets.labels import NO_CLASS
from serve.answers import DEFAULT_TOP_K, Failure, Info, Prediction, Reason, Refusal, ServerLimits
from serve.decisions import DecisionRule
from serve.settings import Settings
from serve.store import Store
from serve.supervisor import (
    check_bundled_model,
    check_model,
    end_with_supervisor,
    make_shared_folder,
    share,
    shared_folder,
    shared_model,
    supervise,
    warn_if_exposed,
)
from serve.watch import Pipelines, Watcher
from serve.web.connections import use_our_connections
from serve.web.gate import HEALTH_CHECKS, Gate
from serve.web.openapi import describe
from serve.web.page import page_response
from serve.web.sites import announce
from serve.web.uploads import FILE_FIELDS, MAX_IMAGES
from serve.worker import metrics
from serve.worker.keeper import Keeper, new_id
from serve.worker.pipeline import Pipeline

logger = logging.getLogger("bentoml.dwt_mec")  # BentoML shows INFO for its own loggers alone


class CannotServe(InputError, BentoMLException):
    """Both our commands and BentoML's report this as one line."""


@contextmanager
def reported_in_one_line() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise CannotServe(str(error)) from None


os.environ["BENTOML_DO_NOT_TRACK"] = "true"
do_not_track.cache_clear()  # the `bentoml` command has read the variable before it imports a service
with reported_in_one_line():
    settings = Settings.from_environment()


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
        gate = Gate(app, settings)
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
        return describe(settings)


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


def current_pipeline() -> Pipeline:
    return bentoml.get_current_service().pipelines.current


def current_keeper() -> Keeper:
    if (keeper := bentoml.get_current_service().keeper) is None:
        raise Refusal(Reason.NOT_FOUND, "this server keeps no answers. Start it with --keep STORE.")
    return keeper


def open_store(folder: Path) -> Store:
    return Store(folder, settings.keep_images, settings.keep_bytes)


def _json(answer: BaseModel, model_id: str | None = None) -> Response:
    headers = {"Model-Id": model_id} if model_id else {"Cache-Control": "no-store"}
    return Response(answer.model_dump_json(exclude_none=True), headers=headers, media_type="application/json")


async def page(_: Request) -> Response:
    return page_response()


async def info(_: Request) -> Response:
    classifier = current_pipeline().classifier
    card = classifier.card
    answer = Info(
        model_file=printable(settings.model.name),
        model_id=classifier.id,
        identity=classifier.identity,
        **card.model_dump(include={"classes", "image_size", "resize", "channels", "precision", "target"}),
        thresholds=classifier.rule.thresholds,
        provider=classifier.provider,
        novelty_threshold=classifier.novelty_threshold,
        review=card.review,
        heat_map=card.heat_map,
        keeps_images=settings.keep is not None,
        workers=settings.workers,
        limits=ServerLimits(
            body_bytes=settings.limits.bytes,
            image_pixels=settings.limits.pixels,
            images_per_batch=MAX_IMAGES,
            queued_images_per_worker=settings.max_queue,
        ),
    )
    return _json(answer, classifier.id)


async def drift(_: Request) -> Response:
    window = current_pipeline().drift
    if window is None:
        return Refusal(Reason.NOT_FOUND, "this model was exported without drift statistics.").response()
    report = await asyncio.to_thread(window.report)  # another worker may hold the lock
    return JSONResponse(report.model_dump())


async def feedback(request: Request) -> Response:
    keeper, given = current_keeper(), request.state.feedback
    _check_labels(given.names, current_pipeline().classifier.rule)
    recorded = await keeper.correct(given)
    metrics.CORRECTIONS.inc()
    return _json(recorded)


def _check_labels(names: list[str], rule: DecisionRule) -> None:
    if names != [NO_CLASS] and not set(names) <= set(rule.classes):
        remedy = f'Give one of the classes in /info, or "{NO_CLASS}".'
        if rule.most_labels > 1:
            remedy = 'Give "labels", a list of the classes in /info, which may be empty.'
        raise Refusal(Reason.UNKNOWN_CLASS, f"the label is no class of this model. {remedy}")
    if len(names) > rule.most_labels:
        raise Refusal(Reason.UNKNOWN_CLASS, "this model gives each image one label. Give that as `label`.")


async def queue(_: Request) -> Response:
    return _json(await current_keeper().queue())


async def picture(request: Request) -> Response:
    answer_id, spec = request.query_params.get("id", ""), current_pipeline().classifier.spec
    # A browser sends no Origin for another site's <img>, so it must be told.
    headers = {"Cache-Control": "no-store", "Cross-Origin-Resource-Policy": "same-origin"}
    return Response(await current_keeper().picture(answer_id, spec), headers=headers, media_type="image/jpeg")


async def refused(_: Request, refusal: Any) -> Response:
    metrics.record_refusal(refusal.reason)
    return refusal.response()


async def openapi(_: Request) -> Response:
    return JSONResponse(describe(settings))


# BentoML's own routes are POST only. These also hide its page, which loads scripts from elsewhere.
own_routes = Starlette(
    routes=[
        Route("/", page),
        Route("/info", info),
        Route("/drift", drift),
        Route("/feedback", feedback, methods=["POST"]),
        Route("/queue", queue),
        Route("/picture", picture),
        Route("/docs.json", openapi),
    ],
    exception_handlers={Refusal: refused},
)


class Predictions(RootModel[list[Prediction | Failure]]):
    pass


@bentoml.service(
    name="dwt_mec",
    service_class=GatedService,
    workers=settings.workers,
    http={"host": "127.0.0.1"},  # type: ignore[typeddict-item]  # BentoML's default is every interface
    # A client's text stays out of the log, and so do the page's looks at /info and /queue.
    logging={
        "access": {
            "request_content_type": False,
            "skip_paths": ["/info", "/queue", "/metrics", *HEALTH_CHECKS],
        }
    },
)
@bentoml.asgi_app(own_routes)
class ImageClassifier:
    """An image classifier adapted with dwt-mec."""

    @bentoml.on_deployment
    @staticmethod
    def prepare() -> None:
        """Runs once, in the supervisor, before any worker."""
        if (command := click.get_current_context(silent=True)) and (host := command.params.get("host")):
            warn_if_exposed(host, settings)  # the host given to `bentoml serve` is told to no hook
            announce(host, host)
        with reported_in_one_line():
            if settings.keep:
                with closing(open_store(settings.keep)) as store:
                    store.tidy()
            if settings.watch:
                Watcher(settings, make_shared_folder()).start()
            else:
                share(settings.model, check_model(settings))
        supervise()

    def __init__(self) -> None:
        end_with_supervisor()
        # A worker accepts no connection before this returns, so /readyz implies a warm model.
        self.pipelines = Pipelines(settings, shared_folder(), None if settings.watch else shared_model())
        self.keeper = Keeper(open_store(settings.keep)) if settings.keep else None

    @bentoml.on_shutdown
    def close(self) -> None:
        self.pipelines.current.close()
        if self.keeper:
            self.keeper.close()

    @bentoml.api(input_spec=OneImage, output_spec=Prediction)  # type: ignore[arg-type]
    async def classify(self, image: bytes, top_k: int, heat_map: bool) -> Response:
        """Classify one image."""
        with self.pipelines.in_use() as pipeline:
            answer = await self._answer(pipeline, image, top_k, heat_map)
        return answer.response() if isinstance(answer, Refusal) else _json(answer, pipeline.classifier.id)

    @bentoml.api(input_spec=ManyImages, output_spec=Predictions)  # type: ignore[arg-type]
    async def classify_batch(self, images: list[bytes], top_k: int, heat_map: bool) -> Response:
        """Classify several images. A bad one gets an error in its place."""
        with self.pipelines.in_use() as pipeline:
            answers = await asyncio.gather(
                *(self._answer(pipeline, each, top_k, heat_map) for each in images)
            )
        listed = [Failure(error=str(answer)) if isinstance(answer, Refusal) else answer for answer in answers]
        return _json(Predictions(listed), pipeline.classifier.id)

    async def _answer(
        self, pipeline: Pipeline, image: bytes, top_k: int, heat_map: bool
    ) -> Prediction | Refusal:
        answer = await pipeline.classify(image, top_k, heat_map)
        if isinstance(answer, Prediction):
            if self.keeper:
                await self.keeper.keep(image, answer, pipeline.classifier.id)
            else:
                answer.id = new_id()
        return answer
