"""One sitting: the answers so far, what to ask next, and a fit that follows them in the background."""

import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import BaseModel

from adapt.app.advice import advice
from adapt.app.learner import GRID, RANDOM_FIRST, Learner, next_grid
from adapt.app.sheet import AnswerSheet, Cells, answer_cells
from adapt.data.digests import file_digests
from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Domain
from adapt.data.predictions import Assumptions
from adapt.datasets.labels import NO_CLASS, class_finder
from adapt.errors import InputError, listed
from adapt.labelling.amendments import new_classes
from adapt.labelling.page import Question, image_facts
from adapt.labelling.sheets import waiting_rows
from adapt.planning.plan import Plan
from adapt.runs.run import Run

SKIP = ""
RANDOM_AHEAD, RECENT = 4, 2 * GRID


class Change(BaseModel):
    id: str  # of the image
    label: str | None  # a class, a new one, "None of these" or a skip. None takes the answer back
    was: str | None  # what the tab believed. If another tab has answered since, that answer stands
    predicted: str
    from_grid: bool = False


class Sitting:
    """`domain` is only ever replaced, so that a fit can read it with no lock."""

    def __init__(self, run: Run, domain: Domain, plan: Plan) -> None:
        self.run, self.domain, self.classes = run, domain, plan.folders.classes
        self.may_add_classes, self._stated = not plan.earlier, plan.settings.target_classes
        self._of_the_source = set(self.classes) - set(plan.folders.new_classes)
        calibration, self._sheet = (
            run.calibrations[run.record.config.targets[0]],
            AnswerSheet(run.folder.app_labels),
        )
        self._learner = Learner(
            run.model, domain, Assumptions(calibration.prior_bias), calibration.temperature.item()
        )
        rows = self._learner.rows.tolist()
        self._digests = dict(zip(rows, file_digests([domain.images.paths[row] for row in rows]), strict=True))
        self.rows = {self._id(row): row for row in rows}
        self._recent, self._lock, self._fitter = list[int](), threading.Lock(), ThreadPoolExecutor(1)
        self._fitted: Domain | None = None
        self._refit()
        self._fitting = self._fitter.submit(self._refit)

    def state(self) -> dict[str, Any]:
        if self._fitting.done():
            self._fitting.result()  # a fit that failed must not pass for one that still runs
        is_learning, domain, fit = self._fitted is not self.domain, self.domain, self._fit
        waiting = waiting_rows(domain)
        waiting = waiting[np.isin(waiting, self._learner.rows) & ~np.isin(waiting, domain.skipped)]
        grid = next_grid(fit, domain).tolist()
        sampled = len(np.setdiff1d(domain.random_sample, domain.seen))
        return {
            "classes": self.classes,
            "answers": {self._id(row): self._answer(domain, row) for row in self._asked(domain)},
            "random": self._images(waiting[:RANDOM_AHEAD]),
            "grid": self._images(grid),
            "sampled": sampled,
            "sample_size": RANDOM_FIRST,
            "measured": fit.measured and fit.measured._asdict(),
            "advice": advice(fit, sampled, domain.sample_skips, len(self._recent), bool(grid)),
            "learning": is_learning,
        }

    def answered(self) -> list[dict[str, Any]]:
        return self._images(self._asked(self.domain))

    def record(self, changes: Sequence[Change]) -> list[str]:
        """Returns the images that another tab has answered otherwise meanwhile."""
        with self._lock:
            if any(change.id not in self.rows for change in changes):
                raise InputError("that is no image of this run; reload the page")
            domain, classes = self.domain, self._with_new_classes(changes)
            stale = [each for each in changes if self._answer(domain, self.rows[each.id]) != each.was]
            lost = [each.id for each in stale if self._answer(domain, self.rows[each.id]) != each.label]
            cells, recent = dict[str, Cells | None](), self._recent
            for change in (each for each in changes if each not in stale):
                domain, cells[self._path(self.rows[change.id])] = self._applied(change, domain, classes)
                recent = recent + [self.rows[change.id]] * (change.from_grid and change.was is None)
            self._sheet.record(cells)
            self.classes, self._recent, self.domain = classes, recent, domain
            self._fitting = self._fitter.submit(self._refit)
            return lost

    def _with_new_classes(self, changes: Sequence[Change]) -> list[str]:
        named = [each.label for each in changes if each.label and each.label != NO_CLASS]
        if (new := new_classes(named, self.classes)) and not self.may_add_classes:
            raise InputError(f"a retargeted model keeps its classes; answer {NO_CLASS}, or train anew")
        if self._stated and (absent := sorted(set(named) & self._of_the_source - set(self._stated))):
            raise InputError(
                f"the run was told that the target holds only {listed(self._stated)}; to use '{absent[0]}', "
                "train again with it among --target-classes"
            )
        return self.classes + new

    def _applied(self, change: Change, domain: Domain, classes: list[str]) -> tuple[Domain, Cells | None]:
        row, labels = self.rows[change.id], domain.labels.copy()
        number = class_finder(classes)(change.label.strip()) if change.label else None
        name = change.label or SKIP if number is None else classes[number]
        labels[row] = number if number is not None else NONE_OF_THESE if name else UNLABELLED
        # To change an answer of the random sample does not take it out of that.
        from_grid = change.from_grid and (change.was is None or row in domain.picked)

        def marked(rows: np.ndarray, is_among: bool) -> np.ndarray:
            return np.union1d(rows, [row]) if is_among else rows[rows != row]

        skipped = marked(domain.skipped, change.label == SKIP)
        picked = marked(domain.picked, from_grid and change.label is not None)
        is_new = number is not None and name not in self._of_the_source
        cells = answer_cells(self._path(row), self._digests[row], change.predicted, name, from_grid, is_new)
        return replace(
            domain, labels=labels, skipped=skipped, picked=picked
        ), None if change.label is None else cells

    def _refit(self) -> None:
        """Answers that came during one fit share the next."""
        with self._lock:
            domain, classes, recent = (
                self.domain,
                len(self.classes),
                np.array(self._recent[-RECENT:], np.int64),
            )
        if domain is not self._fitted:
            self._fit, self._fitted = self._learner.fit(domain, classes, recent), domain

    def _asked(self, domain: Domain) -> np.ndarray:
        return np.union1d(domain.answered, domain.skipped)

    def _answer(self, domain: Domain, row: int) -> str | None:
        if (label := domain.labels[row]) == UNLABELLED:
            return SKIP if row in domain.skipped else None
        return NO_CLASS if label == NONE_OF_THESE else self.classes[label]

    def _path(self, row: int) -> str:
        return os.path.abspath(self.domain.images.paths[row])

    def _id(self, row: int) -> str:
        """Two copies of a file differ in it, and a page that outlives the app cannot mean another image."""
        return f"{row}-{self._digests[row][:16]}"

    def _images(self, rows: Sequence[int] | np.ndarray) -> list[dict[str, Any]]:
        probabilities = self._fit.probabilities[self._learner.places(np.array(rows, np.int64))]
        questions = (
            Question(self._path(row), self._id(row), f"images/{self._id(row)}", own, is_random=False)
            for row, own in zip(rows, probabilities, strict=True)
        )
        return [image_facts(each, self.classes) for each in questions]
