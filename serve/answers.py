"""The JSON that the server answers with. The OpenAPI description is made from these classes."""

from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from serve.model_card import Precision

DEFAULT_TOP_K = 5


class ClassProbability(BaseModel):
    label: str
    probability: float


class Prediction(BaseModel):
    label: str = Field(description="The most probable class.")
    confidence: float = Field(description="Its probability.")
    top: list[ClassProbability] = Field(description="The `top_k` most probable classes, best first.")
    unfamiliar: bool | None = Field(
        default=None,
        description="Whether `novelty` is above the threshold. Absent if the model has no score.",
    )
    novelty: float | None = Field(
        default=None, description="0 for a typical image of the target domain; about 5% of those are above 1."
    )

    @classmethod
    def from_probabilities(cls, probabilities: NDArray[np.float32], classes: list[str], top_k: int) -> Self:
        order = np.argsort(-probabilities, kind="stable")[:top_k]  # stable, so that ties go as in argmax
        top = [ClassProbability(label=classes[index], probability=probabilities[index]) for index in order]
        return cls(label=top[0].label, confidence=top[0].probability, top=top)


class Failure(BaseModel):
    error: str = Field(description="What was wrong, for a person to read.")


class ServerLimits(BaseModel):
    body_bytes: int
    image_pixels: int
    images_per_batch: int
    queued_images_per_worker: int


class Info(BaseModel):
    model_file: str = Field(description="The name of the ONNX file.")
    model_id: str = Field(description="The start of its SHA-256, which answers carry in the header Model-Id.")
    classes: list[str]
    image_size: int = Field(description="The side in pixels that every image is brought to.")
    channels: int
    precision: Precision
    target: str = Field(description="The domain that the model was adapted to.")
    provider: str = Field(description="The ONNX Runtime execution provider really in use.")
    novelty_threshold: float | None = Field(default=None, description="Absent if the model has no score.")
    workers: int
    limits: ServerLimits


class DriftReport(BaseModel):
    status: Literal["warming_up", "ok", "drift"]
    score: float | None = Field(description="Null until the window is full.")
    threshold: float
    window: int = Field(description="How many of the latest images are compared.")
    seen: int = Field(description="Images classified by all workers since the server started.")
    advice: str | None = Field(description="What to do, when the status is `drift`.")
