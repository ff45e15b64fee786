"""The report's part on labelled target images: each class's scores, the confusions, and what review buys."""

from typing import Any, NamedTuple

import numpy as np

from adapt.data.domains import Domain
from adapt.report.html import thumbnail
from adapt.report.pictures import accuracy_by_share_answered
from adapt.runs.run import Run

MOST_IN_MATRIX, MOST_CELLS = 20, 80
PICTURES_IN_A_CELL = 6


class Scored(NamedTuple):
    """Labelled images of one target, each answered by a model that has not learnt its label."""

    title: str
    domain: Domain
    rows: np.ndarray
    probabilities: np.ndarray


def shown(domain: Domain, row: int) -> dict[str, Any]:
    return {
        "picture": thumbnail(domain.images.pixels.take([row])[0].numpy()),
        "path": domain.images.paths[row],
    }


def scored_part(scored: Scored, run: Run) -> dict[str, Any]:
    classes, confidence = run.classes, scored.probabilities.max(1)
    scores = run.model.task.scores(classes, scored.domain.labels[scored.rows], scored.probabilities)
    recall, precision, matrix = scores.recall, scores.precision, scores.confusion
    table = [
        {"name": name, "images": count, "recall": recall.get(name), "precision": precision.get(name)}
        for name, count in zip(classes, matrix.sum(1).tolist(), strict=True)
        if name in recall or name in precision
    ]

    def cell(true: int, predicted: int) -> dict[str, Any]:
        places = np.flatnonzero((scores.labels == true) & (scores.predicted == predicted))
        surest = [*dict.fromkeys(scored.rows[places[np.argsort(-confidence[places])]])][:PICTURES_IN_A_CELL]
        names = {"true": classes[true], "predicted": classes[predicted]}
        return names | {"count": len(places), "images": [shown(scored.domain, row) for row in surest]}

    has_matrix = len(classes) <= MOST_IN_MATRIX
    filled = [(int(row), int(column)) for row, column in np.argwhere(matrix) if has_matrix or row != column]
    largest = sorted(filled, key=lambda pair: -matrix[pair])[: None if has_matrix else MOST_CELLS]
    return {
        "title": scored.title,
        "images": len(scored.rows),
        "table": sorted(table, key=lambda row: 2 if row["recall"] is None else row["recall"]),  # type: ignore[arg-type, return-value]
        "matrix": matrix.tolist() if has_matrix else None,
        "cells": {pair: cell(*pair) for pair in largest},
        "review": accuracy_by_share_answered(confidence, scores.hits),
    }
