"""What simple models say of each prediction, in features that training has shaped little or not at all.

A model that has trained on its own guesses is sure of them, right or wrong. Only one that errs differently
can tell (Jiang et al., ICLR 2022).
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.assessment.evidence import Evidence, Opinion
from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.scaling import on_source_scale, standardised

NEIGHBOURS, NEAREST = 5, 3


@dataclass(frozen=True)
class Testimony:
    """On the sampled target images, on the CPU."""

    predicted: Tensor  # [N], by the model itself
    possible: Tensor  # [N], false where the user has ruled that class out
    coherent: Tensor  # [N], true where its nearest target images all have the same prediction
    clustered: Tensor  # [N], the same in the last features, where a trained network has drawn them together
    by_centres: Tensor  # [N], the class whose source centre is nearest to the image and its neighbours
    separability: float  # the accuracy of the centres on the source itself
    opinions: list[Opinion]

    def unanimous_for(self, number: int) -> Tensor:
        """[N], true where the centres and any second backbone give this class."""
        second = self.opinions[0].answers if self.opinions else self.by_centres
        return (self.by_centres == number) & ((second == number) | (second < 0))


def hear_witnesses(evidence: Evidence, device: torch.device) -> Testimony:
    classes = evidence.target.logits.shape[1]
    predicted, labels = evidence.target.logits.argmax(1).to(device), evidence.source.labels.to(device)
    known, ruled_out = F.one_hot(labels, classes).float(), evidence.assumptions.ruled_out(classes).to(device)
    source, target = _aligned(evidence, known)
    centres = F.normalize(known.T @ source)

    # An image of a small class is asked for fewer neighbours, so that it can find them.
    fellows = (predicted.bincount()[predicted] - 1) // 2
    graph = last = _graph(evidence.target.features.to(device), fellows)
    if evidence.inner is not None:
        graph = _graph(evidence.inner.to(device), fellows)
    by_centres = (graph.diffuse(F.normalize(target) @ centres.T) + ruled_out).argmax(1)

    def coherent(links: NeighbourGraph) -> Tensor:
        differs = (predicted[links.nearest] != predicted[:, None]) & (links.weights > 0)
        # Where it is about alone in its class, only the source can speak for it.
        return torch.where(fellows > 0, ~differs[:, :NEAREST].any(1), by_centres == predicted).cpu()

    return Testimony(
        predicted.cpu(),
        ruled_out[predicted].isfinite().cpu(),
        coherent(graph),
        coherent(last),
        by_centres.cpu(),
        ((source @ centres.T).argmax(1) == labels).float().mean().item(),
        evidence.opinions,
    )


def _graph(features: Tensor, most: Tensor) -> NeighbourGraph:
    """Each image has `most` [N] links at most, and they count alike."""
    graph = NeighbourGraph(standardised(features), NEIGHBOURS)
    asked = torch.arange(graph.nearest.shape[1], device=features.device) < most[:, None]
    graph.weights = F.normalize(asked.float(), p=1)
    return graph


def _aligned(evidence: Evidence, known: Tensor) -> tuple[Tensor, Tensor]:
    """The source's features and the target's. A run of the first release kept no inner ones."""
    sample, device = evidence.source, known.device
    if sample.inner is None or evidence.inner is None:
        return on_source_scale(sample.features.to(device), known, evidence.target.features.to(device))
    source, target = on_source_scale(sample.inner.to(device).float(), known, evidence.inner.to(device))
    # The network aligns the domains by channel, and these features tell the places in a map apart too.
    return source, target if evidence.assumptions.is_narrow else standardised(target)
