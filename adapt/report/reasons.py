"""The report's heat maps, each beside the source image that the model finds most alike."""

from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from adapt.data.domains import Domain
from adapt.evaluation.observations import Observations
from adapt.images.overlay import overlay
from adapt.labelling.suspects import Labelled
from adapt.nn.heat_maps import heat_maps
from adapt.report.html import thumbnail
from adapt.report.scored import Scored, shown
from adapt.runs.run import Run

MOST_TYPICAL, MOST_ERRORS = 24, 12  # each costs a forward pass
OF_A_CLASS = 2
IMAGES_TO_FIT = 2


class Case(NamedTuple):
    domain: Domain
    row: int
    predicted: int
    true: int | None = None  # of an error


def reasons(
    run: Run, evidence: Observations, scored: Scored | None, source: Labelled | None
) -> list[dict[str, Any]]:
    """Empty if the network has no positions that can be told."""
    cases, model = _typical(evidence) + (_errors(run, scored) if scored else []), evidence.target.model
    pixels = torch.cat([case.domain.images.pixels.take([case.row]) for case in cases])
    predictor, on_device = (
        run.predictor(evidence.target.domain.name).to(model.device),
        pixels.to(model.device),
    )
    predicted = torch.tensor([case.predicted for case in cases], device=model.device)
    if (maps := heat_maps(predictor, on_device, on_device[:IMAGES_TO_FIT], predicted)) is None:
        return []
    return [
        shown(case.domain, case.row)
        | {
            "heat": thumbnail(overlay(picture, heat)),
            "predicted": run.classes[case.predicted],
            "true": None if case.true is None else run.classes[case.true],
            "nearest": _nearest(run, case, source) if source else None,
        }
        for case, picture, heat in zip(cases, pixels.numpy(), maps.cpu().numpy(), strict=True)
    ]


def _typical(evidence: Observations) -> list[Case]:
    """Those nearest to the centre of their predicted class. The classes take turns."""
    target, by_class = evidence.target, []
    features, predicted = F.normalize(target.outputs.features), target.outputs.likeliest
    for label in predicted.bincount().argsort(descending=True, stable=True)[:MOST_TYPICAL].tolist():
        own = (predicted == label).nonzero()[:, 0]
        central = own[(features[own] @ features[own].sum(0)).argsort(descending=True)[:OF_A_CLASS]]
        by_class.append([Case(target.domain, int(target.rows[place]), label) for place in central.tolist()])
    return sorted(_in_turns(by_class)[:MOST_TYPICAL], key=lambda case: case.predicted)


def _errors(run: Run, scored: Scored) -> list[Case]:
    """The surest ones of each class."""
    by_class: dict[int, list[Case]] = {}
    surest = np.argsort(-scored.probabilities.max(1))
    decided = run.model.task.decide(scored.probabilities[surest])
    for row, predicted in dict(zip(scored.rows[surest].tolist(), decided.tolist(), strict=True)).items():
        if 0 <= (true := int(scored.domain.labels[row])) != predicted:
            by_class.setdefault(true, []).append(Case(scored.domain, row, predicted, true))
    return _in_turns(list(by_class.values()))[:MOST_ERRORS]


def _in_turns(lists: list[list[Case]]) -> list[Case]:
    return [case for turn in zip_longest(*lists) for case in turn if case]


def _nearest(run: Run, case: Case, source: Labelled) -> dict[str, Any]:
    features = case.domain.outputs(run.model, np.array([case.row])).features[0]
    row = source.rows[int((source.features @ features / source.features.norm(dim=1)).argmax())]
    return shown(source.domain, row) | {"label": run.classes[source.domain.labels[row]]}
