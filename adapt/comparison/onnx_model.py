"""An exported file's answers, from the very code that serves it."""

import base64
import hashlib
from pathlib import Path
from typing import cast

import numpy as np

from adapt.comparison.models import Answer, Answers
from adapt.errors import InputError
from adapt.evaluation.evidence import Learnt, Looks
from adapt.evaluation.near_copies import SKETCH_BYTES, thumbnails
from adapt.files import sha256_of
from serve.answers import Failure
from serve.bulk import classify_each
from serve.classifier import Classifier
from serve.machine import Device

MOST_SKIPPED_SHARE, ALWAYS_SKIPPABLE = 0.1, 5  # as for a run
DIGITS_KEPT = 16


class OnnxModel:
    def __init__(self, path: Path, device: str) -> None:
        self.path, self._classifier = path, Classifier(path, cast(Device, device))
        card = self._classifier.card
        self.classes, self.targets, self.spec = card.classes, [card.target], card.spec
        self.identity: str | None = self._classifier.id
        sketches = np.frombuffer(base64.b64decode(card.sketches), np.uint8).reshape(-1, SKETCH_BYTES)
        self._learnt = Learnt(card.labelled, sketches)

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        answers, skipped, digests, small, features = {}, {}, [], [], []
        for path, result in zip(paths, classify_each(self._classifier, paths, 1), strict=True):
            if isinstance(result.answer, Failure) or result.pixels is None:
                skipped[path] = getattr(result.answer, "error", "")
                continue
            answers[path] = Answer(result.answer.label, result.answer.confidence)
            pair = sha256_of(path), hashlib.sha256(result.pixels.tobytes()).hexdigest()
            digests.append(tuple(each[:DIGITS_KEPT] for each in pair))
            small.append(thumbnails([result.pixels])[0])
            features.append(np.zeros(0) if result.signature is None else result.signature)
        if not answers or len(skipped) > max(ALWAYS_SKIPPABLE, MOST_SKIPPED_SHARE * len(paths)):
            path, reason = next(iter(skipped.items()))
            raise InputError(
                f"{len(skipped):,} of the {len(paths):,} images in '{folder}' cannot be read, which is too "
                f"many to leave out; mend or remove them. The first is '{path}': {reason}"
            )
        looks = Looks(digests, np.stack(small), np.stack(features), self._learnt, np.zeros(len(small), bool))
        return Answers(answers, skipped, looks)
