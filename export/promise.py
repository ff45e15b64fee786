"""From labelled target images, as the written file answers them, to the card's review rule or a refusal."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from adapt.callback import Warnings
from adapt.data.collection import Collection
from adapt.data.features import inputs_for
from adapt.data.rows import RowCache, Rows, Selection
from adapt.errors import InputError, listed
from adapt.evaluation.answers import answer_files
from adapt.evaluation.evidence import nothing_to_score, read_test_set, unlearnt
from adapt.evaluation.intervals import accuracy_interval, effective_size
from adapt.evaluation.thresholds import (
    FIRST_SHARE,
    STARTS,
    accuracy_threshold,
    growth_for_accuracy,
    least_images,
    recall_threshold,
)
from adapt.images import ImageError, PixelSpec, decode
from adapt.images.datasets.label_sets import truth_of
from adapt.runs.labelled import LabelledSample
from adapt.runs.run import Run
from adapt.tasks.precision import precision_interval
from export.verification import probabilities_of
from serve.decisions import DecisionRule, decision_rule
from serve.model_card import MeasuredAccuracy, MeasuredPrecision, RecallRule, ReviewRule

RISK = 0.1  # that any part of the promise fails
HOW_TO_LABEL = "Label them in check.csv and train again with --labels, or give them with --calibrate-on"
MOST_IMAGES, MOST_FOR_A_FIGURE = 10_000, 300
SAME_IMAGE = 0.02  # the distance of two features, over their length, that rounding in training explains
BATCH = 32


@dataclass(frozen=True)
class Promise:
    classes: list[str]
    min_accuracy: float | None
    min_recall: Mapping[str, float]
    thresholds: list[float] | None = None  # the run's own, where an image has several labels

    def __post_init__(self) -> None:
        if self.thresholds and self.min_accuracy is not None:
            raise InputError(
                "--min-accuracy promises that an image's one label is right, and this model gives an image "
                "several; leave it out, or promise to find a class with --min-recall CLASS=R"
            )
        if unknown := [name for name in self.min_recall if name not in self.classes]:
            raise InputError(
                f"--min-recall names the class '{unknown[0]}', which the model lacks; choose from "
                f"{listed(self.classes, 20)}"
            )

    @property
    def parts(self) -> int:
        return len(self.min_recall) + (self.min_accuracy is not None)

    @property
    def risk(self) -> float:
        """Of each part, so that all of them hold together."""
        return RISK / self.parts

    def rule(self, sample: LabelledSample | None) -> ReviewRule:
        if sample is None:
            needs = [least_images(each, self.risk) for each in self.min_recall.values()]
            least = max(
                [*needs, least_images(self.min_accuracy, self.risk / STARTS) if self.min_accuracy else 0]
            )
            raise InputError(
                "a promise needs labelled target images that the model has not learnt from, and this run has "
                f"no random sample of them; it takes at least {least:,} more labels"
                f"{', for a recall all of its class' if self.min_recall else ''}. {HOW_TO_LABEL}"
            )
        recalls = {name: self._recall(name, sample) for name in self.min_recall}
        rule = ReviewRule(recalls=recalls, images=len(set(sample.paths)))
        if self.min_accuracy is not None:
            threshold = self._threshold(rule, sample, self.min_accuracy)
            rule = rule.model_copy(update={"min_accuracy": self.min_accuracy, "threshold": threshold})
        share = float(self.decisions(rule).decide(sample.probabilities, sample.unfamiliar).review.mean())
        return rule.model_copy(update={"review_share": share})

    def decisions(self, rule: ReviewRule | None = None) -> DecisionRule:
        return decision_rule(self.classes, self.thresholds, rule)

    def measure(
        self, rule: ReviewRule | None, sample: LabelledSample, on: str
    ) -> MeasuredAccuracy | MeasuredPrecision:
        """An accuracy is of the labels that the file gives, which a promised recall changes."""
        images, scenes = len(set(sample.paths)), sample.groups
        if self.thresholds:
            mean, low, high = precision_interval(sample.labels, sample.probabilities, scenes, sample.skipped)
            return MeasuredPrecision(mean_average_precision=mean, interval=(low, high), on=on, images=images)
        hits = (rule or ReviewRule()).decide(sample.probabilities, self.classes).labels == sample.labels
        accuracy, low, high = accuracy_interval(hits, scenes, sample.skipped)
        return MeasuredAccuracy(accuracy=accuracy, interval=(low, high), on=on, images=images)

    def effects(self, rule: ReviewRule, sample: LabelledSample) -> dict[str, Any]:
        """What the rule does to the sample. A class's figures are pairs: without the rule, and with it."""
        truth, plain = _by_class(sample), self.decisions().decide(sample.probabilities).given
        given, _, review = self.decisions(rule).decide(sample.probabilities, sample.unfamiliar)

        def of_class(number: int) -> dict[str, list[float | None]]:
            own, both = truth[:, number], (plain[:, number], given[:, number])
            return {
                "recall": [_share(each[own > 0]) for each in both],
                "precision": [_share(own[each & (own >= 0)]) for each in both],
            }

        recalls = {name: dict(own) | of_class(self.classes.index(name)) for name, own in rule.recalls.items()}
        accuracy = {} if self.thresholds else {"answered_accuracy": _share(truth[given][~review])}
        return rule.model_dump() | accuracy | {"recalls": recalls}

    def _recall(self, name: str, sample: LabelledSample) -> RecallRule:
        number, wanted = self.classes.index(name), self.min_recall[name]
        truth = _by_class(sample)[:, number]
        own = sample.of(np.flatnonzero(truth > 0))
        # An image of which this class is unknown may be one that the model misses.
        sample = sample._replace(skipped=sample.skipped + int((truth < 0).sum()))
        threshold = recall_threshold(
            own.probabilities[:, number], own.groups, sample.skipped, wanted, self.risk
        )
        if threshold is not None:
            return RecallRule(min_recall=wanted, threshold=threshold)
        count = int(effective_size(own.groups)) if own.paths else 0
        if (more := least_images(wanted, self.risk) - count) <= 0:
            raise InputError(
                f"a recall of {percent(wanted)} cannot be promised for '{name}'. {_of_skips(sample)}"
            )
        in_all = f", or about {math.ceil(more * len(sample.labels) / count):,} at random" if count else ""
        raise InputError(
            f"{count:,} distinct labelled images of '{name}' are too few to promise a recall of "
            f"{percent(wanted)}; it takes {more:,} more labels of that class{in_all}. {HOW_TO_LABEL}"
        )

    def _threshold(self, rule: ReviewRule, sample: LabelledSample, wanted: float) -> float:
        labels, review = rule.decide(sample.probabilities, self.classes, sample.unfamiliar)
        confidence = sample.probabilities[np.arange(len(labels)), labels][~review]
        hits = (labels == sample.labels)[~review]
        asked = confidence, hits, sample.groups[~review], sample.skipped, wanted, self.risk
        if len(hits) and (threshold := accuracy_threshold(*asked)) is not None:
            return threshold
        images = len(set(sample.paths))
        if growth := growth_for_accuracy(*asked):
            raise InputError(
                f"{images:,} labelled images of {len(set(sample.groups)):,} scenes are too few to promise an "
                f"accuracy of {percent(wanted)}; it takes about {math.ceil((growth - 1) * images):,} more "
                f"labels, if the model does as well on them. {HOW_TO_LABEL}. {_of_skips(sample)}".strip()
            )
        count = max(math.ceil(FIRST_SHARE * len(hits)), min(len(hits), least_images(wanted, self.risk)))
        right = hits[np.argsort(-confidence, kind="stable")[:count]].sum()
        raise InputError(
            f"an accuracy of {percent(wanted)} cannot be promised, since only {right:,} of the model's "
            f"{count:,} surest answers are right. To test this model on more labels is unlikely to help; "
            f"lower --min-accuracy, or train with more --labels. {_of_skips(sample)}".strip()
        )


def _of_skips(sample: LabelledSample) -> str:
    advice = f"{sample.skipped:,} skipped images count as errors; answer them, if need be with None of these"
    return advice if sample.skipped else ""


def _by_class(sample: LabelledSample) -> np.ndarray:
    """[N, classes]: 1, 0, or -1 where it is unknown."""
    labels = sample.labels
    return labels if labels.ndim == 2 else 1 * (labels[:, None] == np.arange(sample.probabilities.shape[1]))


def percent(share: float) -> str:
    return f"{100 * share:g}%"


def _share(hits: np.ndarray) -> float | None:
    return float(hits.mean()) if len(hits) else None


class CalibrationImages(NamedTuple):
    sample: LabelledSample
    pixels: Rows | None = None  # of images from --calibrate-on, which the model itself may score

    @classmethod
    def of_run(cls, run: Run, target: str) -> Self | None:
        sample = run.labelled.samples.get(target)
        return sample and cls(sample)

    @classmethod
    def of_folder(cls, run: Run, target: str, folder: Path, label_column: str | None) -> Self:
        test = read_test_set(folder, run.classes, warn := Warnings(), label_column)
        paths, labels = list(test.by_path), test.numbers(run.classes)
        chosen = _at_most(MOST_IMAGES, len(paths))
        images, probabilities, unfamiliar, looks = answer_files(
            run, test.source, [paths[row] for row in chosen], target, "cpu", [labels[row] for row in chosen]
        )
        for path, reason in images.skipped.items():
            warn(f"left out '{path}': {reason}")
        if not run.labelled.source:
            _refuse_source_images(run, images)
        rows, scenes = unlearnt(test.source, images.paths, [looks], warn)
        if not len(rows):
            raise nothing_to_score(folder)
        truth = truth_of(run.classes, images.labels)
        kept = LabelledSample(images.paths, truth, images.labels, probabilities, unfamiliar).of(rows)
        skipped = math.ceil(test.skipped * len(chosen) / len(paths))
        return cls(kept._replace(groups=scenes, skipped=skipped), Selection((images.pixels, rows)))

    def for_a_figure(
        self, file: Path, float32: Path, spec: PixelSpec, rule: DecisionRule
    ) -> LabelledSample | None:
        """As `through`, where nothing is promised. A file in fewer bits has no figure without the images."""
        if self.pixels or file == float32:
            return self.through(file, float32, spec, rule)
        fewer = self._replace(sample=self.sample.of(_at_most(MOST_FOR_A_FIGURE, len(self.sample.labels))))
        return (
            fewer.through(file, float32, spec, rule) if all(map(os.path.isfile, fewer.sample.paths)) else None
        )

    def through(self, file: Path, float32: Path, spec: PixelSpec, rule: DecisionRule) -> LabelledSample:
        """The sample as `file` answers it."""
        if self.pixels:
            batches = (each.numpy() for each in self.pixels.batches(np.arange(len(self.pixels))))
            return self.sample._replace(probabilities=probabilities_of(file, batches))
        if file == float32:
            return self.sample
        # The file may have learnt these labels, so only what rounding does to its logits is taken from it.
        reduced, full = (probabilities_of(each, self._read_again(spec)) for each in (file, float32))
        moved = rule.shifted(self.sample.probabilities, full, reduced)
        return self.sample._replace(probabilities=moved.astype(np.float32))

    def _read_again(self, spec: PixelSpec) -> Iterator[np.ndarray]:
        def read(path: str) -> np.ndarray:
            try:
                return decode(path, spec)
            except ImageError as error:
                raise InputError(
                    f"a promise in fewer bits is checked on the run's labelled images, and '{path}' can no "
                    f"longer be read ({error}); put it back, give --calibrate-on, or export as fp32"
                ) from None

        for start in range(0, len(self.sample.paths), BATCH):
            yield np.stack([read(path) for path in self.sample.paths[start : start + BATCH]])


def _at_most(count: int, total: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(total)[:count])


def _refuse_source_images(run: Run, images: Collection) -> None:
    """A run of format 1 or 2 knows only a sample of its source, so to leave those out would not do."""
    inputs, same = inputs_for(run.model, images.pixels, RowCache(), torch.device("cpu")), []
    known = run.source_sample().features.float()
    for domain in range(len(run.record.config.sources)):
        features = run.model.outputs(inputs.batches(np.arange(len(images))), domain).features
        nearest = torch.cat([torch.cdist(part, known).amin(1) for part in features.split(1024)])
        same += np.flatnonzero(nearest < SAME_IMAGE * features.norm(dim=1)).tolist()
    if same:
        raise InputError(
            f"'{images.folder}' holds images of the source, such as '{images.paths[same[0]]}', and the "
            "model has learnt from those; give --calibrate-on only images of the target"
        )
