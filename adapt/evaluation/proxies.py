"""Proxy metrics: how far simpler models agree with the predictions. None needs a target label.

A model that has trained on its own guesses is sure of them, right or wrong. Only one that errs differently
can tell (Jiang et al., ICLR 2022).
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.evaluation.observations import Observations
from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.linear import on_source_scale, standardised

NEIGHBOURS = 3


def proxy_metrics(evidence: Observations) -> dict[str, float]:
    """Shares from 0 to 1, under their names in summary.json. docs/reference.md defines each."""
    source, target, graph = _likeness_to_centroids(evidence)
    predicted = evidence.target.outputs.likeliest.to(target.device)
    allowed = torch.tensor(evidence.target.assumptions.target_classes or range(target.shape[1])).to(
        target.device
    )
    with_centroids = allowed[graph.diffuse(target)[:, allowed].argmax(1)] == predicted
    with_neighbours = (predicted[graph.nearest] == predicted[:, None]).all(1)
    marks = {
        "possible": torch.isin(predicted, allowed),
        "coherent": with_neighbours,
        "supported": with_centroids,
        "vouched": with_centroids & with_neighbours,
        "separability": source.argmax(1).cpu() == evidence.source.labels,
    }
    if evidence.auxiliary is not None:
        shown = slice(len(evidence.auxiliary))
        marks["second_opinion"] = evidence.auxiliary == predicted[shown].cpu()
        marks["consensus"] = torch.cat([marks["second_opinion"], with_centroids[shown].cpu()])
    return {name: own.float().mean().item() for name, own in marks.items()}


def least_like_the_source(evidence: Observations) -> Tensor:
    """Places in the target's sample. Those that, with their neighbours, resemble no class come first."""
    _, target, graph = _likeness_to_centroids(evidence)
    return graph.diffuse(target).amax(1).argsort().cpu()


def _likeness_to_centroids(evidence: Observations) -> tuple[Tensor, Tensor, NeighbourGraph]:
    """The cosines [N, classes] of the source's and the target's images, and the target's neighbours."""
    model = evidence.target.model
    known = model.task.indicators(evidence.source.labels, len(model.config.classes)).to(model.algebra_device)
    own = evidence.target.outputs.features.to(model.algebra_device)
    source, target = on_source_scale(evidence.source.features.to(model.algebra_device), known, own)
    centroids = F.normalize(known.T @ source).T
    return (
        F.normalize(source) @ centroids,
        F.normalize(target) @ centroids,
        NeighbourGraph(standardised(own), NEIGHBOURS),
    )
