"""The one rule for evidence. Every figure and every promise takes its labels from here.

A label can measure only if a person gave it, it is part of a fair sample, and the model never learnt it.
Near copies count as one scene. Labels come in two ways: as a test set of their own, or as the answers to a
run's random questions about its target. Nothing here imports torch.
"""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from adapt.errors import InputError, listed
from adapt.evaluation.intervals import Interval
from adapt.evaluation.metrics import Metric, metric_of
from adapt.evaluation.near_copies import is_sketched, scenes_of
from adapt.images.datasets import texts_by_path
from adapt.images.datasets.answers import LEAST_ANSWERED, noted_digests, skipped_rows, times_of
from adapt.images.datasets.label_files import LabelFile
from adapt.images.datasets.label_search import find_labels
from adapt.images.datasets.label_sets import NO_CLASS, NONE_OF_THESE, UNLABELLED, label_number
from adapt.images.datasets.tables import Table, read_table
from adapt.images.datasets.tree import Warn
from serve import store

if TYPE_CHECKING:
    from adapt.data.domains import Domain

LEAST_SAMPLED = 20  # labels that make a verdict
MOST_SKIPPED_IN_A_ROW = 5  # sparser answers were picked, and are no sample
NEARLY_AS_MANY = 0.8
MOST_RIGHT_IF_PICKED = 0.05
KEPT_IS_UNFAIR = "a server has kept its doubtful images first, so they are no fair sample of its traffic"


class TestSet(NamedTuple):
    """Labels that a person gave to a fair sample."""

    source: str
    by_path: dict[str, str]  # a class's name, which the model may lack, or NO_CLASS, or the text of a set
    skipped: int
    table: Table | None

    def numbers(self, classes: list[str]) -> list[int]:
        """For a use that allows no further class."""
        positions = {text: label_number(classes, text) for text in dict.fromkeys(self.by_path.values())}
        if unknown := sorted(text for text, number in positions.items() if number < 0 and text != NO_CLASS):
            raise InputError(
                f"'{self.source}' has the class '{unknown[0]}', which the model lacks; rename or remove it. "
                f"The model's classes are: {listed(classes, 20)}"
            )
        return [positions[name] for name in self.by_path.values()]


def read_test_set(
    images: str | os.PathLike[str],
    classes: list[str],
    warn: Warn,
    label_column: str | None,
    *,
    to_compare: bool = False,
) -> TestSet:
    """From class folders or a table. Two models' disagreements are fair only `to_compare` those two."""
    found, table = find_labels(os.fspath(images), warn, label_column, classes, to_measure=True), None
    if isinstance(found, LabelFile):
        table = _fair_rows(found.table, warn, to_compare)
        found = replace(found, table=table).for_a_model(classes, warn)
    if len(kept_by_a_server(found.paths)):
        raise InputError(
            f"'{images}' cannot measure, since {KEPT_IS_UNFAIR}; label some images taken at random"
        )
    by_path = texts_by_path(found, classes, images)
    return TestSet(os.fspath(images), by_path, len(skipped_rows(table)) if table else 0, table)


def _fair_rows(table: Table, warn: Warn, to_compare: bool) -> Table:
    if table.is_of_predictions:
        raise InputError(
            f"'{table.path}' cannot measure: its labels are a model's own answers, and the rows that were "
            "corrected are that model's errors. Give it as --labels to teach, and label random images to "
            "measure, as with `dwt-mec label`"
        )
    if table.is_of_suspects or (table.is_of_disagreements and not to_compare):
        raise InputError(
            f"'{table.path}' cannot measure, since its images were picked as the hardest; label random ones, "
            "such as those of a run's check.csv"
        )
    if not table.is_of_a_run:
        return table
    chosen = _listed_on(table, "to_label") - _listed_on(table, "check")
    rows = [row for row in table.rows if not row.cells.get("asked") and row.written not in chosen]
    if left := sum(bool(row.label) for row in table.rows) - (kept := sum(bool(row.label) for row in rows)):
        if not kept:
            raise InputError(
                f"'{table.path}' cannot measure, since its images were chosen to teach; give it as --labels, "
                "and fill in check.csv to measure"
            )
        warn(f"{left:,} of the labels in '{table.path}' do not measure, as they were chosen to teach")
    return replace(table, rows=rows)


def _listed_on(table: Table, sheet: str) -> set[str]:
    """The files on a run's sheets of one kind, where `table` is one or lies beside them."""
    own = (
        [table]
        if table.path.name.startswith(sheet)
        else map(read_table, table.path.parent.glob(f"{sheet}*.csv"))
    )
    return {row.written for each in own for row in each.rows}


def kept_by_a_server(paths: Sequence[str]) -> np.ndarray:
    return np.flatnonzero([bool(store.NAME.fullmatch(os.path.basename(path))) for path in paths])


def asked_on(sheets: Sequence[Table]) -> Iterator[tuple[set[str], set[str], str]]:
    """After each run's sheets: the digests of all the images so far, those drawn at random, and the date."""
    asked, drawn = set[str](), set[str]()
    for folder in dict.fromkeys(table.path.parent for table in sheets):
        own, noted = [table for table in sheets if table.path.parent == folder], noted_digests(folder)
        rows = [(table, row) for table in own for row in table.rows]
        checked, chosen = (
            set().union(*(_listed_on(each, name) for each in own)) for name in ("check", "to_label")
        )
        chosen |= {row.written for _, row in rows if row.cells.get("asked")}
        in_the_app = (row.cells for table, row in rows if table.path.stem == "labels-app")
        drawn = drawn | {digest for path, digest in noted.items() if path in checked or path not in chosen}
        drawn |= {each.get("sha256", "") for each in in_the_app if each.get("time") and not each.get("asked")}
        asked = asked | drawn | set(noted.values())
        if drawn and (times := [times_of(table, row)[0] for table, row in rows if row.label]):
            yield asked, drawn, date.fromtimestamp(max(times)).isoformat()


def refuse_picked_errors(model: object, hits: np.ndarray, has_class: np.ndarray, source: str) -> None:
    """Even guessing would get some right, of the images whose class the model has."""
    if has_class.mean() > 0.5 and hits[has_class].mean() <= MOST_RIGHT_IF_PICKED:
        raise InputError(
            f"'{model}' is wrong on {(~hits).sum():,} of the {len(hits):,} images of '{source}'. Images that "
            "were picked by a model's errors favour any other, so there is no verdict; give a random sample. "
            "If this is one, that model's classes have the wrong names or order"
        )


class Learnt(NamedTuple):
    """What a model keeps of the images whose labels it was given, the source's among them."""

    digests: Collection[str]  # the start of the SHA-256 of each file, and of its pixels
    sketches: np.ndarray


class Looks(NamedTuple):
    """What one model has seen of a test set, by which to find copies."""

    digests: list[tuple[str, ...]]  # of each file, and of its pixels
    thumbnails: np.ndarray
    features: np.ndarray
    learnt: Learnt
    is_near_learnt: np.ndarray  # by the features, for a model that has kept those of its labelled images

    def of(self, rows: list[int]) -> "Looks":
        digests, is_near = [self.digests[row] for row in rows], self.is_near_learnt[rows]
        return Looks(digests, self.thumbnails[rows], self.features[rows], self.learnt, is_near)


def unlearnt(
    source: str, paths: list[str], looks: Sequence[Looks], warn: Warn
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of a test set that none of the models has learnt, which may be none, and their scenes."""
    scenes = scenes_of(looks[0].thumbnails, [each.features for each in looks])
    learnt = np.zeros(len(paths), bool)
    for own in looks:
        known = set(own.learnt.digests)
        exact = np.array([not known.isdisjoint(each) for each in own.digests])
        learnt |= np.isin(scenes, scenes[exact]) | own.is_near_learnt
        learnt |= is_sketched(own.thumbnails, own.learnt.sketches)
    if learnt.any():
        warn(
            f"{learnt.sum():,} of the {len(paths):,} images of '{source}' are not scored, since the model "
            f"has learnt their labels or those of their copies, such as '{paths[learnt.argmax()]}'"
        )
    return np.flatnonzero(~learnt), scenes[~learnt]


def nothing_to_score(source: object) -> InputError:
    return InputError(
        f"the model has learnt the label of every image of '{source}', or of a copy, so none can score it; "
        "give other images of the target, or read measured_accuracy in the run's summary.json"
    )


class Sample(NamedTuple):
    draws: np.ndarray
    date: str | None = None  # if the folder has grown since
    newer: float = 0.0  # the share of the folder that has come since


def sample_of(domain: "Domain") -> Sample:
    """Of the folder as it is, unless the sample of it as it was has clearly more answers, or fewer gaps."""
    order = domain.order[~np.isin(domain.order, domain.skewed)]
    samples = [Sample(_answered_start(domain, order))]
    for rows, at_random, day in domain.cohorts:
        last = np.flatnonzero(np.isin(order, at_random)).max(initial=-1)
        is_earlier = np.isin(order[: last + 1], domain.with_near_copies(rows))
        if len(drawn := _answered_start(domain, order[: last + 1][is_earlier])):
            samples.append(
                Sample(drawn, day, 1 - len(drawn) / (np.flatnonzero(is_earlier)[len(drawn) - 1] + 1))
            )
    answered = _answered_fairly(domain)

    def counts(sample: Sample) -> tuple[int, int]:
        """Its answers, and its skips."""
        return len(np.intersect1d(sample.draws, answered)), np.isin(sample.draws, answered, invert=True).sum()

    best = max(samples, key=lambda each: np.subtract(*counts(each)))
    (answers, skips), (most, its_skips) = counts(samples[0]), counts(best)
    return samples[0] if answers >= NEARLY_AS_MANY * most and skips <= its_skips else best


def draws(domain: "Domain") -> np.ndarray:
    return sample_of(domain).draws


def _answered_start(domain: "Domain", order: np.ndarray) -> np.ndarray:
    """The start of a random order, as far as it has been answered. It alone is a fair sample.

    No sheet asks about a near copy of an earlier image, so that image stands for it here, once more.
    """
    asked, firsts = np.union1d(_answered_fairly(domain), domain.skipped), domain.distinct(order)
    questions = np.flatnonzero(np.isin(order, np.concatenate([firsts, asked])))
    places = np.flatnonzero(np.isin(order[questions], asked))
    unbroken = np.cumsum(np.diff(places, prepend=-1) > MOST_SKIPPED_IN_A_ROW + 1) == 0
    dense = np.flatnonzero(unbroken & (np.arange(1, len(places) + 1) >= LEAST_ANSWERED * (places + 1)))
    drawn = order[: questions[places[dense.max()]] + 1] if len(dense) else order[:0]
    is_answered = np.isin(drawn, _answered_fairly(domain))
    first = domain.distinct(np.concatenate([drawn[is_answered], drawn]))
    standing = dict(zip(domain.groups[first], first, strict=True))
    return np.where(is_answered, drawn, [standing[group] for group in domain.groups[drawn]]).astype(np.int64)


def random_sample(domain: "Domain") -> np.ndarray:
    """The draws that have an answer, each once."""
    drawn = np.isin(domain.order, np.intersect1d(draws(domain), _answered_fairly(domain)))
    return domain.order[drawn]


def skipped_draws(domain: "Domain") -> int:
    """Whether a person has said that they cannot tell, or has passed over them."""
    return int(np.isin(draws(domain), _answered_fairly(domain), invert=True).sum())


def unseen_sample(domain: "Domain", every: int = 1) -> np.ndarray:
    """The random sample, or every second scene in it, but for those that the model learns elsewhere."""
    rows = random_sample(domain)
    rows = rows[domain.turns(rows) % every == every - 1]
    return rows[~np.isin(rows, domain.with_near_copies(domain.seen))]


def measurable(domain: "Domain", every: int = 1) -> np.ndarray:
    """The same, if it is large enough for a verdict."""
    rows = unseen_sample(domain, every)
    return rows if len(rows) >= LEAST_SAMPLED else rows[:0]


def unknown_share(domain: "Domain") -> float:
    """Of the images that are of no known class: as in the random sample, or else as far as labelled."""
    sample = domain.labels[random_sample(domain)]
    return float(((sample if len(sample) >= LEAST_SAMPLED else domain.labels) == NONE_OF_THESE).mean())


def _answered_fairly(domain: "Domain") -> np.ndarray:
    return np.setdiff1d(np.flatnonzero(domain.labels != UNLABELLED), domain.picked)


class Measurement(NamedTuple):
    """What some labels that may measure say of a model."""

    rows: np.ndarray
    hits: np.ndarray  # as the task gives them. With one label, an image of no known class is always a miss
    scenes: np.ndarray
    copies: np.ndarray  # for how many drawn images each row stands
    skipped: int  # drawn images that got no answer
    logits: np.ndarray = np.zeros((0, 0), np.float32)  # held out, with the prior, on the final model's scale
    baselines: Mapping[
        str, float
    ] = {}  # accuracies on the same images without any label, where they are known

    @classmethod
    def of_sample(cls, domain: "Domain", rows: np.ndarray, hits: np.ndarray) -> "Measurement":
        """`rows` are some of the domain's random sample, and take their share of its skips."""
        skipped = np.ceil(skipped_draws(domain) * len(rows) / len(random_sample(domain)))
        return cls(rows, hits, domain.groups[rows], np.bincount(draws(domain))[rows], int(skipped))

    def drawn(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row to one for each drawn image."""
        return values.repeat(self.copies, axis=0)

    @property
    def metric(self) -> Metric:
        return metric_of(self.hits)

    @property
    def interval(self) -> Interval:
        return self.metric.interval(self.drawn(self.hits), self.drawn(self.scenes), self.skipped)

    def gain_over(self, hits: np.ndarray) -> Interval:
        """From another model's hits on the same rows."""
        return self.metric.gain(
            self.drawn(hits), self.drawn(self.hits), self.drawn(self.scenes), self.skipped
        )
