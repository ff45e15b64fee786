"""The BentoML service: its routes, and what happens as it starts and stops."""

import asyncio
import logging

import bentoml
import click
from pydantic import BaseModel, RootModel
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from adapt.errors import printable
from serve.answers import Failure, Info, Prediction, ServerLimits
from serve.hosting.gated_service import (
    GatedService,
    ManyImages,
    OneImage,
    reported_in_one_line,
    stop_usage_reports,
)
from serve.hosting.lifetime import end_with_supervisor, supervise
from serve.hosting.preflight import check_model, warn_if_exposed
from serve.hosting.shared import share, shared_folder, shared_model
from serve.refusals import Reason, Refusal
from serve.settings import Settings
from serve.web.gate import HEALTH_CHECKS
from serve.web.openapi import describe
from serve.web.page import page_response
from serve.web.sites import announce
from serve.web.uploads import MAX_IMAGES
from serve.worker.pipeline import Pipeline
from serve.worker.sample import prepare_folder

logger = logging.getLogger("bentoml.dwt_mec")  # BentoML shows INFO for its own loggers alone

stop_usage_reports()
with reported_in_one_line():
    settings = Settings.from_environment()


def current_pipeline() -> Pipeline:
    return bentoml.get_current_service().pipeline


def _json(answer: BaseModel) -> Response:
    headers = {"Model-Id": current_pipeline().classifier.id}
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
        classes=card.classes,
        image_size=card.image_size,
        resize=card.resize,
        channels=card.channels,
        precision=card.precision,
        target=card.target,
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
    return _json(answer)


async def drift(_: Request) -> Response:
    window = current_pipeline().drift
    if window is None:
        return Refusal(Reason.NOT_FOUND, "this model was exported without drift statistics.").response()
    report = await asyncio.to_thread(window.report)  # another worker may hold the lock
    return JSONResponse(report.model_dump())


async def openapi(_: Request) -> Response:
    return JSONResponse(describe(settings))


# BentoML's own routes are POST only. These also hide its page, which loads scripts from elsewhere.
get_routes = Starlette(
    routes=[Route("/", page), Route("/info", info), Route("/drift", drift), Route("/docs.json", openapi)]
)


class Predictions(RootModel[list[Prediction | Failure]]):
    pass


@bentoml.service(
    name="dwt_mec",
    service_class=GatedService,
    workers=settings.workers,
    http={"host": "127.0.0.1"},  # type: ignore[typeddict-item]  # BentoML's default is every interface
    # A client's text stays out of the log, and so do the page's looks at /info.
    logging={"access": {"request_content_type": False, "skip_paths": ["/info", "/metrics", *HEALTH_CHECKS]}},
)
@bentoml.asgi_app(get_routes)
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
                prepare_folder(settings.keep)
            share(settings.model, check_model(settings))
        supervise()

    def __init__(self) -> None:
        end_with_supervisor()
        # A worker accepts no connection before this returns, so /readyz implies a warm model.
        self.pipeline = Pipeline(settings.model_copy(update={"model": shared_model()}), shared_folder())
        loaded = self.pipeline.classifier
        logger.info("Ready: %s (model %s) on %s", settings.model.name, loaded.id, loaded.provider)

    @bentoml.on_shutdown
    def close(self) -> None:
        self.pipeline.close()

    @bentoml.api(input_spec=OneImage, output_spec=Prediction)  # type: ignore[arg-type]
    async def classify(self, image: bytes, top_k: int, heat_map: bool) -> Response:
        """Classify one image."""
        answer = await self.pipeline.classify(image, top_k, heat_map)
        return answer.response() if isinstance(answer, Refusal) else _json(answer)

    @bentoml.api(input_spec=ManyImages, output_spec=Predictions)  # type: ignore[arg-type]
    async def classify_batch(self, images: list[bytes], top_k: int, heat_map: bool) -> Response:
        """Classify several images. A bad one gets an error in its place."""
        answers = await asyncio.gather(*(self.pipeline.classify(image, top_k, heat_map) for image in images))
        listed = [Failure(error=str(answer)) if isinstance(answer, Refusal) else answer for answer in answers]
        return _json(Predictions(listed))
