"""Correct pseudo-labels by a few given labels, so that one of them can put a whole cluster right."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels.linear import scaled, side_by_side, standardised
from adapt.pseudolabels.probe import Probe, representative
from adapt.pseudolabels.propagation import (
    ITERATIONS,
    SHARPNESS,
    NeighbourGraph,
    clamped,
    propagate_with_prior,
)

NOISE = 0.2
LEAST_WEIGHT = 0.25  # of an answer in the blend, as a share of its weight before any label

LABELS_FOR_A_PROBE, FOLDS = 30, 3  # with fewer, it neglects the classes that they happen to miss
PROPAGATION_WEIGHTS, PROBE_WEIGHTS = (0, 0.1, 0.2, 0.35, 0.5, 0.75, 1), (0, 0.25, 0.5, 1, 1.5, 2)
FLOOR = 0.01  # of a propagated probability, so that a probe that is sure can overrule it
MOST_SURPRISE = 6.0  # in nats, so that a wrong label does not decide the weights


class Correction:
    """A Gaussian process regresses the labels (Rasmussen and Williams, 2006), and they are propagated.

    Its mean is a blend of the answers that were found without labels, and the labels weigh those too: so they
    decide between domain shift and label shift. Its noise lets the neighbours outvote a wrong label.
    The labels also decide how much that counts beside a probe (stacking: Wolpert, 1992).
    """

    def __init__(
        self,
        views: Sequence[Tensor],
        answers: Sequence[Tensor],
        present: Sequence[int],
        gap: float,
        new: Sequence[int] = (),
        probe: Probe | None = None,
    ) -> None:
        """`views` are features [N, D], and `answers` probabilities [N, classes], the likeliest first.

        The `new` classes have no source images, so the answers know nothing of them.
        """
        self.whitened = side_by_side(views)
        self.graph, self.gap, self.probe = NeighbourGraph(self.whitened), gap, probe
        self.directions = F.normalize(torch.cat([F.normalize(standardised(view)) for view in views], 1))
        self.classes, self.present = answers[0].shape[1], torch.tensor(present, device=views[0].device)
        self.is_new = torch.tensor([each in new for each in present], device=self.present.device)
        stacked = torch.stack(list(answers), 2)[:, self.present] * ~self.is_new[:, None]
        self.answers = F.normalize(stacked + 1e-12, p=1)

    def __call__(self, given: Tensor) -> Tensor:
        """Soft pseudo-labels [N, classes]. `given` [N] is negative where an image has no label."""
        found = self._propagated(given)
        sample = representative(given, self._of_all_classes(found))
        if self.probe and (sample >= 0).sum() >= LABELS_FOR_A_PROBE:
            found = (self._experts(found, sample) @ self._weights(given, sample)).softmax(1)
        return self._of_all_classes(clamped(found, (given[:, None] == self.present).float()))

    def _of_all_classes(self, found: Tensor) -> Tensor:
        return found.new_zeros(len(found), self.classes).index_copy(1, self.present, found)

    def _propagated(self, given: Tensor) -> Tensor:
        rows, known = (given >= 0).nonzero()[:, 0], (given[:, None] == self.present).float()
        votes = self._regress(self._with_new_classes(known), rows, known[rows])
        return propagate_with_prior(votes, self.whitened, self.graph, self.gap, known)

    def _experts(self, propagated: Tensor, sample: Tensor) -> Tensor:
        """The logits of the propagation and of the probe, [N, present classes, 2]."""
        assert self.probe
        probed = self.probe(sample, self.classes)[:, self.present]
        return torch.stack([(propagated + FLOOR).log(), probed], 2)

    def _weights(self, given: Tensor, sample: Tensor) -> Tensor:
        """The mean of all pairs of weights, each by the likelihood of labels that the experts lacked."""

        def lacking(rows: Tensor) -> Tensor:
            propagated = self._propagated(given.index_fill(0, rows, -1))
            return self._experts(propagated, sample.index_fill(0, rows, -1))[rows]

        folds = [(sample >= 0).nonzero()[fold::FOLDS, 0] for fold in range(FOLDS)]
        held_out = torch.cat(list(map(lacking, folds)))
        known = given[torch.cat(folds), None, None] == self.present[:, None]
        pairs = torch.cartesian_prod(*map(held_out.new_tensor, (PROPAGATION_WEIGHTS, PROBE_WEIGHTS)))
        likelihoods = ((held_out @ pairs.T).log_softmax(1) * known).sum(1).clamp_min(-MOST_SURPRISE)
        return likelihoods.sum(0).softmax(0) @ pairs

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
