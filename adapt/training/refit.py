"""With enough labels, a frozen backbone's last layer is fitted anew, to convergence.

Dropout and a prior that leans toward an even one guard a head that has only guesses to learn from. Once
labels have corrected those guesses, the guards cost more than they save.
"""

import torch
from torch import Tensor

from adapt.pseudolabels.correction import LABELS_FOR_A_PROBE
from adapt.pseudolabels.probe import Weighted, logistic_regression, representative
from adapt.training.state import State

SOURCE_WEIGHT, LABELS_WEIGHT, PENALTY = 0.3, 0.3, 3e-4  # against that of all the pseudo-labels


def refit_head(state: State) -> None:
    """In place. Each target's statistics serve for the source too, as in a probe."""
    if not _is_worth_it(state):
        return
    model, data, device = state.model, state.data, state.model.algebra_device
    parts = []
    for target, own, given in zip(data.targets, state.pseudo_labels, _samples(state), strict=True):
        features = target.outputs(model, own.rows).features
        parts.append(Weighted(features, own.estimate.pseudo_labels.argmax(1), 1))
        if (given >= 0).any():
            parts.append(Weighted(features[given >= 0], given[given >= 0], LABELS_WEIGHT))
        for source in data.sources:
            rows = source.training[: model.sample_size]
            seen = source.outputs(model, rows, target.number).features
            parts.append(
                Weighted(seen, torch.from_numpy(source.labels[rows]), SOURCE_WEIGHT / len(data.sources))
            )
    scale = parts[0].features.shape[1] ** -0.5
    parts = [Weighted(scale * x.to(device), y.to(device), weight) for x, y, weight in parts]
    weight, bias = logistic_regression(parts, len(model.config.classes), PENALTY * len(data.targets))
    # The fit has learnt the targets' prior, which their own bias would add once more.
    prior = torch.stack([state.prior_bias(target) for target in range(len(data.targets))]).mean(0)
    model.network.head[0].load_state_dict({"weight": scale * weight, "bias": bias.cpu() - prior})


def _is_worth_it(state: State) -> bool:
    """No type of shift is judged for several labels, or among stated classes, which need source replay."""
    is_linear = state.model.caches_features and len(state.model.network.head) == 1
    was_judged = any(own.estimate.shift_type for own in state.pseudo_labels)
    if not (is_linear and was_judged and state.data.sources):
        return False
    return sum(int((each >= 0).sum()) for each in _samples(state)) >= LABELS_FOR_A_PROBE


def _samples(state: State) -> list[Tensor]:
    return [
        representative(torch.from_numpy(target.training_labels[own.rows]), own.estimate.pseudo_labels)
        for target, own in zip(state.data.targets, state.pseudo_labels, strict=True)
    ]
