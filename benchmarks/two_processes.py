"""Two processes under torchrun, beside one process with the same total batch."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

from adapt.config import Settings
from adapt.pipeline import rounds, stages
from adapt.pipeline.load import load
from adapt.pipeline.plan import Job
from adapt.pipeline.plan_training import plan_training
from adapt.runs.files import read_tensors, write_tensors
from adapt.training.state import State
from benchmarks.serving.servers import HOST, free_port
from benchmarks.tasks import Bench

SETTINGS_VARIABLE = "TWO_PROCESSES_SETTINGS"


def train_on_two(settings: Settings) -> tuple[dict[str, Any], bool]:
    """The run's summary, and whether both processes ended with the same weights and statistics."""
    torchrun = [
        "torch.distributed.run",
        "--nproc-per-node=2",
        f"--master-addr={HOST}",
        f"--master-port={free_port()}",
    ]
    environment = os.environ | {SETTINGS_VARIABLE: settings.model_dump_json(exclude_unset=True)}
    command = [sys.executable, "-m", *torchrun, "-m", "benchmarks.two_processes"]
    subprocess.run(command, env=environment, check=True, cwd=Path(__file__).parents[1])
    first, second = (read_tensors(settings.out / f"process-{rank}.safetensors")[0] for rank in (0, 1))
    identical = all(torch.equal(first[name], second[name]) for name in first)
    return json.loads((settings.out / "summary.json").read_bytes()), identical


def main() -> None:
    if SETTINGS_VARIABLE in os.environ:  # one of the two processes
        settings = Settings(**json.loads(os.environ[SETTINGS_VARIABLE]))
        plan = plan_training(settings, overwrite=True)
        model = rounds.fit(
            State(plan.model, load(plan), plan.settings, plan.steps, plan.fabric)
        ).trained.state.model
        stages.run(Job(settings), overwrite=True)
        write_tensors(settings.out / f"process-{os.environ['RANK']}.safetensors", model.state_dict())
        return
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_arguments(parser)
    bench = Bench(**vars(parser.parse_args()))
    one = bench.run("usps-mnist", steps=800, seed=0)
    two, identical = train_on_two(bench.settings("usps-mnist", steps=800, batch_size=32, device="cpu"))
    print(f"One process, m = 64: {one['eval_accuracy']:.2%}. Two, m = 32: {two['eval_accuracy']:.2%}.")
    print(f"The two ended with {'identical' if identical else 'DIFFERENT'} weights and statistics.")


if __name__ == "__main__":
    main()
