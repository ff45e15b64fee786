"""Which labels a run asks for: check.csv's random images, which measure, and to_label.csv's, which teach."""

import os

import numpy as np
import torch

from adapt.assessment.check_sheet import sheet_content
from adapt.assessment.evidence import Evidence
from adapt.assessment.queries import most_useful
from adapt.data.decoded import file_digest
from adapt.data.domains import MOST_SKIPPED_IN_A_ROW, UNLABELLED
from adapt.images.answers import noted_digests
from adapt.nn.classifier import Outputs
from adapt.nn.passes import outputs_of
from adapt.runs.files import write_bytes, write_json
from adapt.runs.run import Run

ROWS = 100  # of each sheet
BATCH = 50  # of each kind that a person is expected to label in a round
GAP = MOST_SKIPPED_IN_A_ROW + 1  # unanswered rows, at which the random sample ends


def ask_for_labels(run: Run, evidence: Evidence) -> None:
    domain, folder = evidence.domain, run.folder
    waiting = domain.order[domain.given[domain.order] == UNLABELLED]
    answered = np.flatnonzero(domain.given != UNLABELLED)[: len(evidence.rows)]
    first = np.array(domain.ask_first, np.int64)
    reserved = reserved_rows(waiting)
    first = first[np.isin(first, waiting) & ~np.isin(first, reserved)][:ROWS]

    rows, outputs = _outputs(run, evidence, np.concatenate([waiting[:ROWS], answered, first]))
    probabilities = (outputs.logits / run.readouts[domain.name].temperature).softmax(1)
    taken = np.isin(rows, np.concatenate([answered, first]))
    candidates = np.isin(rows, waiting) & ~np.isin(rows, reserved) & ~taken
    useful = most_useful(
        outputs.features, probabilities, np.flatnonzero(candidates), np.flatnonzero(taken), ROWS - len(first)
    )
    chosen = np.concatenate([first, rows[useful]])
    chosen = np.concatenate([chosen, reserved[:ROWS][::-1][: max(0, BATCH - len(chosen))]])

    of_row = dict(zip(rows.tolist(), probabilities, strict=True))
    paths = {row: os.path.abspath(domain.images.paths[row]) for row in [*waiting[:ROWS], *chosen]}
    digests = {path: file_digest(path) for path in paths.values()}
    write_json(folder.sheet_digests, noted_digests(folder.path) | digests)  # filled-in sheets may have stayed
    for name, asked in (("check", waiting[:ROWS]), ("to_label", chosen)):
        predicted = (run.classes[int(of_row[row].argmax())] for row in asked)
        write_bytes(folder.sheet(name), sheet_content(map(paths.__getitem__, asked), predicted))


def reserved_rows(waiting: np.ndarray) -> np.ndarray:
    """The next random rows. None is chosen, since it could then pass for a part of the random sample.

    A small target cannot spare all of check.csv, and keeps the part of it that one round labels.
    """
    has_room = len(waiting) >= ROWS + GAP + BATCH
    return waiting[: ROWS + GAP if has_room else min(BATCH + GAP, len(waiting) // 2)]


def _outputs(run: Run, evidence: Evidence, wanted: np.ndarray) -> tuple[np.ndarray, Outputs]:
    """The evidence's rows and outputs, with those of the wanted rows that it lacks."""
    more, domain = np.setdiff1d(wanted, evidence.rows), evidence.domain
    if not len(more):
        return evidence.rows, evidence.target
    added = outputs_of(run.model.network, run.model.blueprint.only(domain.number), domain.images.inputs, more)
    added = added._replace(logits=added.logits + evidence.assumptions.prior_bias)
    joined = (torch.cat(pair) for pair in zip(evidence.target, added, strict=True))
    return np.concatenate([evidence.rows, more]), Outputs(*joined)
