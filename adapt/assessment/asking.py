"""Which labels a run asks for: check.csv's random images, which measure, and to_label.csv's, which teach."""

import os
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from adapt.assessment.check_sheet import sheet_content
from adapt.assessment.evidence import Evidence
from adapt.assessment.label_page import Question, render_label_page
from adapt.assessment.label_page.pictures import Examples, pictures_of
from adapt.assessment.queries import most_useful
from adapt.console import say
from adapt.data.decoded import file_digest
from adapt.data.domains import MOST_SKIPPED_IN_A_ROW, UNLABELLED
from adapt.datasets.answers import noted_digests
from adapt.nn.classifier import Outputs
from adapt.nn.passes import outputs_of
from adapt.runs.files import write_bytes, write_json
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run

ROWS = 100  # of each sheet
BATCH = 50  # of each kind that a person is expected to label in a round
MOST_ASKED_FIRST = 25  # before the page's random images
GAP = MOST_SKIPPED_IN_A_ROW + 1  # unanswered rows, at which the random sample ends


@dataclass
class NextRound:
    """What a person needs to label, and to go on from there."""

    command: str = ""
    examples: Examples = field(default_factory=dict)


def ask_for_labels(run: Run, evidence: Evidence, next_round: NextRound) -> None:
    """Write the two sheets and the page."""
    domain, folder = evidence.domain, run.folder
    waiting = domain.order[domain.given[domain.order] == UNLABELLED]
    chosen, probabilities = _choose(run, evidence, waiting)
    paths = {row: os.path.abspath(domain.images.paths[row]) for row in [*waiting[:ROWS], *chosen]}
    digests = {path: file_digest(path) for path in paths.values()}
    write_json(folder.sheet_digests, noted_digests(folder.path) | digests)  # filled-in sheets may have stayed
    for name, rows in (("check", waiting[:ROWS]), ("to_label", chosen)):
        predicted = (run.classes[int(probabilities[row].argmax())] for row in rows)
        write_bytes(folder.sheet(name), sheet_content(map(paths.__getitem__, rows), predicted))

    random = waiting[:BATCH]
    others = chosen[~np.isin(chosen, random)][:BATCH]
    is_first = np.isin(others, domain.ask_first[:MOST_ASKED_FIRST])
    rows = np.concatenate([others[is_first], random, others[~is_first]])
    questions = [
        Question(paths[row], digests[paths[row]], picture, probabilities[row], row in random)
        for row, picture in zip(rows, pictures_of(domain, rows, run.record.blueprint), strict=True)
    ]
    words = {"target": domain.name, "file": folder.sheet("labels").name, "folder": str(folder.path)}
    page = render_label_page(
        questions, run.classes, next_round.examples, words | {"command": next_round.command}
    )
    write_bytes(folder.label_page, page)
    write_json(folder.examples, next_round.examples)  # for a retargeted run, which has no source images


def tell_next_round(folder: RunFolder, next_round: NextRound) -> None:
    say(f"Label     open {folder.label_page}, and save its answers as {folder.sheet('labels')}")
    say(f"Next      {next_round.command}")


def _choose(run: Run, evidence: Evidence, waiting: np.ndarray) -> tuple[np.ndarray, dict[int, Tensor]]:
    """The rows of to_label.csv, and the probabilities of at least the rows of both sheets."""
    domain, reserved = evidence.domain, reserved_rows(waiting)
    answered = np.flatnonzero(domain.given != UNLABELLED)[: len(evidence.rows)]
    free, first = np.setdiff1d(waiting, reserved), np.array(domain.ask_first, np.int64)
    first = first[np.isin(first, free)][:ROWS]
    rows, outputs = outputs_including(run, evidence, np.concatenate([waiting[:ROWS], answered, first]))
    probabilities = (outputs.logits / run.readouts[domain.name].temperature).softmax(1)
    taken = np.isin(rows, np.concatenate([answered, first]))
    candidates = np.flatnonzero(np.isin(rows, free) & ~taken)
    features = outputs.features.to(next(run.model.network.parameters()).device)
    useful = most_useful(features, probabilities, candidates, np.flatnonzero(taken), ROWS - len(first))
    chosen = np.concatenate([first, rows[useful]])
    spare = reserved[:ROWS][::-1][: max(0, BATCH - len(chosen))]
    return np.concatenate([chosen, spare]), dict(zip(rows.tolist(), probabilities, strict=True))


def reserved_rows(waiting: np.ndarray) -> np.ndarray:
    """The next random rows. None is chosen, since it could then pass for a part of the random sample.

    A small target cannot spare all of check.csv, and keeps the part of it that one round labels.
    """
    has_room = len(waiting) >= ROWS + GAP + BATCH
    return waiting[: ROWS + GAP if has_room else min(BATCH + GAP, len(waiting) // 2)]


def outputs_including(run: Run, evidence: Evidence, wanted: np.ndarray) -> tuple[np.ndarray, Outputs]:
    """The evidence's rows and outputs, with those of the wanted rows that it lacks."""
    more, domain = np.setdiff1d(wanted, evidence.rows), evidence.domain
    if not len(more):
        return evidence.rows, evidence.target
    added = outputs_of(run.model.network, run.model.blueprint.only(domain.number), domain.images.inputs, more)
    added = added._replace(logits=added.logits + evidence.assumptions.prior_bias)
    joined = (torch.cat(pair) for pair in zip(evidence.target, added, strict=True))
    return np.concatenate([evidence.rows, more]), Outputs(*joined)
