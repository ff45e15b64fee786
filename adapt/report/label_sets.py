"""The report's parts for a model that gives several labels an image."""

from typing import Any

import numpy as np

from adapt.evaluation.observations import Observations
from adapt.report.pictures import PICTURES_IN_A_CELL, Scored, shown
from adapt.runs.run import Run
from adapt.tasks.precision import SetScores

MOST_CLASSES_PICTURED = 20


def scored_sets(scored: Scored, run: Run) -> dict[str, Any]:
    """Each class's scores, the weakest first, with its surest errors of both kinds."""
    thresholds = np.asarray(run.calibrations[scored.domain.name].thresholds)
    truth, probabilities = scored.domain.truth(scored.rows), scored.probabilities
    scores = SetScores(run.classes, truth, probabilities, given := probabilities >= thresholds)
    figures = {key: getattr(scores, key) for key in ("images", "average_precision", "recall", "precision")}
    order = np.argsort([figures["average_precision"].get(name, 2) for name in run.classes], kind="stable")

    def errors(number: int, has_it: bool) -> dict[str, Any]:
        places = np.flatnonzero((truth[:, number] == has_it) & (given[:, number] != has_it))
        ranked = places[np.argsort(probabilities[places, number])][:: 1 if has_it else -1]
        rows = [*dict.fromkeys(scored.rows[ranked])][:PICTURES_IN_A_CELL]
        return {
            "name": run.classes[number],
            "kind": "missed" if has_it else "given wrongly",
            "count": len(places),
            "images": [shown(scored.domain, row) for row in rows],
        }

    return {
        "title": scored.title,
        "table": [
            {"name": run.classes[number], "threshold": thresholds[number]}
            | {key: own.get(run.classes[number]) for key, own in figures.items()}
            for number in order
        ],
        "errors": [
            errors(number, has_it) for number in order[:MOST_CLASSES_PICTURED] for has_it in (True, False)
        ],
    }


def places_by_class(run: Run, evidence: Observations) -> list[list[int]]:
    """For each class, the places in the target's sample that get it, the surest first."""
    calibration = run.calibrations[evidence.target.domain.name]
    probabilities = run.model.task.probabilities(evidence.target.outputs.logits, calibration.temperature)
    counts = run.model.task.decide(probabilities, calibration.thresholds).sum(0)
    return [
        own.argsort(descending=True)[:count].tolist()
        for own, count in zip(probabilities.T, counts, strict=True)
    ]
