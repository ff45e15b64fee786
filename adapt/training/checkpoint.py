"""Everything that a stopped run needs to go on exactly as it would have."""

from collections import defaultdict
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from adapt.distributed import in_first_process
from adapt.runs.files import read_tensors, reading, under_prefix, with_prefix, write_tensors
from adapt.training.pseudo_labels import is_taught
from adapt.training.state import PseudoLabels, State
from adapt.training.step import Learner

PSEUDO_LABEL_KEYS = "survey.rows", "survey.beliefs", "survey.apart"  # part of the format


@dataclass
class Progress:
    step: int = 0  # how many are done
    metrics: list[dict[str, Any]] = field(default_factory=list)  # the lines of metrics.jsonl
    seconds: float = 0.0  # in the loop, over all sittings
    step_seconds: float = 0.0  # the part of that in the step itself


def save_checkpoint(path: Path, progress: Progress, learner: Learner, state: State) -> None:
    tensors = with_prefix("network", learner.network.state_dict())
    for target, own in enumerate(state.pseudo_labels):
        values = torch.from_numpy(own.rows), own.estimate.pseudo_labels, torch.tensor(own.estimate.domain_gap)
        tensors |= {f"{key}.{target}": value for key, value in zip(PSEUDO_LABEL_KEYS, values, strict=True)}
    if learner.teacher:
        tensors |= with_prefix("teacher", learner.teacher.network.state_dict())
    for number, values_by_name in learner.optimizer.inner.state_dict()["state"].items():
        tensors |= with_prefix(f"optimizer.{number}", values_by_name)
    write_tensors(path, tensors, notes=asdict(progress))


def has_pseudo_labels(path: Path) -> bool:
    return f"{PSEUDO_LABEL_KEYS[0]}.0" in read_tensors(path)[0]


def restore_checkpoint(path: Path, learner: Learner, state: State) -> tuple[State, Progress]:
    """`state` is as the run began."""
    tensors, notes = in_first_process(lambda: read_tensors(path))
    with reading(path):
        learner.network.load_state_dict(under_prefix("network", tensors))
        if learner.teacher:
            learner.teacher.network.load_state_dict(under_prefix("teacher", tensors))
        progress, restored = Progress(**notes), []
        taught = is_taught(state, (progress.step - 1) // state.interval)
        tolerance = 0.0 if taught else state.settings.label_shift_tolerance
        for target, first in enumerate(state.pseudo_labels):
            rows, pseudo_labels, gap = (tensors[f"{key}.{target}"] for key in PSEUDO_LABEL_KEYS)
            estimate = replace(
                first.estimate, pseudo_labels=pseudo_labels, domain_gap=gap.item(), tolerance=tolerance
            )
            restored.append(PseudoLabels(rows.numpy(), estimate))

        parameters = [
            parameter for group in learner.optimizer.inner.param_groups for parameter in group["params"]
        ]
        moments: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in under_prefix("optimizer", tensors).items():
            number, name = key.split(".")
            like = parameters[int(number)].detach()
            # Fused optimizers need their state in the parameter's own memory layout.
            moments[int(number)][name] = like.clone().copy_(tensor) if tensor.ndim else tensor
        learner.optimizer.inner.load_state_dict(learner.optimizer.inner.state_dict() | {"state": moments})
    return replace(state, pseudo_labels=tuple(restored)), progress
