"""The server's answers and refusals. The OpenAPI description is made from these classes."""

from enum import Enum
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator
from starlette.responses import JSONResponse

from adapt.images.datasets.label_sets import NO_CLASS
from adapt.images.resizing import Size
from serve.model_card import Identity, Precision, ReviewRule

DEFAULT_TOP_K = 5


class ClassProbability(BaseModel):
    label: str
    probability: float


class Explanation(BaseModel):
    heat_map: list[list[float]]
    overlay: str


class Prediction(BaseModel):
    """What a model lacks, and what was not asked for, is None here and absent from the JSON."""

    id: str | None = Field(default=None, description="This answer's own, for /feedback. A server gives it.")
    label: str = Field(
        description="The most probable class, unless one with a promised recall claims the image. "
        'With `labels`, those as one text: joined by "; ", or "None of these".'
    )
    labels: list[str] | None = Field(
        default=None,
        description="The classes that reach their thresholds, which may be none. Absent if the model gives "
        "each image one label.",
    )
    confidence: float = Field(
        description="The label's probability. With `labels`, that of the least sure yes or no of any class."
    )
    top: list[ClassProbability] = Field(
        description="The `top_k` most probable classes, best first. With `labels`, also all of those and "
        "the likeliest other class."
    )
    unfamiliar: bool | None = Field(
        default=None,
        description="Whether `novelty` is above the threshold. Absent if the model has no score.",
    )
    novelty: float | None = Field(
        default=None, description="0 for a typical image of the target domain; about 5% of those are above 1."
    )
    review: bool | None = Field(
        default=None,
        description="Whether a person should check the label, as they always should for an unfamiliar image. "
        "Absent if the export promised nothing.",
    )
    heat_map: list[list[float]] | None = Field(
        default=None,
        repr=False,
        description="On request. Rows of cells over the picture: 1 where it speaks most for the label.",
    )
    overlay: str | None = Field(
        default=None,
        repr=False,
        description="On request. The picture under its heat map, as a JPEG's data URL.",
    )
    heat_maps: dict[str, Explanation] | None = Field(
        default=None, repr=False, description="On request. Those two for each of `labels` alone."
    )


class Failure(BaseModel):
    error: str = Field(description="What was wrong, for a person to read.")


class Feedback(BaseModel):
    model_config = ConfigDict(strict=True)

    id: str = Field(description="That of an answer.")
    label: str | None = Field(default=None, description='The right class, or "None of these".')
    labels: list[str] | None = Field(
        default=None, description="In place of `label`: all of the image's classes, which may be none."
    )
    replace: bool = Field(default=False, description="Whether to replace a label that the image has.")

    @model_validator(mode="after")
    def _has_one_answer(self) -> Self:
        if (self.label is None) == (self.labels is None):
            raise ValueError("give either label or labels")
        return self

    @property
    def names(self) -> list[str]:
        """Each once."""
        return list(dict.fromkeys(self.labels or [NO_CLASS])) if self.label is None else [self.label]


class Correction(BaseModel):
    id: str
    label: str | None = None
    labels: list[str] | None = None


class Waiting(Prediction):
    model: str = Field(description="The id of the model that gave the answer.")
    time: float = Field(description="When it did, in Unix time.")


class Queue(BaseModel):
    waiting: int = Field(description="How many kept answers are doubtful, and have no correction.")
    answers: list[Waiting] = Field(description="The latest of them, first.")


class ServerLimits(BaseModel):
    body_bytes: int
    image_pixels: int
    images_per_batch: int
    queued_images_per_worker: int


class Info(BaseModel):
    model_file: str = Field(description="The name of the ONNX file.")
    model_id: str = Field(description="The start of its SHA-256, which answers carry in the header Model-Id.")
    identity: Identity = Field(description="Its `id` is `model_id`. For older files it has nothing else.")
    classes: list[str]
    thresholds: list[float] | None = Field(
        default=None, description="At which each class is among `labels`. Absent with one label an image."
    )
    image_size: Size = Field(
        description="What every image is brought to: a side, or the height and the width."
    )
    resize: str = Field(description="The rule by which it is.")
    channels: int
    precision: Precision
    target: str = Field(description="The domain that the model was adapted to.")
    provider: str = Field(description="The ONNX Runtime execution provider really in use.")
    novelty_threshold: float | None = Field(default=None, description="Absent if the model has no score.")
    review: ReviewRule | None = Field(default=None, description="What the export promised, if anything.")
    heat_map: bool = Field(description="Whether a request may ask for one.")
    keeps_images: bool = Field(
        description="Whether it keeps a sample of what it is sent, and takes feedback."
    )
    workers: int
    limits: ServerLimits


class DriftReport(BaseModel):
    status: Literal["warming_up", "ok", "drift"]
    score: float | None = Field(description="Null until the window is full.")
    threshold: float
    window: int = Field(description="How many of the latest images are compared.")
    seen: int = Field(description="Images classified by all workers since this model was taken up.")
    advice: str | None = Field(description="What to do, when the status is `drift`.")


class Reason(Enum):
    """Every way in which the server says no: its name in the metrics, and its status."""

    BAD_REQUEST = "bad_request", 400
    UNAUTHORIZED = "unauthorized", 401
    FOREIGN_SITE = "foreign_site", 403
    NOT_FOUND = "not_found", 404
    UNKNOWN_ID = "unknown_id", 404
    WRONG_METHOD = "wrong_method", 405
    SLOW_UPLOAD = "slow_upload", 408
    REPEAT = "repeat", 409
    EVICTED = "evicted", 410
    BODY_TOO_LARGE = "body_too_large", 413
    TOO_MANY_IMAGES = "too_many_images", 413
    TOO_MANY_PIXELS = "too_many_pixels", 413
    NOT_MULTIPART = "not_multipart", 415
    UNKNOWN_ENCODING = "unknown_encoding", 415
    BAD_IMAGE = "bad_image", 422
    NOT_FINITE = "not_finite", 422
    UNKNOWN_CLASS = "unknown_class", 422
    FLOOD = "flood", 429
    QUEUE_FULL = "queue_full", 503
    SLOW_ANSWER = "slow_answer", 504
    STORE_FULL = "store_full", 507
    STORE_FAILED = "store_failed", 507

    def __init__(self, label: str, status: int) -> None:
        self.label, self.status = label, status


class Refusal(Exception):
    def __init__(self, reason: Reason, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.headers = headers

    def response(self) -> JSONResponse:
        return JSONResponse({"error": str(self)}, self.reason.status, self.headers)
