"""A run folder's answers, through the caches that training has filled."""

from pathlib import Path

import numpy as np

from adapt.comparison.models import Answer, Answers
from adapt.evaluation.answers import answer_files
from adapt.runs.run import load_run


class RunModel:
    identity: str | None = None

    def __init__(self, path: Path, device: str) -> None:
        self.path, self._run, self._device = path, load_run(path), device
        config = self._run.record.config
        self.classes, self.targets, self.spec = config.classes, config.targets, config.spec

    def answer(self, folder: str, paths: list[str], target: str | None) -> Answers:
        images, probabilities, _, looks = answer_files(self._run, folder, paths, target, self._device)
        labels = np.array(self.classes, object)[probabilities.argmax(1)]
        answers = map(Answer, labels, probabilities.max(1).tolist())
        return Answers(dict(zip(images.paths, answers, strict=True)), images.skipped, looks)
