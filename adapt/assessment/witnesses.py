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
    by_centres: Tensor  # [N], the class whose source centre is nearest to the image and its neighbours
    separability: float  # the accuracy of the centres on the source itself
    opinions: list[Opinion]

    def unanimous_for(self, number: int) -> Tensor:
        """[N], true where the centres and any second backbone give this class."""
        answers = [self.by_centres, *(each.answers for each in self.opinions[:1])]
        return (torch.stack(answers) == number).all(0)


def hear_witnesses(evidence: Evidence, device: torch.device) -> Testimony:
    classes = evidence.target.logits.shape[1]
    predicted, labels = evidence.target.logits.argmax(1).to(device), evidence.source.labels.to(device)
    known, ruled_out = F.one_hot(labels, classes).float(), evidence.assumptions.ruled_out(classes).to(device)
    source, target = _aligned(evidence, known)
    centres = F.normalize(known.T @ source)

    own = evidence.target.features if evidence.inner is None else evidence.inner
    graph = NeighbourGraph(standardised(own.to(device)), NEIGHBOURS)
    # An image of a small class is asked for fewer neighbours, so that it can find them.
    fellows = (predicted.bincount()[predicted, None] - 1) // 2
    asked = torch.arange(graph.nearest.shape[1], device=device) < fellows
    differs = (predicted[graph.nearest] != predicted[:, None]) & asked
    graph.weights = F.normalize(asked.float(), p=1)
    votes = graph.diffuse(F.normalize(target) @ centres.T) + ruled_out
    return Testimony(
        predicted.cpu(),
        ruled_out[predicted].isfinite().cpu(),
        ~differs[:, :NEAREST].any(1).cpu(),
        votes.argmax(1).cpu(),
        ((source @ centres.T).argmax(1) == labels).float().mean().item(),
        evidence.opinions,
    )


def _aligned(evidence: Evidence, known: Tensor) -> tuple[Tensor, Tensor]:
    """The source's features and the target's. A run of the first release kept no inner ones."""
    sample, device = evidence.source, known.device
    if sample.inner is None or evidence.inner is None:
        return on_source_scale(sample.features.to(device), known, evidence.target.features.to(device))
    source, target = on_source_scale(sample.inner.to(device).float(), known, evidence.inner.to(device))
    # The network aligns the domains by channel, and these features tell the places in a map apart too.
    return source, target if evidence.assumptions.is_narrow else standardised(target)
