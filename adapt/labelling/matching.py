"""The labels that a user gives: which image each is of, by its path or else by its content."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from adapt.callback import say
from adapt.config.groups import Inputs
from adapt.data.collection import Collection, on_demand
from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Cohort, Domain
from adapt.data.rows import RowCache, Selection
from adapt.data.store import file_digest, file_digests
from adapt.errors import InputError, listed
from adapt.evaluation.evidence import asked_on, kept_by_a_server
from adapt.images import PixelSpec
from adapt.images.datasets.answers import PREDICTED, SKIPPED, Answer, read_answers
from adapt.images.datasets.label_sets import label_text
from adapt.images.datasets.paths import KnownFiles
from adapt.images.datasets.tree import Warn
from adapt.labelling.amendments import is_of_source, sheets_among

Place = tuple[int, int]  # a target's position, and a row of its images
IN_A_GRID = "grid"  # in the column `asked`
ENOUGH_FOR_A_CLASS = 15  # images, of a class that only labels teach


class NoFile(InputError):
    """An answer names no image that can be found."""


@dataclass
class Target:
    """A target's images, of which the last may be further ones that --labels brought."""

    images: Collection
    digests: list[str]  # of the files of the folder's own images
    labels: np.ndarray
    answers: dict[int, Answer] = field(default_factory=dict)  # the one that stands for each row, or its skip
    rows: dict[str, int] = field(default_factory=dict)  # by the `where` of every answer, standing or not
    cohorts: tuple[Cohort, ...] = ()

    @property
    def cells(self) -> dict[int, Mapping[str, str]]:
        """Of the labelled rows, from their tables."""
        return {row: answer.cells for row, answer in self.answers.items() if answer.label != SKIPPED}

    @property
    def skipped(self) -> np.ndarray:
        return np.array([row for row, answer in self.answers.items() if answer.label == SKIPPED], np.int64)

    @property
    def picked(self) -> np.ndarray:
        return np.array(
            [row for row, own in self.cells.items() if own.get("asked") in (IN_A_GRID, PREDICTED)], np.int64
        )

    def into(self, domain: Domain, seed: int) -> Domain:
        """A labelled image is never held out."""
        answered = self.labels[domain.held_out] != UNLABELLED
        order, skewed = (
            stable_order(self.digests, seed),
            kept_by_a_server(self.images.paths[: len(self.digests)]),
        )
        return replace(
            domain,
            training=np.concatenate([domain.training, domain.held_out[answered]]),
            held_out=domain.held_out[~answered],
            order=order[np.isin(order, skewed).argsort(kind="stable")],
            skewed=skewed,
            cohorts=self.cohorts,
            labels=self.labels,
            skipped=self.skipped,
            picked=self.picked,
        )


def stable_order(digests: Sequence[str], seed: int) -> np.ndarray:
    """At random, and by content alone: two images keep their order whatever is added, moved or renamed."""
    copies, keys = Counter[str](), []
    for digest in digests:
        keys.append(hashlib.sha256(f"{seed} {digest} {copies[digest]}".encode()).digest())
        copies[digest] += 1
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


@dataclass
class Labelling:
    """Gives each target its labels. `spec` is that of the first, which takes the images that are in none."""

    collections: Sequence[Collection]
    classes: list[str]
    spec: PixelSpec
    cache: RowCache
    warn: Warn
    gone: str = field(default="", init=False)  # the warning about answered files that were deleted

    def targets(self, settings: Inputs) -> list[Target]:
        answers = self._read(settings)
        found, skips = self._found(answers), self._found_skips(answers)
        self._mention_changes(found)
        first, outside = self._with_further_images([answer for answer, place in found if place is None])
        targets = [
            Target(images, digests, np.full(len(images), UNLABELLED))
            for images, digests in zip([first, *self.collections[1:]], self._digests, strict=True)
        ]
        found = [(answer, place or outside.get(answer.path)) for answer, place in found]
        newest_skips = {place: answer for answer, place in skips}
        standing = self._newest(self._not_taken_back(found, skips), settings.new_classes)
        for (target, row), answer in standing.items():
            targets[target].labels[row], targets[target].answers[row] = answer.label, answer
        for (target, row), skip in newest_skips.items():
            if not skip.cells.get(
                "withdrawn"
            ):  # the page's word for an answer that was saved, and then undone
                targets[target].answers.setdefault(row, skip)
        for answer, place in [*found, *skips]:
            if place:
                targets[place[0]].rows[answer.where] = place[1]
        for *digests, date in asked_on(sheets_among(settings.labels)):
            for each in targets:
                asked, drawn = (np.flatnonzero([digest in own for digest in each.digests]) for own in digests)
                each.cohorts += (Cohort(asked, drawn, date),)
        self._check_new_classes(settings.new_classes, answers, standing.values())
        if settings.labels:
            further = len(first) - len(self.collections[0])
            added = f", of which {further:,} were in no target and join '{first.folder}'" if further else ""
            say(f"Labels    {len(standing):,} images{added}")
        return targets

    def _found(self, answers: list[Answer]) -> list[tuple[Answer, Place | None]]:
        """The labels, but for those of images that were asked about and then deleted."""
        found, gone = [], []
        for answer in (answer for answer in answers if answer.label != SKIPPED):
            try:
                found.append((answer, self._place(answer)))
            except NoFile:
                if not _path_is_ours(answer):
                    raise
                gone.append(answer)
        self.gone = ""
        if gone:
            self.gone = (
                f"{len(gone):,} of the labels are left out, as their images are gone, such as "
                f"'{os.path.basename(gone[0].path)}' on {gone[0].where}"
            )
            self.warn(self.gone)
        return found

    def _found_skips(self, answers: list[Answer]) -> list[tuple[Answer, Place]]:
        """The oldest first."""
        found = []
        for answer in sorted((each for each in answers if each.label == SKIPPED), key=lambda x: x.times):
            with suppress(InputError):  # a skipped image may well have been removed
                if place := self._place(answer):
                    found.append((answer, place))
        return found

    def _not_taken_back(
        self, found: list[tuple[Answer, Place | None]], skips: list[tuple[Answer, Place]]
    ) -> list[tuple[Answer, Place | None]]:
        """A later skip on a page takes back a page's answer. It never erases a label from a table."""
        latest: dict[Place | None, Answer] = {place: skip for skip, place in skips if _is_from_a_page(skip)}
        kept, taken = [], []
        for answer, place in found:
            if _is_from_a_page(answer) and place in latest and latest[place].times > answer.times:
                taken.append(f"{latest[place].where} takes back '{self._name(answer)}' on {answer.where}")
            else:
                kept.append((answer, place))
        if taken:
            self.warn(f"{len(taken):,} of the labels were skipped or undone later: {taken[0]}")
        return kept

    def _check_new_classes(
        self, names: Sequence[str], given: list[Answer], standing: Iterable[Answer]
    ) -> None:
        counts = Counter(map(self._name, standing))
        for name in names:
            if not any(answer.label != SKIPPED and self._name(answer) == name for answer in given):
                raise InputError(
                    f"no target image is labelled as the new class '{name}'; give --labels with some of its "
                    "images, or leave it out of --new-classes"
                )
            if counts[name] < ENOUGH_FOR_A_CLASS:
                self.warn(
                    f"the new class '{name}' has {counts[name]} of the {ENOUGH_FOR_A_CLASS} images that it "
                    "needs; label more of them, or if it is a slip, change those answers"
                )

    def _newest(self, found: list[tuple[Answer, Place | None]], new: Sequence[str]) -> dict[Place, Answer]:
        """The answer that stands for each image. Only one on a run's sheet overrules, or is overruled."""
        standing: dict[Place, Answer] = {}
        overruled = []
        for answer, place in sorted(found, key=lambda pair: pair[0].times):
            if place is None:
                continue
            older = standing.get(place, answer)
            if answer.label == NONE_OF_THESE and self._name(older) in new and not older.was_asked:
                answer = answer._replace(label=older.label)  # that class was not on offer
            if older.label != answer.label:
                if older.times == answer.times or not (older.was_asked or answer.was_asked):
                    raise InputError(
                        f"{older.where} and {answer.where} disagree on the same image: it is "
                        f"'{self._name(older)}' and '{self._name(answer)}'; mend or remove one of them"
                    )
                overruled.append((older, answer))
            cells = {**answer.cells, **older.cells, **_cells(answer)}
            if cells.get("asked") == PREDICTED:  # that takes no image out of the random sample
                cells["asked"] = (older if answer.cells.get("asked") == PREDICTED else answer).cells.get(
                    "asked", ""
                )
            standing[place] = answer._replace(cells=cells)
        for older, answer in overruled[-1:]:
            self.warn(
                f"{len(overruled):,} of the labels gave way to newer answers: {answer.where} has "
                f"'{self._name(answer)}' in place of '{self._name(older)}' on {older.where}"
            )
        return standing

    def _read(self, settings: Inputs) -> list[Answer]:
        files, target_classes = settings.labels, settings.target_classes
        if not files:
            return []
        known = KnownFiles({images.folder: images.paths for images in self.collections})
        each = {
            file: read_answers(file, self.classes, known, self.warn, label_column=settings.label_column)
            for file in files
        }
        answers = [answer for answers in each.values() for answer in answers]
        for file in (file for file in each if not each[file]):
            if not answers:
                raise InputError(
                    f"'{file}' has no labels yet; in the column 'label', write yes or the right class"
                )
            self.warn(f"'{file}' has no labels yet")
        answers = [answer for answer in answers if not is_of_source(answer.cells)]
        for answer in answers:
            if target_classes and answer.label >= 0 and self._name(answer) not in target_classes:
                raise InputError(
                    f"{answer.where} has the class '{self._name(answer)}', which is not among "
                    f"--target-classes ({listed(target_classes, 20)}); mend the label, or add the class there"
                )
        return answers

    def _place(self, answer: Answer) -> Place | None:
        """None for a file that is not byte for byte a target's."""
        exists = os.path.isfile(answer.path)
        path = answer.path if exists else answer.namesake
        place = self._by_path.get(os.path.abspath(path)) if path else None
        if place and answer.digest in (None, self._digest(place)):
            return place
        if answer.digest and answer.digest in self._by_digest:
            return self._by_digest[answer.digest]
        if not exists:
            raise NoFile(
                f"{answer.where} names '{answer.path}', which is no file, and no readable image of the "
                "target; mend the path, or remove the line. If the letters look wrong, save it as CSV UTF-8"
            )
        if place:
            return place  # the file has changed
        digest = file_digest(answer.path)
        if answer.namesake and file_digest(answer.namesake) != digest:
            raise InputError(
                f"{answer.where} is ambiguous: it may mean '{answer.path}' or '{answer.namesake}'; "
                "write each file's path in full"
            )
        return self._by_digest.get(digest)

    def _mention_changes(self, found: list[tuple[Answer, Place | None]]) -> None:
        placed = [(answer, place) for answer, place in found if place]
        if changed := [
            answer for answer, place in placed if answer.digest not in (None, self._digest(place))
        ]:
            self.warn(
                f"{len(changed):,} of the labelled files have changed since they were asked about, such as "
                f"that of {changed[0].where}; check that their labels still hold"
            )

    def _with_further_images(self, answers: list[Answer]) -> tuple[Collection, dict[str, Place]]:
        """The first target with the images that are new, and the place of each file that can be read."""
        first, paths = self.collections[0], sorted({answer.path for answer in answers})
        if not paths:
            return first, {}
        pixels, failures = on_demand(paths, self.spec, self.cache)
        skipped = {paths[index]: reason for index, reason in failures.items()}
        if lost := [answer for answer in answers if answer.path in skipped]:
            self.warn(
                f"{len(lost):,} of the labels are left out, as their images cannot be read, such as that of "
                f"{lost[0].where}: {skipped[lost[0].path]}"
            )
        readable = [path for path in paths if path not in skipped]
        keys = list(map(bytes.hex, pixels.digests))
        places = _places([map(bytes.hex, images.pixels.digests) for images in self.collections])
        # In the order of their content, so that a run resumes after they have moved.
        new = sorted({key: row for row, key in enumerate(keys) if key not in places}.items())
        places |= {key: (0, len(first) + position) for position, (key, _) in enumerate(new)}
        first = replace(first, skipped=first.skipped | skipped)
        if new:
            rows = [row for _, row in new]
            joined = Selection((first.pixels, range(len(first))), (pixels, rows))
            first = replace(first, paths=first.paths + [readable[row] for row in rows], pixels=joined)
        return first, {path: places[key] for path, key in zip(readable, keys, strict=True)}

    def _name(self, answer: Answer) -> str:
        return label_text(self.classes, answer.label)

    def _digest(self, place: Place) -> str:
        return self._digests[place[0]][place[1]]

    @cached_property
    def _digests(self) -> list[list[str]]:
        return [file_digests(images.paths) for images in self.collections]

    @cached_property
    def _by_digest(self) -> dict[str, Place]:
        return _places(self._digests)

    @cached_property
    def _by_path(self) -> dict[str, Place]:
        return _places([map(os.path.abspath, images.paths) for images in self.collections])


def _is_from_a_page(answer: Answer) -> bool:
    return answer.was_asked and bool(answer.cells.get("time"))


def _path_is_ours(answer: Answer) -> bool:
    """A run or a page wrote it down, so it is no slip of the user's."""
    return answer.was_asked and "predicted" in answer.cells and bool(answer.digest or "side" in answer.cells)


def _cells(answer: Answer) -> dict[str, str]:
    """A sheet asks about its images one by one, whatever a grid did before. A correction changes nothing."""
    cells = {name: text for name, text in answer.cells.items() if text}
    return cells if "side" in cells or not answer.was_asked else {"asked": ""} | cells


def _places(keys: Sequence[Iterable[str]]) -> dict[str, Place]:
    """The first image with each key."""
    places: dict[str, Place] = {}
    for position, its_keys in enumerate(keys):
        for row, key in enumerate(its_keys):
            places.setdefault(key, (position, row))
    return places
