"""What an export is asked for, and what can be seen to be wrong with that before a run is opened."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from adapt.errors import InputError
from serve.model_card import Precision

OPSETS = range(17, 24)


@dataclass(frozen=True)
class Options:
    precision: Precision
    target: str | None
    images: Path | None
    min_agreement: float
    opset: int | None
    min_accuracy: float | None
    min_recall: Mapping[str, float]
    calibrate_on: Path | None
    label_column: str | None
    any_size: bool

    def __post_init__(self) -> None:
        if self.precision not in (known := get_args(Precision)):
            raise InputError(f"unknown precision '{self.precision}'; choose from {', '.join(known)}")
        if not 0 <= self.min_agreement <= 1:
            raise InputError(
                f"an agreement of {self.min_agreement} is no share; give one from 0 to 1, such as 0.95"
            )
        if self.opset is not None and self.opset not in OPSETS:
            raise InputError(
                f"opset {self.opset} is not written; choose one from {OPSETS[0]} to {OPSETS[-1]}"
            )
        if self.any_size and self.opset == 17:
            raise InputError("opset 17 cannot resize with antialiasing; give --any-size with --opset 18")
        promised = [
            ("an accuracy", self.min_accuracy),
            *(("a recall", own) for own in self.min_recall.values()),
        ]
        for what, share in promised:
            if share is not None and not 0 < share < 1:
                raise InputError(
                    f"no labels can show {what} of {share:g}; give a share above 0 and below 1, such as 0.95"
                )
        if self.label_column and not self.calibrate_on:
            raise InputError("--label-column names a column of --calibrate-on; give that too, or neither")
