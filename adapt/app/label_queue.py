"""The answers so far, what to ask next, and a fit that follows them in the background."""

import os
import threading
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field

from adapt.app.advice import advice, figures
from adapt.app.learner import GRID, RANDOM_FIRST, Fit, Learner, SetLearner, labelled_target, next_grid
from adapt.app.sheet import AnswerSheet, Cells, answer_cells
from adapt.callback import quietly
from adapt.data.domains import UNLABELLED, Domain
from adapt.data.rows import RowCache
from adapt.data.store import file_digests, stamp
from adapt.errors import InputError, listed, printable
from adapt.evaluation.evidence import skipped_draws, unseen_sample
from adapt.evaluation.observations import Assumptions
from adapt.images.datasets.answers import sheet_files
from adapt.images.datasets.label_sets import classes_in, label_number, label_text
from adapt.images.datasets.labels import NO_CLASS, class_finder
from adapt.labelling.amendments import named_on, new_classes, sheets_among
from adapt.labelling.matching import ENOUGH_FOR_A_CLASS, Labelling
from adapt.labelling.page import Question, image_facts
from adapt.labelling.sheets import waiting_at_random
from adapt.pipeline.next_round import NextRound

SKIP = ""
RANDOM_AHEAD, RECENT = 4, 2 * GRID
LONGEST_TEXT = 1000

Text = Annotated[str, Field(max_length=LONGEST_TEXT)]


class Change(BaseModel):
    id: Text  # of the image
    label: Text | None  # a class, a new one, "None of these" or a skip. None takes the answer back
    was: Text | None  # what the tab believed. If the answer has changed since, that answer stands
    predicted: Text
    from_grid: bool = False
    is_undo: bool = False


class Labels(NamedTuple):
    domain: Domain
    classes: list[str]  # the run's own, and then the added ones that an image has


class LabelQueue:
    """`_labels` is only ever replaced, so that a fit can read it with no lock."""

    _labels: Labels
    _stamps: dict[os.PathLike[str], bytes]  # of the sheets, as they were last read or written

    def __init__(self, next_round: NextRound) -> None:
        self.run, self._next_round, (domain, plan) = next_round.run, next_round, labelled_target(next_round)
        run, paths, self._settings = self.run, domain.images.paths, plan.settings
        self.may_add_classes = bool(plan.folders.sources) and not plan.folders.multi_label
        self._stated = plan.settings.target_classes
        self._of_the_source = set(plan.folders.classes) - set(plan.folders.new_classes)
        target = domain.name
        self._from_the_field = [
            each for each in plan.settings.labels if next_round.store and not os.path.isdir(each)
        ]
        calibration, self._summary = run.calibrations[target], run.summary.targets[target]
        self._learner = (SetLearner if plan.folders.multi_label else Learner)(
            run.model,
            domain,
            Assumptions(calibration.prior_bias),
            calibration.temperature.item(),
            calibration.thresholds,
        )
        rows, digests = self._learner.rows.tolist(), file_digests(paths)
        self._files = {row: {"path": os.path.abspath(paths[row]), "sha256": digests[row]} for row in rows}
        self._ids = _ids(digests)
        self.rows = {self._ids[row]: row for row in rows}
        self._labelling = Labelling(
            [domain.images], [], run.record.config.spec_of(domain.number), RowCache(), lambda _: None
        )
        self._recent, self._lock, self._fitter = list[int](), threading.Lock(), ThreadPoolExecutor(1)
        self._read_sheets(domain)
        self._fitted = self._labels, self._fit(self._labels)
        self._fitting = self._fitter.submit(self._refit)

    @property
    def domain(self) -> Domain:
        return self._labels.domain

    @property
    def classes(self) -> list[str]:
        """Those on offer. An added class lasts as long as an image has it."""
        labels = self._labels
        offered = [name for name in labels.classes if name in self._of_the_source or _count(labels, name)]
        return labels.classes if offered == labels.classes else offered

    def state(self) -> dict[str, Any]:
        if self._fitting.done():
            self._fitting.result()  # a fit that failed must not pass for one that still runs
        try:
            with self._lock:
                self._follow_edits()
            notice = self._notice
        except InputError as error:
            notice = f"{error}."
        labels, (fitted, fit) = self._labels, self._fitted
        domain, classes = labels.domain, self.classes
        waiting = waiting_at_random(domain)
        waiting = waiting[np.isin(waiting, self._learner.rows) & ~np.isin(waiting, domain.skipped)]
        # An earlier sample still measures, but the questions bring it up to date.
        grid, sampled = next_grid(fit, domain).tolist(), len(unseen_sample(replace(domain, cohorts=())))
        added = {name: _count(labels, name) for name in classes if name not in self._of_the_source}
        return {
            "classes": classes,
            "scarce": [(name, count) for name, count in added.items() if count < ENOUGH_FOR_A_CLASS],
            "answers": {self._ids[row]: _answer(labels, row) for row in self._asked(domain)},
            "from_grids": [self._ids[row] for row in domain.picked],
            "random": self._images(waiting[:RANDOM_AHEAD]),
            "grid": self._images(grid),
            "sampled": sampled,
            "sample_size": RANDOM_FIRST,
            "measured": fit.measured and fit.measured._asdict(),
            "figures": printable(figures(self.run.folder.path.name, self._summary, fit)),
            "advice": advice(fit, sampled, skipped_draws(domain), len(self._recent), bool(grid)),
            "learning": fitted is not labels,
            "notice": printable(notice),
        }

    def answered(self) -> list[dict[str, Any]]:
        return self._images(self._asked(self.domain))

    def evidence(self) -> dict[str, str]:
        """What a run would be told of each image, to compare with what an earlier run was told."""
        labels = self._labels
        rows, picked = self._asked(labels.domain), set(labels.domain.picked.tolist())
        return {self._ids[row]: ascii((_answer(labels, row), row in picked)) for row in rows.tolist()}

    def record(self, changes: Sequence[Change]) -> list[str]:
        """Returns the images that another tab, or an edit of a sheet, has answered otherwise meanwhile."""
        with self._lock:
            if any(change.id not in self.rows for change in changes):
                raise InputError("that is no image of this run; reload the page")
            self._follow_edits()
            labels = Labels(self.domain, self._with_new_classes(changes))
            stale = [each for each in changes if _answer(labels, self.rows[each.id]) != each.was]
            lost = [each.id for each in stale if _answer(labels, self.rows[each.id]) != each.label]
            cells, recent = dict[int, Cells | None](), self._recent
            for change in (each for each in changes if each not in stale):
                labels, cells[self.rows[change.id]] = self._applied(change, labels)
                recent = recent + [self.rows[change.id]] * (change.from_grid and change.was is None)
            self._sheet.record(cells)
            self._stamps[self.run.folder.app_labels] = stamp(str(self.run.folder.app_labels))
            self._recent, self._labels = recent, self._without_unused_classes(labels)
            self._fitting = self._fitter.submit(self._refit)
            return lost

    def _follow_edits(self) -> None:
        """It raises while a sheet cannot be read, so that no answer is written over it."""
        if self._sheet_stamps() != self._stamps:
            self._read_sheets(self.domain)
            self._fitting = self._fitter.submit(self._refit)

    def _sheet_stamps(self) -> dict[os.PathLike[str], bytes]:
        folder = self.run.folder
        return {path: stamp(str(path)) for path in [*sheet_files(folder.path), folder.app_labels]}

    def _read_sheets(self, domain: Domain) -> None:
        """By the rules by which the next run will read them."""
        stamps, files, own = (
            self._sheet_stamps(),
            [*self._from_the_field, *self._next_round.labels()],
            self.run.classes,
        )
        new = new_classes(
            [*self._next_round.settings.get("new_classes", []), *named_on(sheets_among(files))], own
        )
        self._labelling.classes = classes = own + new if new else own
        asked = {"labels": files, "new_classes": [], "target_classes": []}
        with quietly():
            (target,) = self._labelling.targets(self._settings.model_copy(update=asked))
        self._sheet = AnswerSheet(self.run.folder.app_labels, target.rows, self._files)
        count = len(domain.labels)  # any further rows are images of other targets, or new ones
        skipped, picked = (rows[rows < count] for rows in (target.skipped, target.picked))
        domain = replace(domain, labels=target.labels[:count], skipped=skipped, picked=picked, classes=own)
        self._labels, self._stamps = self._without_unused_classes(Labels(domain, classes)), stamps
        self._notice = f"{self._labelling.gone}." if self._labelling.gone else ""

    def _with_new_classes(self, changes: Sequence[Change]) -> list[str]:
        classes = self._labels.classes
        named = [name for each in changes if each.label for name in classes_in(classes, each.label)]
        if (new := new_classes(named, classes)) and not self.may_add_classes:
            raise InputError(f"this model keeps its classes; answer {NO_CLASS}, or train anew")
        if self._stated and (absent := sorted(set(named) & self._of_the_source - set(self._stated))):
            raise InputError(
                f"the run was told that the target holds only {listed(self._stated)}; to use '{absent[0]}', "
                "train again with it among --target-classes"
            )
        return classes + new if new else classes

    def _without_unused_classes(self, labels: Labels) -> Labels:
        domain, classes = labels
        if len(classes) == len(self.run.classes):
            return labels
        kept = np.union1d(np.arange(len(self.run.classes)), domain.labels[domain.labels >= 0])
        numbers = np.where(domain.labels >= 0, kept.searchsorted(domain.labels), domain.labels)
        return Labels(replace(domain, labels=numbers), [classes[number] for number in kept])

    def _applied(self, change: Change, before: Labels) -> tuple[Labels, Cells | None]:
        domain, classes = before
        row, labels = self.rows[change.id], domain.labels.copy()
        number = class_finder(classes)(change.label.strip()) if change.label else None
        name = change.label or SKIP if number is None else classes[number]
        labels[row] = label_number(classes, name) if name else UNLABELLED
        # To change an answer of the random sample does not take it out of that.
        from_grid = change.from_grid and (change.is_undo or change.was is None or row in domain.picked)

        def marked(rows: np.ndarray, is_among: bool) -> np.ndarray:
            return np.union1d(rows, [row]) if is_among else rows[rows != row]

        skipped = marked(domain.skipped, change.label == SKIP)
        picked = marked(domain.picked, from_grid and bool(change.label))
        is_new = number is not None and name not in self._of_the_source
        cells = None if change.label is None else answer_cells(change.predicted, name, from_grid, is_new)
        return Labels(replace(domain, labels=labels, skipped=skipped, picked=picked), classes), cells

    def _refit(self) -> None:
        """Answers that came during one fit share the next."""
        with self._lock:
            labels = self._labels
        if labels is not self._fitted[0]:
            self._fitted = labels, self._fit(labels)

    def _fit(self, labels: Labels) -> Fit:
        recent = np.array(self._recent[-RECENT:], np.int64)
        return self._learner.fit(labels.domain, len(labels.classes), recent)

    def _asked(self, domain: Domain) -> np.ndarray:
        return np.intersect1d(np.union1d(domain.answered, domain.skipped), self._learner.rows)

    def _images(self, rows: Sequence[int] | np.ndarray) -> list[dict[str, Any]]:
        (fitted, fit), offered = self._fitted, set(self.classes)
        columns = [number for number, name in enumerate(fitted.classes) if name in offered]
        names = fitted.classes if offered >= set(fitted.classes) else [fitted.classes[n] for n in columns]
        probabilities = fit.probabilities[self._learner.places(np.array(rows, np.int64))][:, columns]
        questions = (
            Question(self._files[row]["path"], self._ids[row], f"images/{self._ids[row]}", own, False, guess)
            for row, own, guess in zip(
                rows, probabilities, self._learner.guesses(names, probabilities), strict=True
            )
        )
        return [image_facts(each, names) for each in questions]


def _answer(labels: Labels, row: int) -> str | None:
    if (label := labels.domain.labels[row]) == UNLABELLED:
        return SKIP if row in labels.domain.skipped else None
    return label_text(labels.classes, label)


def _count(labels: Labels, name: str) -> int:
    return int((labels.domain.labels == labels.classes.index(name)).sum())


def _ids(digests: Sequence[str]) -> list[str]:
    """By content, so that a page which outlives the app means the same images, whatever has been renamed."""
    copies, ids = Counter[str](), []
    for digest in digests:
        ids.append(f"{digest[:16]}-{copies[digest]}")
        copies[digest] += 1
    return ids
