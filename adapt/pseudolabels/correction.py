"""Correct pseudo-labels by a few given labels, so that one of them can put a whole cluster right.

A Gaussian process regresses the labels (Rasmussen and Williams, 2006, section 2.7). Its mean is a blend of
the answers that were found without labels, and the labels weigh those too: so they decide between domain
shift and label shift. Its noise lets the neighbours outvote a wrong label.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.graph import NeighbourGraph
from adapt.pseudolabels.linear import narrowed, whitened
from adapt.pseudolabels.propagation import propagate_with_prior
from adapt.pseudolabels.scaling import standardised

NOISE = 0.2
LEAST_WEIGHT = 0.25  # of an answer in the blend, as a share of its weight before any label


class Correction:
    def __init__(
        self, views: Sequence[Tensor], answers: Sequence[Tensor], present: Sequence[int], gap: float
    ) -> None:
        """`views` are features [N, D], and `answers` probabilities [N, classes], the likeliest first."""
        centred = [standardised(view) for view in views]
        white = [whitened(narrowed(view), view.shape[1]) for view in centred]
        self.whitened = torch.cat([each / (each.norm() + 1e-12) for each in white], 1)
        self.graph, self.gap = NeighbourGraph(self.whitened), gap
        self.directions = F.normalize(torch.cat([F.normalize(view) for view in centred], 1))
        self.classes, self.present = answers[0].shape[1], torch.tensor(present, device=views[0].device)
        self.answers = F.normalize(torch.stack(list(answers), 2)[:, self.present] + 1e-12, p=1)

    def __call__(self, given: Tensor) -> Tensor:
        """Soft pseudo-labels [N, classes]. `given` [N] is negative where an image has no label."""
        rows, known = (given >= 0).nonzero()[:, 0], (given[:, None] == self.present).float()
        votes = self._regress(rows, known[rows])
        found = propagate_with_prior(votes, self.whitened, self.graph, self.gap, known)
        return found.new_zeros(len(found), self.classes).index_copy(1, self.present, found)

    def _regress(self, rows: Tensor, known: Tensor) -> Tensor:
        classes, count = self.answers.shape[1:]
        answers, wanted, kernel = self.answers - 1 / classes, known - 1 / classes, self._kernel(rows)
        inverse = torch.linalg.inv(kernel[rows] + NOISE * torch.eye(len(rows), device=rows.device))
        weighed = torch.einsum("ij,jca->ica", inverse, answers[rows]).flatten(0, 1).T
        firmness = torch.eye(count, device=rows.device) / classes
        expected = known.new_full((count,), 1 / count)
        weights = torch.linalg.solve(
            weighed @ answers[rows].flatten(0, 1) + firmness, weighed @ wanted.flatten() + firmness @ expected
        )
        # Chosen images are those that the answers get wrong, which says little against all the others.
        blend = answers @ weights.maximum(LEAST_WEIGHT * expected)
        return blend + kernel @ (inverse @ (wanted - blend[rows]))

    def _kernel(self, rows: Tensor) -> Tensor:
        """[N, rows]. It joins images that look alike, or that have the same pseudo-label."""
        coarse, fine, clusters = (
            each @ each[rows].T
            for each in (self.directions, F.normalize(self.whitened), self.answers[:, :, 0])
        )
        return (coarse - 1).exp() + fine + clusters
