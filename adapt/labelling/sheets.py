"""Which labels a run asks for: check.csv's random images, which measure, and to_label.csv's, which teach."""

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

from adapt.data.domains import Domain
from adapt.data.store import file_digest
from adapt.evaluation.evidence import MOST_SKIPPED_IN_A_ROW
from adapt.evaluation.observations import Predictions
from adapt.images.datasets import spreadsheet_text
from adapt.images.datasets.answers import COLUMNS, noted_digests
from adapt.labelling.active_learning import clue
from adapt.labelling.page import Examples, Question, pictures_of, render_label_page
from adapt.runs.files import json_bytes
from adapt.runs.run import Run

ROWS = 100  # of each sheet
BATCH = 50  # of each kind that a person is expected to label in a round
GAP = MOST_SKIPPED_IN_A_ROW + 1  # unanswered rows, at which the random sample ends


def ask_for_labels(
    run: Run, targets: Sequence[Predictions], examples: Examples, command: str
) -> dict[Path, bytes]:
    """Each target's two sheets and page, and what the next round needs to read them."""
    files, digests = dict[Path, bytes](), noted_digests(run.folder.path)  # older sheets may stay
    for target in targets:
        own, asked = _ask_about(run, target, examples, command)
        files, digests = files | own, digests | asked
    # The examples are for a retargeted run, which has no source images.
    return files | {run.folder.sheet_digests: json_bytes(digests), run.folder.examples: json_bytes(examples)}


def _ask_about(
    run: Run, target: Predictions, examples: Examples, command: str
) -> tuple[dict[Path, bytes], dict[str, str]]:
    """The files, and the digest of each image in them."""
    domain, folder, mark = target.domain, run.folder, run.mark(target.domain.name)
    waiting, files = waiting_at_random(domain)[:ROWS], {}
    chosen, probabilities = choose_rows(
        target, run.calibrations[domain.name].temperature, waiting_rows(domain)
    )
    paths = {row: os.path.abspath(domain.images.paths[row]) for row in [*waiting, *chosen]}
    digests = {path: file_digest(path) for path in paths.values()}
    guesses = {row: run.labels(domain.name, probabilities[row][None])[0] for row in paths}
    for name, rows in (("check", waiting), ("to_label", chosen)):
        files[folder.sheet(name + mark)] = sheet_content((paths[row], guesses[row]) for row in rows)
    random = waiting[:BATCH]
    rows = np.concatenate([random, chosen[~np.isin(chosen, random)][:BATCH]])
    questions = [
        Question(paths[row], digests[paths[row]], picture, probabilities[row], row in random, guesses[row])
        for row, picture in zip(rows, pictures_of(domain, rows, run.record.config), strict=True)
    ]
    words = {"target": domain.name, "file": folder.sheet(f"labels{mark}").name, "folder": str(folder.path)}
    may_add = "retargeted_from" not in run.record.settings
    page = render_label_page(questions, run.classes, examples, words | {"command": command}, may_add)
    return files | {folder.page(mark): page}, digests


def sheet_content(rows: Iterable[tuple[str, str]]) -> bytes:
    """From paths and predictions. `label` starts empty, or a sheet that nobody has read would score 100%."""
    text = io.StringIO()
    csv.writer(text).writerows([COLUMNS, *((*map(spreadsheet_text, row), "") for row in rows)])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel the encoding


def waiting_rows(domain: Domain) -> np.ndarray:
    """In the order of check.csv: one image of each group of near copies that has no answer yet.

    An answer from a grid cannot measure, so its image is asked about again.
    """
    rows = domain.distinct(domain.order)
    return rows[~np.isin(rows, domain.with_near_copies(np.setdiff1d(domain.answered, domain.picked)))]


def waiting_at_random(domain: Domain) -> np.ndarray:
    """Those whose answers can measure, which come first."""
    rows = waiting_rows(domain)
    return rows[~np.isin(rows, domain.skewed)]


def choose_rows(
    target: Predictions, temperature: Tensor, waiting: np.ndarray
) -> tuple[np.ndarray, dict[int, Tensor]]:
    """The rows of to_label.csv, and the probabilities of at least the rows of both sheets."""
    domain, reserved = target.domain, reserved_rows(waiting)
    reserved = reserved[~np.isin(reserved, domain.skewed)]
    answered, free = domain.answered[: len(target.rows)], np.setdiff1d(waiting, reserved)
    free = np.setdiff1d(free, domain.with_near_copies(domain.answered))
    # A group stands in the sample by any of its images, and on the sheets by its first.
    sampled = np.intersect1d(free, domain.with_near_copies(target.rows))
    target = target.including(np.concatenate([waiting[:ROWS], answered, sampled]))
    rows, probabilities = target.rows, target.model.task.probabilities(target.outputs.logits, temperature)
    taken = np.isin(rows, answered)
    candidates, features = (
        np.flatnonzero(np.isin(rows, free) & ~taken),
        target.outputs.features.to(target.model.algebra_device),
    )
    useful = clue(features, target.model.task.rivals(probabilities), candidates, np.flatnonzero(taken), ROWS)
    chosen = rows[useful]
    spare = reserved[:ROWS][::-1][: max(0, BATCH - len(chosen))]
    return np.concatenate([chosen, spare]), dict(zip(rows.tolist(), probabilities, strict=True))


def reserved_rows(waiting: np.ndarray) -> np.ndarray:
    """The next random rows. None is chosen, since it could then pass for a part of the random sample.

    A small target cannot spare all of check.csv, and keeps the part of it that one round labels.
    """
    has_room = len(waiting) >= ROWS + GAP + BATCH
    return waiting[: ROWS + GAP if has_room else min(BATCH + GAP, len(waiting) // 2)]
