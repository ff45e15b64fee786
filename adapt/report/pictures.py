"""The report's pictured parts. No name that a user chose is drawn in a chart: those stay text."""

import io
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.figure import Figure
from torch import Tensor

from adapt.data.domains import Domain
from adapt.evaluation.observations import Observations
from adapt.images.datasets.label_sets import label_text
from adapt.images.overlay import overlay
from adapt.labelling.active_learning import Labelled
from adapt.nn.heat_maps import heat_maps
from adapt.report.html import data_uri, thumbnail
from adapt.runs.run import Run
from adapt.tasks.scores import Scores

SOURCE_COLOUR, TARGET_COLOUR, OTHER_COLOUR = "#0072b2", "#d55e00", "#009e73"

MOST_IN_MATRIX, MOST_CELLS = 20, 80
PICTURES_IN_A_CELL = 6

MOST_TYPICAL, MOST_ERRORS = 24, 12  # each costs a forward pass
OF_A_CLASS = 2
IMAGES_TO_FIT = 2


def curves(metrics: Sequence[dict[str, Any]], chosen_step: int) -> str:
    figure = Figure((9, 3), layout="constrained")
    of_source = {name for line in metrics for name in line if name.endswith(("_accuracy", "_precision"))}
    panels = {
        "Losses": ["source_loss", "target_loss"],
        "On held-out images": [*sorted(of_source), "cluster_agreement", "target_confidence"],
    }
    for axes, (title, names) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for name, colour in zip(names, (SOURCE_COLOUR, TARGET_COLOUR, OTHER_COLOUR), strict=False):
            steps, values = ([line[key] for line in metrics if name in line] for key in ("step", name))
            style = "o-" if len(steps) < 10 else "-"
            axes.plot(steps, values, style, color=colour, label=name.replace("_", " "))
        axes.axvline(chosen_step, color="grey", linestyle=":", label="chosen model")
        axes.set(title=title, xlabel="step")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize="small")
    return _png(figure)


def feature_maps(before: tuple[Tensor, Tensor], after: tuple[Tensor, Tensor]) -> str:
    """Source and target features on their two main axes."""
    figure = Figure((9, 3.6), layout="constrained")
    panels = {"Before": before, "After": after}
    for axes, (title, (source, target)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        both = torch.cat([source, target]).nan_to_num()
        both = F.normalize(both - both.mean(0))
        points = both @ torch.linalg.svd(both, full_matrices=False).Vh[:2].T
        for name, colour, marker, part in (
            ("source", SOURCE_COLOUR, "o", points[: len(source)]),
            ("target", TARGET_COLOUR, "^", points[len(source) :]),
        ):
            across, down = part[:, 0], part[:, -1]
            axes.scatter(across, down, 14, colour, marker=marker, alpha=0.6, linewidths=0, label=name)
        axes.set(title=title, xticks=[], yticks=[])
        axes.legend(fontsize="small")
    return _png(figure)


def accuracy_by_share_answered(confidence: np.ndarray, hits: np.ndarray) -> str:
    """The surest answers are given first."""
    figure, counts = Figure((4.5, 3), layout="constrained"), np.arange(1, len(hits) + 1)
    accuracy, axes = hits[np.argsort(-confidence, kind="stable")].cumsum() / counts, figure.subplots()
    first = len(hits) // 20  # before which one error is a cliff
    axes.plot(100 * counts[first:] / len(hits), 100 * accuracy[first:], color=TARGET_COLOUR)
    axes.set(xlabel="share of the images that is answered, %", ylabel="accuracy of those, %", xlim=(0, 100))
    axes.set_ylim(min(90, 100 * accuracy[first:].min() - 2), 101)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    return _png(figure)


def _png(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return data_uri("png", buffer)


class Scored(NamedTuple):
    """Labelled images of one target, each answered by a model that has not learnt its label."""

    title: str
    domain: Domain
    rows: np.ndarray
    probabilities: np.ndarray


def shown(domain: Domain, row: int) -> dict[str, Any]:
    pixels = domain.images.pixels.take([row])[0].numpy()
    return {"picture": thumbnail(pixels), "path": domain.images.paths[row]}


def scored_part(scored: Scored, run: Run) -> dict[str, Any]:
    """Each class's scores, the confusions, and what review buys."""
    classes, confidence = run.classes, scored.probabilities.max(1)
    scores = Scores(classes, scored.domain.labels[scored.rows], scored.probabilities.argmax(1))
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


class Case(NamedTuple):
    domain: Domain
    row: int
    predicted: int
    true: str | None = None  # of an error


def reasons(
    run: Run, evidence: Observations, scored: Scored | None, source: Labelled | None
) -> list[dict[str, Any]]:
    """Heat maps, each beside the source image that is most alike. Empty if the network has no positions."""
    cases, model = _typical(evidence) + (_errors(run, scored) if scored else []), evidence.target.model
    pixels = torch.cat([case.domain.images.pixels.take([case.row]) for case in cases])
    predictor = run.predictor(evidence.target.domain.name).to(model.device)
    on_device = pixels.to(model.device)
    predicted = torch.tensor([case.predicted for case in cases], device=model.device)
    if (maps := heat_maps(predictor, on_device, on_device[:IMAGES_TO_FIT], predicted)) is None:
        return []
    return [
        shown(case.domain, case.row)
        | {
            "heat": thumbnail(overlay(picture, heat)),
            "predicted": run.classes[case.predicted],
            "true": case.true,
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
    """The surest classes that an image lacks, by its own labels."""
    by_class: dict[str, list[Case]] = {}
    task, domain, places = (
        run.model.task,
        scored.domain,
        np.flatnonzero(scored.domain.labels[scored.rows] >= 0),
    )
    probabilities, truth = torch.from_numpy(scored.probabilities[places]), domain.truth(scored.rows[places])
    given = task.decide(probabilities, run.calibrations[domain.name].thresholds)
    has, gets = (task.indicators(torch.as_tensor(each), len(run.classes)) for each in (abs(truth), given))
    certainty, wrong = (probabilities * gets * (1 - has)).max(1)
    surest = certainty.argsort(descending=True, stable=True)[: certainty.count_nonzero()].tolist()
    for row, predicted in {int(scored.rows[places[each]]): int(wrong[each]) for each in surest}.items():
        true = label_text(domain.classes, domain.labels[row])
        by_class.setdefault(true, []).append(Case(domain, row, predicted, true))
    return _in_turns(list(by_class.values()))[:MOST_ERRORS]


def _in_turns(lists: list[list[Case]]) -> list[Case]:
    return [case for turn in zip_longest(*lists) for case in turn if case]


def _nearest(run: Run, case: Case, source: Labelled) -> dict[str, Any]:
    features = case.domain.outputs(run.model, np.array([case.row])).features[0]
    row = source.rows[int((source.features @ features / source.features.norm(dim=1)).argmax())]
    return shown(source.domain, row) | {"label": label_text(source.domain.classes, source.domain.labels[row])}
