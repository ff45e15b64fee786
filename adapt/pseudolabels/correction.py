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
from adapt.pseudolabels.linear import narrowed, scaled, standardised, whitened
from adapt.pseudolabels.propagation import ITERATIONS, SHARPNESS, clamped, propagate_with_prior

NOISE = 0.2
LEAST_WEIGHT = 0.25  # of an answer in the blend, as a share of its weight before any label


class Correction:
    def __init__(
        self,
        views: Sequence[Tensor],
        answers: Sequence[Tensor],
        present: Sequence[int],
        gap: float,
        new: Sequence[int] = (),
    ) -> None:
        """`views` are features [N, D], and `answers` probabilities [N, classes], the likeliest first.

        The `new` classes have no source images, so the answers know nothing of them.
        """
        centred = [standardised(view) for view in views]
        white = [whitened(narrowed(view), view.shape[1]) for view in centred]
        self.whitened = torch.cat([each / (each.norm() + 1e-12) for each in white], 1)
        self.graph, self.gap = NeighbourGraph(self.whitened), gap
        self.directions = F.normalize(torch.cat([F.normalize(view) for view in centred], 1))
        self.classes, self.present = answers[0].shape[1], torch.tensor(present, device=views[0].device)
        self.is_new = torch.tensor([each in new for each in present], device=self.present.device)
        stacked = torch.stack(list(answers), 2)[:, self.present] * ~self.is_new[:, None]
        self.answers = F.normalize(stacked + 1e-12, p=1)

    def __call__(self, given: Tensor) -> Tensor:
        """Soft pseudo-labels [N, classes]. `given` [N] is negative where an image has no label."""
        rows, known = (given >= 0).nonzero()[:, 0], (given[:, None] == self.present).float()
        votes = self._regress(self._with_new_classes(known), rows, known[rows])
        found = propagate_with_prior(votes, self.whitened, self.graph, self.gap, known)
        return found.new_zeros(len(found), self.classes).index_copy(1, self.present, found)

    def _with_new_classes(self, known: Tensor) -> Tensor:
        """Each grows from its labelled images, as far as its centre is the nearest.

        Left to the regression, labels that all contradict the answers would claim the whole target.
        """
        if not (is_new := self.is_new & known.any(0)).any():
            return self.answers
        first, directions = self.answers[:, :, 0], F.normalize(self.whitened)
        soft = clamped(first, known)
        for _ in range(ITERATIONS):
            nearest = (SHARPNESS * scaled(directions @ F.normalize(soft.T @ self.whitened).T)).softmax(1)
            claimed = clamped(self.graph.propagate(clamped(nearest, known), 1.0), known) * is_new
            soft = claimed + (rest := 1 - claimed.sum(1, keepdim=True)) * first
        return claimed[:, :, None] + rest[:, :, None] * self.answers

    def _regress(self, probabilities: Tensor, rows: Tensor, known: Tensor) -> Tensor:
        classes, count = probabilities.shape[1:]
        answers, wanted = probabilities - 1 / classes, known - 1 / classes
        kernel = self._kernel(rows, probabilities[:, :, 0])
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

    def _kernel(self, rows: Tensor, pseudo_labels: Tensor) -> Tensor:
        """[N, rows]. It joins images that look alike, or that have the same pseudo-label."""
        coarse, fine, clusters = (
            each @ each[rows].T for each in (self.directions, F.normalize(self.whitened), pseudo_labels)
        )
        return (coarse - 1).exp() + fine + clusters
