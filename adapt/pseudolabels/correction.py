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
from adapt.pseudolabels.propagation import propagate_given
from adapt.pseudolabels.scaling import standardised

NEIGHBOURS = 4
NOISE = 0.2
SAME_PRIOR, SAME_CLUSTER = 0.2, 0.6  # what all images share in the kernel, and those of one pseudo-label
FIRST_WEIGHT, OTHER_WEIGHT, BLEND_PRECISION = 0.4, 0.1, 2.0  # the blend before any label, and how firmly
LEAST_WEIGHT = 0.25  # of those


class Correction:
    def __init__(
        self, views: Sequence[Tensor], answers: Sequence[Tensor], present: Sequence[int], gap: float
    ) -> None:
        """`views` are features [N, D], and `answers` probabilities [N, classes], the likeliest first."""
        centred = [standardised(view) for view in views]
        white = [whitened(narrowed(view), view.shape[1]) for view in centred]
        self.whitened = torch.cat([each / (each.norm() + 1e-12) for each in white], 1)
        self.graph, self.gap = NeighbourGraph(self.whitened, NEIGHBOURS), gap
        self.directions = F.normalize(torch.cat([F.normalize(view) for view in centred], 1))
        self.classes, self.present = answers[0].shape[1], torch.tensor(present, device=views[0].device)
        self.answers = F.normalize(torch.stack(list(answers), 2)[:, self.present] + 1e-12, p=1)

    def __call__(self, given: Tensor) -> Tensor:
        """Soft pseudo-labels [N, classes]. `given` [N] is negative where an image has no label."""
        rows = (given >= 0).nonzero()[:, 0]
        known = (given[rows, None] == self.present).float()
        found = propagate_given(self._regress(rows, known), self.whitened, self.graph, self.gap, rows, known)
        return found.new_zeros(len(found), self.classes).index_copy(1, self.present, found)

    def _regress(self, rows: Tensor, known: Tensor) -> Tensor:
        classes, count = self.answers.shape[1:]
        answers, wanted, kernel = self.answers - 1 / classes, known - 1 / classes, self._kernel(rows)
        inverse = torch.linalg.inv(kernel[rows] + NOISE * torch.eye(len(rows), device=rows.device))
        weighed = torch.einsum("ij,jca->ica", inverse, answers[rows]).flatten(0, 1).T
        firmness = BLEND_PRECISION / classes * torch.eye(count, device=rows.device)
        expected = known.new_tensor([FIRST_WEIGHT, *[OTHER_WEIGHT] * (count - 1)])
        weights = torch.linalg.solve(
            weighed @ answers[rows].flatten(0, 1) + firmness, weighed @ wanted.flatten() + firmness @ expected
        )
        # Chosen images are those that the answers get wrong, which says little against all the others.
        blend = answers @ weights.maximum(LEAST_WEIGHT * expected)
        return blend + kernel @ (inverse @ (wanted - blend[rows]))

    def _kernel(self, rows: Tensor) -> Tensor:
        coarse, fine, clusters = (
            each @ each[rows].T
            for each in (self.directions, F.normalize(self.whitened), self.answers[:, :, 0])
        )
        return 2 * (coarse - 1).exp() + fine + SAME_CLUSTER * clusters + SAME_PRIOR
