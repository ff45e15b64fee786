"""The model that learns while a person labels: the run's answers, corrected on its features in memory."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.callback import quietly
from adapt.data.domains import UNLABELLED, Domain
from adapt.data.features import fast_rows, inputs_for
from adapt.errors import InputError
from adapt.evaluation.calibration import fit_temperature
from adapt.evaluation.copies import rows_among
from adapt.evaluation.evidence import Measurement, unseen_sample
from adapt.evaluation.intervals import Interval
from adapt.evaluation.observations import Assumptions, Predictions
from adapt.images.datasets.label_sets import truth_of
from adapt.labelling.active_learning import clue
from adapt.nn.classifier import Classifier
from adapt.pipeline.embed import embed
from adapt.pipeline.load import load
from adapt.pipeline.next_round import NextRound
from adapt.pipeline.plan import Plan
from adapt.pipeline.record import record_of
from adapt.pipeline.stages import plan_of
from adapt.pseudolabels.correction import Correction
from adapt.pseudolabels.label_sets import SetCorrection
from adapt.training.estimates import PSEUDO_LABELLED_PER_CLASS

RANDOM_FIRST, GRID = 40, 24  # images
GRIDS_AHEAD = 3  # so that the page need not wait for a fit
USUAL_ROWS, FOLDS = 5000, 4


class Fit(NamedTuple):
    probabilities: Tensor  # [rows, classes]
    chosen: np.ndarray  # rows for the next grids, the most useful first
    measured: Interval | None = None
    changed: float | None = None  # the share of the unlabelled images whose class the recent labels changed
    measured_on: int = 0  # images


class Learner:
    """It works on the start of the random order, and on every image that has a label."""

    def __init__(
        self,
        model: Classifier,
        domain: Domain,
        assumptions: Assumptions,
        temperature: float,
        thresholds: Tensor | None = None,
    ) -> None:
        count = max(USUAL_ROWS, PSEUDO_LABELLED_PER_CLASS * len(model.config.classes))
        self.rows = np.unique(np.concatenate([domain.order[:count], domain.answered, domain.skipped]))
        self._features, logits = Predictions.of(model, domain, assumptions, self.rows).outputs
        unadapted = domain.outputs(model, self.rows, statistics=0).logits
        self._task, self._thresholds = model.task, thresholds
        self._answers = [model.task.probabilities(each, temperature) for each in (logits, unadapted)]
        second = domain.voters.get("second")
        self._views = [self._features, *([second.take(self.rows)] if second else [])]
        self._correction: Correction | None = None

    def fit(self, domain: Domain, classes: int, recent: np.ndarray) -> Fit:
        """`classes` may be more than the run's. `recent` are the rows of the last grids."""
        probabilities, changed = self._corrected(domain, classes), None
        free = ~np.isin(self.rows, np.union1d(domain.answered, domain.skipped))
        if len(recent) and free.any():
            before = self._corrected(domain, classes, without=recent)
            old, new = (self._task.decide(each, self._thresholds) for each in (before, probabilities))
            changed = float((old != new).numpy()[free].mean())
        sample = unseen_sample(domain)
        sample = sample[np.isin(sample, self.rows)]  # a sheet may have gained rows since
        measured = self._measure(domain, classes, sample) if len(sample) else None
        if measured and domain.has_labels and free.any():
            probabilities = self._calibrated(probabilities, free, measured)
        open_rows = self.rows[free & ~np.isin(self.rows, domain.with_near_copies(domain.answered))]
        candidates = self.places(domain.distinct(open_rows if len(open_rows) else self.rows[free]))
        rivals = self._task.rivals(probabilities)
        chosen = clue(self._features, rivals, candidates, np.flatnonzero(~free), GRIDS_AHEAD * GRID)
        return Fit(probabilities, self.rows[chosen], measured, changed, len(sample))

    def guesses(self, classes: list[str], probabilities: Tensor) -> list[str]:
        return self._task.texts(classes, self._task.decide(probabilities, self._thresholds))

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Of these rows in a fit's probabilities."""
        return self.rows.searchsorted(rows)

    def _calibrated(self, probabilities: Tensor, free: np.ndarray, measured: Interval) -> Tensor:
        logits = (probabilities + 1e-30).log()
        temperature = fit_temperature(self._task, logits[torch.from_numpy(free)], measured.accuracy)
        return self._task.probabilities(logits, temperature)

    def _measure(self, domain: Domain, classes: int, sample: np.ndarray) -> Interval:
        """Each part of the random sample is scored without its labels, and those of its near copies."""
        answers, folds = np.zeros((len(sample), classes), np.float32), domain.turns(sample) % FOLDS
        for fold in np.unique(folds):
            own = sample[folds == fold]
            answers[folds == fold] = self._corrected(domain, classes, without=own)[self.places(own)].numpy()
        return Measurement.of_sample(domain, sample, self._task.hits(answers, domain.truth(sample))).interval

    def _corrected(self, domain: Domain, classes: int, without: np.ndarray | None = None) -> Tensor:
        labels = domain.labels.copy()
        if without is not None:
            labels[domain.with_near_copies(without)] = UNLABELLED
        return self._given(torch.from_numpy(truth_of(domain.classes, labels[self.rows])), classes)

    def _given(self, labels: Tensor, classes: int) -> Tensor:
        answers = [F.pad(each, (0, classes - each.shape[1])) for each in self._answers]
        if self._correction is None or self._correction.classes != classes:
            new = range(self._answers[0].shape[1], classes)
            self._correction = Correction(self._views, answers, range(classes), 1.0, new)
        return self._correction(labels) if (labels >= 0).any() else answers[0]


class SetLearner(Learner):
    """For several labels an image."""

    @cached_property
    def _of_sets(self) -> SetCorrection:
        return SetCorrection(self._views, self._answers[0])

    def _given(self, labels: Tensor, classes: int) -> Tensor:
        return self._of_sets(labels)

    def _calibrated(self, probabilities: Tensor, free: np.ndarray, measured: Interval) -> Tensor:
        """They stay on the scale of the run's thresholds."""
        return probabilities


def labelled_target(next_round: NextRound) -> tuple[Domain, Plan]:
    """The target with all its labels so far, as the run's own network takes it."""
    run = next_round.run
    own = {name: run.record.settings.get(name) for name in ("backbone", "image_size", "most_images")}
    own |= {"minutes": None, "second_backbone": run.record.settings.get("second_backbone")}
    with quietly(warn=True):
        plan = replace(plan_of(next_round.job(**own, eval=None)), resume=None)
        data = load(plan)
        targets = embed(plan, data, record_of(plan, data))[0].targets
    domain = next((each for each in targets if each.name == next_round.target), targets[0])
    lasting = [name for name in plan.folders.classes if name not in plan.folders.new_classes]
    added = set(run.record.settings.get("new_classes", []))  # which come and go with the answers
    if run.classes[: len(lasting)] != lasting or not added.issuperset(run.classes[len(lasting) :]):
        raise InputError(f"the classes have changed since '{run.folder.path}' was trained; train anew")
    pixels, device, fast = domain.images.pixels, plan.fabric.device, fast_rows(domain, plan.settings)
    inputs = inputs_for(run.model.to(device), pixels, data.cache, device, fast=fast)
    seen = np.union1d(domain.seen, rows_among(domain.images, run.record.labelled)).astype(np.int64)
    number = run.record.config.target_domain(next_round.target)
    return replace(domain, name=str(next_round.target), number=number, inputs=inputs, seen=seen), plan


def next_grid(fit: Fit, domain: Domain) -> np.ndarray:
    """The fit may be older than the latest answers."""
    return fit.chosen[~np.isin(fit.chosen, np.union1d(domain.answered, domain.skipped))][:GRID]
