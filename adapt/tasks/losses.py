"""The losses on unlabelled images, each a plain function of logits [N, classes].

Equations are those of Roy et al., CVPR 2019. Equation 6, the source loss, is `F.cross_entropy`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

PSEUDO_LABELS_SAY = 0.75


def mec_loss(first: Tensor, second: Tensor, log_prior: Tensor | None = None) -> Tensor:
    """Equations 7 and 8: the mean of −½ max over y of (log p(y | view 1) + log p(y | view 2)).

    `log_prior` [N, classes] is further evidence on which class the views agree on. It takes part in the
    choice of y and in nothing else.
    """
    agreement = (first.log_softmax(1) + second.log_softmax(1)) / 2
    evidence = agreement if log_prior is None else agreement + log_prior
    return F.nll_loss(agreement, evidence.argmax(1))


def binary_mec_loss(first: Tensor, second: Tensor, log_odds: Tensor | None = None) -> Tensor:
    """The same for several labels an image: on each class, the views agree on a yes or on a no.

    Left to themselves, they come to agree that a rare class is nowhere. So where they are unsure, neither is
    pressed. With the `log_odds` of pseudo-labels, the consensus is a probability that those mostly decide: a
    firm yes or no would erase the order of the doubtful images, and a wrong share of a class would stick.
    """
    views = (first + second).detach() / 2
    if log_odds is None:
        agreed, weight = (views > 0).to(views), (views / 2).tanh().abs()
    else:
        agreed, weight = views.lerp(log_odds, PSEUDO_LABELS_SAY).sigmoid(), None
    losses = [F.binary_cross_entropy_with_logits(view, agreed, weight) for view in (first, second)]
    return (losses[0] + losses[1]) / 2


def entropy_loss(logits: Tensor) -> Tensor:
    """The mean entropy of the predictions, which the paper's plain DWT minimises."""
    return _entropies(logits).mean()


def consistency_loss(student: Tensor, teacher: Tensor, threshold: float = 0.0) -> Tensor:
    """The squared difference of probabilities where the teacher is confident (French et al., ICLR 2018)."""
    wanted = teacher.detach().softmax(1)
    return ((student.softmax(1) - wanted).square().mean(1) * (wanted.amax(1) > threshold)).mean()


def mcc_loss(logits: Tensor, temperature: float = 2.5) -> Tensor:
    """Minimum Class Confusion (Jin et al., ECCV 2020)."""
    probabilities = (logits / temperature).softmax(1)
    weights = 1 + torch.exp(-_entropies(logits.detach() / temperature))
    confusion = (probabilities * (weights / weights.mean())[:, None]).T @ probabilities  # [classes, classes]
    return 1 - (confusion.diagonal() / confusion.sum(1).clamp_min(1e-12)).mean()


def diversity_loss(logits: Tensor, shares: Tensor) -> Tensor:
    """Against collapse: the KL divergence of the batch's mean prediction from the expected class shares."""
    rows, classes = logits.shape
    if 2 * rows < classes:  # most classes are absent, and only vague answers could give them their shares
        return logits.new_zeros(())
    mean = logits.softmax(1).mean(0)
    return (mean * (mean.clamp_min(1e-12) / shares).log()).sum()


def _entropies(logits: Tensor) -> Tensor:
    return -(logits.softmax(1) * logits.log_softmax(1)).sum(1)
