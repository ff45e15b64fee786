"""An exported file's answers, from the very code that serves it."""

import hashlib
from pathlib import Path
from typing import cast

from adapt.comparison.models import Answer, Answers
from adapt.errors import InputError
from serve.classifier import Classifier
from serve.machine import Device
from serve.predict import predict

MOST_SKIPPED_SHARE, ALWAYS_SKIPPABLE = 0.1, 5  # as for a run


class OnnxModel:
    def __init__(self, path: Path, device: str) -> None:
        self.path, self._device, card = path, cast(Device, device), Classifier(path, "cpu").card
        self.classes, self.targets, self.spec = card.classes, [card.target], card.spec
        self.identity = card.identity.id if card.identity else None
        self._labelled = tuple(card.labelled)

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        rows = list(zip(paths, predict(self.path, paths, device=self._device), strict=True))
        answers = {
            path: Answer(row.label, row.confidence or 0) for path, row in rows if row.label is not None
        }
        skipped = {path: str(row.error) for path, row in rows if row.label is None}
        if not answers or len(skipped) > max(ALWAYS_SKIPPABLE, MOST_SKIPPED_SHARE * len(paths)):
            path, reason = next(iter(skipped.items()))
            raise InputError(
                f"{len(skipped):,} of the {len(paths):,} images in '{folder}' cannot be read, which is too "
                f"many to leave out; mend or remove them. The first is '{path}': {reason}"
            )
        labelled = {path for path in answers if self._labelled and _digest(path).startswith(self._labelled)}
        return Answers(answers, skipped, labelled, set())


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
