"""What an exported ONNX file promises, so that serving needs no other file.

    input     image           uint8    [N, H, W, C]
    output 0  probabilities   float32  [N, classes]
    output 1  signature       float32  [N, D]         present when the card has `drift`
    then      novelty         float32  [N]            present when the card has `novelty_threshold`
    then      heat_map        float32  [N, h, w]      present when the card has `heat_map`

A signature is a projection of the features, with zero mean and about unit covariance on the target
domain, and with the directions that tell classes apart taken out. Novelty is 0 for a typical image of
the target domain, and above 1 for about one in twenty. A heat map covers the network's input, and is
positive where the picture speaks for the answer's label.

A card with `thresholds` is of a model that gives an image any number of labels. Each class then has its own
probability, and its own heat map: [N, classes, h, w].
"""

import datetime
import json
from collections.abc import Mapping
from typing import Annotated, Any, Final, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field, ValidationError, model_validator

from adapt.errors import InputError
from adapt.images import FIRST_RELEASE, PER_FILE, RESIZE_RULE, DeepRule, PixelSpec
from adapt.images.resizing import Resize, Size

Share = Annotated[float, Field(ge=0, le=1)]
FORMAT_VERSION: Final = 4
WITHOUT_THRESHOLDS: Final = 3  # the version that such a file needs, so that earlier servers take it
METADATA_KEY: Final = "dwt_mec.model_card"

INPUT: Final = "image"
PREPARED: Final = "prepared"
PROBABILITIES: Final = "probabilities"
SIGNATURE: Final = "signature"
NOVELTY: Final = "novelty"
HEAT_MAP: Final = "heat_map"
MAX_SIGNATURE_SIZE: Final = 64

Precision = Literal["fp32", "fp16", "int8"]


class Decisions(NamedTuple):
    labels: NDArray[np.intp]  # [N], positions among the classes
    review: NDArray[np.bool_]  # [N]


class RecallRule(BaseModel, frozen=True):
    """The class claims every image in which its probability reaches `threshold`, even from a likelier one."""

    min_recall: Share
    threshold: Share


class ReviewRule(BaseModel, frozen=True):
    """What the export promised, and the thresholds that keep the promise."""

    min_accuracy: Share | None = None
    threshold: Share = 0.0  # an answer whose label's probability is not above this goes to review
    recalls: dict[str, RecallRule] = {}  # by class
    images: int = Field(default=0, ge=0)  # the labelled images that set the thresholds
    review_share: Share = 0.0  # of those images, as the export counted it

    def decide(
        self,
        probabilities: NDArray[np.floating],
        classes: list[str],
        unfamiliar: NDArray[np.bool_] | None = None,
    ) -> Decisions:
        """An image that several classes claim gets the likeliest of them, and goes to review.

        So does one that is `unfamiliar` [N], since the thresholds were set on other kinds of image.
        """
        claims = probabilities >= self.claim_thresholds(classes)
        labels = np.where(claims | ~claims.any(1, keepdims=True), probabilities, -1).argmax(1)
        confidence = probabilities[np.arange(len(labels)), labels].astype(np.float64)
        unsure = (confidence <= self.threshold) & (self.min_accuracy is not None)
        review = unsure | (claims.sum(1) > 1)
        return Decisions(labels, review if unfamiliar is None else review | unfamiliar)

    def claim_thresholds(self, classes: list[str]) -> NDArray[np.float64]:
        """For each class. No probability reaches that of a class without a promise."""
        return np.array([self.recalls[name].threshold if name in self.recalls else 2.0 for name in classes])


class DriftRule(BaseModel, frozen=True):
    """Traffic has drifted when the score of its last `window` signatures is above `threshold`."""

    window: int = Field(ge=1, le=100_000)
    threshold: float = Field(gt=0, allow_inf_nan=False)


class MeasuredAccuracy(BaseModel, frozen=True):
    """Of the file's own labels, on labelled target images whose labels the model has not learnt."""

    accuracy: Share
    interval: tuple[Share, Share] | None = None  # at 95%
    on: str  # which images, in words
    images: int | None = None  # older cards lack it, and their figure is of the most probable class


class MeasuredPrecision(BaseModel, frozen=True):
    """The same, where an image has several labels. No threshold has a part in it."""

    mean_average_precision: Share
    interval: tuple[Share, Share]  # at 95%
    on: str
    images: int


class Identity(BaseModel, frozen=True):
    id: str = ""  # the start of the file's SHA-256. A file cannot hold its own, so loading fills it in
    date: datetime.date | None = None  # of the export, in UTC
    backbone: str | None = None
    measured: MeasuredAccuracy | MeasuredPrecision | None = None


class ModelCard(BaseModel, frozen=True):
    """The record that travels with the weights, as JSON under one metadata key."""

    format_version: int = Field(default=WITHOUT_THRESHOLDS, ge=1)
    classes: list[str] = Field(min_length=1)
    thresholds: list[Annotated[float, Field(ge=0, allow_inf_nan=False)]] | None = None  # of each class
    image_size: Size
    channels: Literal[1, 3]
    resize: str = RESIZE_RULE
    deep_rule: DeepRule = PER_FILE
    precision: Precision
    target: str
    drift: DriftRule | None = None
    novelty_threshold: float | None = Field(default=None, allow_inf_nan=False)
    heat_map: bool = False
    identity: Identity = Identity()
    review: ReviewRule | None = None
    any_size: bool = False  # then the input's H and W are free, and the graph resizes
    labelled: list[str] = []  # digests of the target images whose labels the model had, and may not score it
    sketches: str = ""  # in base64, by which copies of those and of the source's images are known

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        _ = self.spec
        if self.review and not set(self.review.recalls) <= set(self.classes):
            raise ValueError("a recall is promised for a class that the model lacks")
        if self.thresholds is not None and len(self.thresholds) != len(self.classes):
            raise ValueError("the thresholds are not one for each class")
        return self

    @property
    def spec(self) -> PixelSpec:
        return PixelSpec(self.image_size, self.channels, self.deep_rule, self.resize)

    @property
    def outputs(self) -> list[str]:
        """Those that every answer needs, in the graph's order. Any heat map follows them."""
        present = {PROBABILITIES: True, SIGNATURE: self.drift, NOVELTY: self.novelty_threshold is not None}
        return [name for name in present if present[name]]

    def feed(self, pixels: NDArray[np.uint8]) -> dict[str, NDArray[Any]]:
        """The graph's inputs, for pixels that fit `spec` already. A graph that crops must not do so again."""
        crops_again = self.any_size and self.spec.rule.frame
        return {INPUT: pixels, PREPARED: np.array(True)} if crops_again else {INPUT: pixels}

    def to_metadata(self) -> dict[str, str]:
        """The entries for `onnx.helper.set_model_props`."""
        version = FORMAT_VERSION if self.thresholds else WITHOUT_THRESHOLDS
        newest = self.model_copy(update={"format_version": version})
        return {METADATA_KEY: newest.model_dump_json(exclude={"identity": {"id"}})}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str], file_name: str, file_id: str) -> Self:
        """Read the card of an ONNX file, or say in one line why this version cannot serve that file."""
        if METADATA_KEY not in metadata:
            raise InputError(f"{file_name} has no model card. Use a file written by `python -m export.onnx`.")
        try:
            # These are read alone first, since a newer card may have other fields.
            _Needs.model_validate_json(text := metadata[METADATA_KEY]).check(file_name)
            # What a card of version 1 or 2 may lack. Its model keeps the rule that it was trained with.
            stated = {"deep_rule": FIRST_RELEASE} | json.loads(text)
            card = cls.model_validate(stated | {"identity": stated.get("identity") or {}})
        except ValidationError as error:
            problem = error.errors()[0]
            reason = ": ".join([*map(str, problem["loc"]), problem["msg"]])
            raise InputError(f"{file_name} has a damaged model card ({reason}). Export it again.") from None
        # Such a card's figure may have no range, or be of other labels than a promised recall gives.
        measured, claims = card.identity.measured, card.review and card.review.recalls
        holds = measured and measured.interval and (measured.images is not None or not claims)
        identity = card.identity.model_copy(update={"id": file_id, "measured": measured if holds else None})
        return card.model_copy(update={"identity": identity})


class _Needs(BaseModel):
    format_version: int
    resize: str = RESIZE_RULE

    def check(self, file_name: str) -> None:
        if self.format_version > FORMAT_VERSION:
            raise InputError(
                f"{file_name} has format version {self.format_version}, newer than the {FORMAT_VERSION} "
                "that this dwt-mec reads. Upgrade dwt-mec."
            )
        try:
            Resize.named(self.resize)
        except ValueError:
            raise InputError(
                f"{file_name} needs the resize rule {self.resize!r}, which this dwt-mec lacks. "
                "Upgrade dwt-mec."
            ) from None
