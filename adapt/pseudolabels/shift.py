"""How a target differs from its source: in its mix of classes, in its look, and by classes of its own.

Domain shift or label shift? Either can explain why a target's mean lies away from the source's.
If the domain has shifted, centring the target on itself undoes that. If the target only holds few of the
classes, the same step spreads them over all the names. A logistic regression tells which it is, and
benchmarks/shift_type.py fits its weights.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.pseudolabels import linear
from adapt.pseudolabels.fitted import FITTED
from adapt.pseudolabels.propagation import SHARPNESS, NeighbourGraph

MINGLED = 0.4  # within one domain, half of the images are nearest to the other sample
MOST_COMPARED = 1024

DISCRIMINANT_SHRINKAGE = 5.0
SECOND_BACKBONE = 0.5  # its weight, against the first one's

MOST_RISK = 0.11  # the share of answers that the other type of shift would change, times its probability


def domain_gap(source: Tensor, target: Tensor) -> float:
    """1 where the domains lie apart, and 0 where they mingle: there the source is the better guide."""
    count, random = min(len(source), len(target), MOST_COMPARED), torch.Generator().manual_seed(0)
    source, target = (
        F.normalize(linear.standardised(x)[torch.randperm(len(x), generator=random)[:count].to(x.device)])
        for x in (source, target)
    )
    nearer_the_source = (target @ source.T).amax(1) > (target @ target.T).fill_diagonal_(-1).amax(1)
    return max(0.0, 1 - nearer_the_source.float().mean().item() / MINGLED)


def find_unknown(features: Tensor, known: Tensor, unknown: Tensor, share: float) -> Tensor:
    """From masks [N] of the labelled images: the `unknown` ones and those most like them, up to `share`."""
    if not unknown.any():
        return unknown
    # If no image was given a class, all the others serve as the known ones.
    features, rows = linear.standardised(features), known | unknown | ~known.any()
    likeness = features @ linear.ridge(features[rows], F.one_hot(unknown[rows].long(), 2).float(), 1.0)[:, 1]
    likeness = likeness.masked_fill(known, -torch.inf).masked_fill(unknown, torch.inf)
    ranks = likeness.argsort(descending=True).argsort()
    return (ranks < round(share * len(features))) & ~known | unknown


@dataclass(frozen=True)
class FrozenTarget:
    """A target beside its source in a frozen backbone's feature space, with no statistics per domain."""

    features: Tensor  # [N, D], on the source's scale, and from the mean of its class centres
    source_centres: Tensor  # [classes, D]
    unadapted: Tensor  # [N, classes], the scores of the source's classifier
    votes: Tensor  # [N, classes], of all that is known from the source, with the target centred on itself
    whitened: Tensor
    graph: NeighbourGraph

    @classmethod
    def seen_from(cls, source: Tensor, known: Tensor, target: Tensor) -> Self:
        """`known` is the source's labels, one-hot."""
        members = F.normalize(known, p=1, dim=0)
        source, target = linear.on_source_scale(source, known, target)
        white = linear.whitened(linear.narrowed(target - target.mean(0)), target.shape[1])
        # The ridge tells look-alikes apart by fine detail, and the discriminant survives a larger shift.
        by_ridge = target @ linear.ridge(source, known)
        by_discriminant = target @ linear.discriminant(source, known, DISCRIMINANT_SHRINKAGE)
        votes = linear.relative(linear.relative(by_ridge) + linear.relative(by_discriminant))
        return cls(target, members.T @ source, by_ridge, votes, white, NeighbourGraph(white))

    @property
    def answers(self) -> Tensor:
        """The unadapted ones, one-hot."""
        return F.one_hot(self.unadapted.argmax(1), self.unadapted.shape[1]).float()

    @property
    def soft_answers(self) -> Tensor:
        """The unadapted ones, as probabilities."""
        return (SHARPNESS * linear.scaled(self.unadapted - self.unadapted.mean(1, keepdim=True))).softmax(1)

    def with_second_backbone(self, other: Self) -> Self:
        """Another backbone errs differently, so it votes, and shares in the choice of neighbours."""
        own, second = (each.whitened / (each.whitened.norm() + 1e-12) for each in (self, other))
        white = torch.cat([own, SECOND_BACKBONE**0.5 * second], 1)
        votes = self.votes + SECOND_BACKBONE * other.votes
        return replace(self, votes=votes, whitened=white, graph=NeighbourGraph(white))

    def with_class_names(self, on_source: Tensor, known: Tensor, on_target: Tensor) -> Self:
        """Zero-shot scores (Radford et al., ICML 2021) vote as far as they are right on the source."""
        return replace(self, votes=self.votes + skill(on_source, known) * linear.relative(on_target))


def skill(scores: Tensor, known: Tensor) -> Tensor:
    """From 0 to 1: the accuracy per class, above what luck would give.

    Meaningless names sort whole classes at random, so luck is two deviations of that many guesses. Two
    classes can never beat that.
    """
    classes, members = known.shape[1], F.normalize(known, p=1, dim=0)
    right = F.one_hot((scores - (members.T @ scores).mean(0)).argmax(1), classes) * members
    luck = (1 + 2 * (1 - 1 / classes) ** 0.5) / classes
    return (right.sum() / classes - luck).clamp_min(0) / max(1 - luck, 1e-12)


class ShiftFeatures(NamedTuple):
    """Each is larger where centring is likelier to help."""

    coverage: float  # of the classes by the unadapted answers: 0 for one class, and 1 for all alike
    classes: float  # their effective number: the more there are, the less their prior can move the mean
    coherence: float  # of the source's votes among neighbours: classes form clusters, and noise does not
    displacement: float  # log of the part of the mean's move that the answers leave, over the spread


@dataclass(frozen=True)
class ShiftType:
    domain_shift: float  # its probability; the rest is that of label shift alone
    disagreement: float  # the share of the images that the two types of shift name differently

    @property
    def adapts(self) -> bool:
        return self.domain_shift > 1 - self.domain_shift

    @property
    def ambiguous(self) -> bool:
        # The regression is too sure of itself on new kinds of image, so its odds count by their root.
        less, more = sorted((self.domain_shift**0.5, (1 - self.domain_shift) ** 0.5))
        return less / (less + more) * self.disagreement > MOST_RISK


def judge_shift(backbones: list[FrozenTarget], adapted: Tensor) -> ShiftType:
    """The run's own backbone comes first. `adapted` are the pseudo-labels under a domain shift."""
    odds = log_odds(torch.tensor(list(map(shift_features, backbones))).mean(0).tolist())
    disagreement = (adapted.argmax(1) != backbones[0].unadapted.argmax(1)).float().mean()
    return ShiftType(odds.sigmoid().item(), disagreement.item())


def log_odds(features: list[float]) -> Tensor:
    """Of a domain shift."""
    fit = FITTED["shift_type"]
    weights = torch.tensor([fit["weights"][name] for name in ShiftFeatures._fields])
    return fit["intercept"] + weights @ torch.tensor(features)


def shift_features(target: FrozenTarget) -> ShiftFeatures:
    prior, mean = target.answers.mean(0), target.features.mean(0)
    perplexity = torch.special.entr(prior).sum().exp().item()
    # Not the residual to the span of the centres, which is the whole space if there are many classes.
    unexplained = (mean - prior @ target.source_centres).norm()
    spread = (target.features - mean).square().sum(1).mean().sqrt()
    # A sample's own mean is off by about its spread over the root of its size, so less than that is noise.
    displacement = (unexplained / (spread + 1e-12)).clamp(len(target.features) ** -0.5, 2).log()
    coherence = target.graph.autocorrelation(target.unadapted)
    coverage = (perplexity - 1) / (len(prior) - 1)
    return ShiftFeatures(coverage, perplexity, coherence.item(), displacement.item())
