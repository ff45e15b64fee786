"""Everything that a stopped run needs to go on exactly as it would have."""

from collections import defaultdict
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from adapt.runs.files import read_tensors, reading, under_prefix, with_prefix, write_tensors
from adapt.training.curriculum import Curriculum
from adapt.training.step import Learner


@dataclass
class Progress:
    step: int = 0  # how many are done
    metrics: list[dict[str, Any]] = field(default_factory=list)  # the lines of metrics.jsonl
    seconds: float = 0.0  # in the loop, over all sittings
    step_seconds: float = 0.0  # the part of that in the step itself


def save_checkpoint(path: Path, progress: Progress, learner: Learner, curriculum: Curriculum) -> None:
    tensors = with_prefix("network", learner.network.state_dict())
    tensors |= with_prefix("survey", curriculum.state_dict())
    if learner.teacher is not None:
        tensors |= with_prefix("teacher", learner.teacher.state_dict())
    for number, state in learner.optimizer.state_dict()["state"].items():
        tensors |= with_prefix(f"optimizer.{number}", state)
    write_tensors(path, tensors, notes=asdict(progress))


def restore_checkpoint(path: Path, learner: Learner, curriculum: Curriculum) -> Progress:
    """Only the first process reads the file, since other machines may not see it."""
    fabric = learner.fabric
    saved = read_tensors(path) if fabric.is_global_zero else ({}, {})
    tensors, notes = fabric.broadcast(saved)
    with reading(path):
        learner.network.load_state_dict(under_prefix("network", tensors))
        if learner.teacher is not None:
            learner.teacher.load_state_dict(under_prefix("teacher", tensors))
        progress = Progress(**notes)
        curriculum.load_state_dict(
            under_prefix("survey", tensors), (progress.step - 1) // curriculum.interval
        )

        parameters = [parameter for group in learner.optimizer.param_groups for parameter in group["params"]]
        state: dict[int, dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in under_prefix("optimizer", tensors).items():
            number, name = key.split(".")
            like = parameters[int(number)].detach()
            # Fused optimizers need their state in the parameter's own memory layout.
            state[int(number)][name] = like.clone().copy_(tensor) if tensor.ndim else tensor
        learner.optimizer.load_state_dict(learner.optimizer.state_dict() | {"state": state})
        return progress
