"""What an exported ONNX file promises, so that serving needs no other file.

    input     image           uint8    [N, H, W, C]
    output 0  probabilities   float32  [N, classes]
    output 1  signature       float32  [N, D]         present when the card has `drift`
    last      novelty         float32  [N]            present when the card has `novelty_threshold`

A signature is a projection of the features, with zero mean and about unit covariance on the target
domain, and with the directions that tell classes apart taken out. Novelty is 0 for a typical image of
the target domain, and above 1 for about one in twenty.
"""

from collections.abc import Mapping
from typing import Final, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from adapt.errors import InputError
from adapt.images import FIRST_RELEASE, PER_FILE, RESIZE_RULE, DeepRule, PixelSpec

FORMAT_VERSION: Final = 1
METADATA_KEY: Final = "dwt_mec.model_card"

INPUT: Final = "image"
PROBABILITIES: Final = "probabilities"
SIGNATURE: Final = "signature"
NOVELTY: Final = "novelty"
MAX_SIGNATURE_SIZE: Final = 64

Precision = Literal["fp32", "fp16", "int8"]


class DriftRule(BaseModel):
    """Traffic has drifted when the score of its last `window` signatures is above `threshold`."""

    model_config = ConfigDict(frozen=True)

    window: int = Field(ge=1, le=100_000)
    threshold: float = Field(gt=0, allow_inf_nan=False)


class ModelCard(BaseModel):
    """The record that travels with the weights, as JSON under one metadata key."""

    model_config = ConfigDict(frozen=True)

    format_version: int = Field(default=FORMAT_VERSION, ge=1)
    classes: list[str] = Field(min_length=1)
    image_size: int = Field(ge=1)
    channels: Literal[1, 3]
    resize: str = RESIZE_RULE
    deep_rule: DeepRule = PER_FILE
    precision: Precision
    target: str
    drift: DriftRule | None = None
    novelty_threshold: float | None = Field(default=None, allow_inf_nan=False)

    @model_validator(mode="after")
    def _has_a_usable_spec(self) -> Self:
        _ = self.spec
        return self

    @property
    def spec(self) -> PixelSpec:
        return PixelSpec(self.image_size, self.channels, self.deep_rule)

    @property
    def outputs(self) -> list[str]:
        """The graph's, in order."""
        present = {PROBABILITIES: True, SIGNATURE: self.drift, NOVELTY: self.novelty_threshold is not None}
        return [name for name in present if present[name]]

    def to_metadata(self) -> dict[str, str]:
        """The entries for `onnx.helper.set_model_props`."""
        return {METADATA_KEY: self.model_dump_json()}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, str], file_name: str) -> Self:
        """Read the card of an ONNX file, or say in one line why this version cannot serve that file."""
        if METADATA_KEY not in metadata:
            raise InputError(f"{file_name} has no model card. Use a file written by `python -m export.onnx`.")
        try:
            # The version is read alone first, since a newer card may have other fields.
            version = _Versioned.model_validate_json(metadata[METADATA_KEY]).format_version
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{file_name} has format version {version}, newer than the {FORMAT_VERSION} "
                    "that this dwt-mec reads. Upgrade dwt-mec."
                )
            card = cls.model_validate_json(metadata[METADATA_KEY])
        except ValidationError as error:
            problem = error.errors()[0]
            reason = ": ".join([*map(str, problem["loc"]), problem["msg"]])
            raise InputError(f"{file_name} has a damaged model card ({reason}). Export it again.") from None
        if card.resize != RESIZE_RULE:
            raise InputError(
                f"{file_name} needs the resize rule {card.resize!r}, but this dwt-mec has "
                f"{RESIZE_RULE!r}. Upgrade dwt-mec."
            )
        # The first release wrote no rule, and its models keep the one that they were trained with.
        stated = "deep_rule" in card.model_fields_set
        return card if stated else card.model_copy(update={"deep_rule": FIRST_RELEASE})


class _Versioned(BaseModel):
    format_version: int
