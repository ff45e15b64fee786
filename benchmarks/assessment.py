"""Hold the label-free estimate, the choice of model and the calibration against the true labels."""

import argparse
import random
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adapt.assessment.estimate import (
    MARGIN_FLOOR,
    UPWARD_SHARE,
    Fit,
    doubt,
    estimate_accuracy,
    fit_temperature,
)
from adapt.data.collection import collect
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.images import scan_evaluation
from adapt.nn.passes import outputs_of
from adapt.runs.files import read_tensors
from adapt.runs.run import load_run
from adapt.training.hardware import fastest_precision
from benchmarks.tables import DIGITS, FROZEN, PICTURES, QUICK
from benchmarks.tasks import Bench

RUNS: list[tuple[str, str, dict[str, Any]]] = [
    *(("digits", task, {"steps": 800}) for task in DIGITS),
    *(("frozen", task, FROZEN) for task in PICTURES),
    *(("ResNet-18", task, QUICK) for task in PICTURES),
]
BINS = 10


def calibration_error(logits: Tensor, labels: Tensor) -> float:
    confidence, predicted = logits.softmax(1).max(1)
    gaps = torch.bincount(
        (confidence * BINS).long().clamp(max=BINS - 1), confidence - (predicted == labels).float()
    )
    return gaps.abs().sum().item() / len(labels)


def look_back(folder: Path, labelled: Path, estimate: float) -> list[float]:
    """On a sample: the chosen, best and last candidates' accuracy; ECE before and after calibration."""
    run, cpu = load_run(folder), torch.device("cpu")
    blueprint, network = run.record.blueprint, run.model.network
    found = scan_evaluation(labelled, run.classes)
    pairs = list(zip(found.paths, found.labels, strict=True))
    paths, labels = zip(
        *random.Random(0).sample(pairs, min(len(pairs), blueprint.kind.sample_size)), strict=True
    )
    images, truth = collect(labelled, paths, blueprint.spec, RowCache(), labels), torch.tensor(labels)
    attach_features(run.model, [images], RowCache(), cpu)

    def logits() -> Tensor:
        with torch.autocast("cpu", enabled=not blueprint.frozen and fastest_precision(cpu) == "bf16"):
            return outputs_of(network, blueprint.only(-1), images.inputs, np.arange(len(images))).logits

    final, accuracies = logits(), {}
    for path in run.folder.candidates():
        network.load_state_dict(read_tensors(path)[0])
        accuracies[path] = (logits().argmax(1) == truth).float().mean().item()
    chosen, last = (accuracies[run.folder.candidate(run.summary[key])] for key in ("chosen_step", "steps"))
    errors = (calibration_error(final / heat, truth) for heat in (1, fit_temperature(final, estimate)))
    return [chosen, max(accuracies.values()), last, *errors]


def fit(summaries: list[dict[str, Any]]) -> Fit:
    """The factor with the least absolute error, and the narrowest range that holds for all of these runs."""
    doubts, errors = np.array([(doubt(each["signals"]), 1 - each["eval_accuracy"]) for each in summaries]).T
    factor = min(errors / doubts, key=lambda factor: np.abs(factor * doubts - errors).sum())
    excess = (errors - factor * doubts) / np.sqrt(factor * doubts + MARGIN_FLOOR)
    return Fit(float(factor), float(np.maximum(excess, -excess / UPWARD_SHARE).max()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_arguments(parser)
    bench = Bench(**vars(parser.parse_args()))
    summaries, table = [bench.run(task, **settings, seed=0) for _, task, settings in RUNS], []
    print("| Run | Range | True | Estimate | Chosen | Best | Last | ECE before | ECE after |")
    print("| --- " * 9 + "|")
    for (kind, task, settings), summary in zip(RUNS, summaries, strict=True):
        others = [each for (_, other, _), each in zip(RUNS, summaries, strict=True) if other != task]
        estimate = estimate_accuracy(summary["signals"], len(summary["classes"]), fit(others))
        folder, labelled = bench.folder(task, settings | {"seed": 0}), bench.scored(task.split("-")[1])
        seen = look_back(folder, labelled, estimate.accuracy)
        true = summary["eval_accuracy"]
        table.append([abs(estimate.accuracy - true), estimate.low <= true <= estimate.high, *seen])
        figures = " | ".join(f"{100 * value:.1f}" for value in (true, estimate.accuracy, *seen))
        span = f"{100 * estimate.low:.0f} to {100 * estimate.high:.0f}"
        print(f"| {kind}, {task.replace('-', ' to ')} | {span} | {figures} |", flush=True)

    error, held, *means = 100 * np.mean(table, axis=0)
    print(f"\nMeans of the last five columns: {', '.join(f'{value:.1f}' for value in means)}")
    print(
        f"The estimate's mean absolute error: {error:.1f} points. Its range holds in {held:.0f}% of the runs."
    )
    for name in summaries[0]["signals"]:
        alone = np.mean([abs(each["signals"][name] - each["eval_accuracy"]) for each in summaries])
        print(f"{name} alone: {100 * alone:.1f} points")
    print(f"On all runs: {fit(summaries)}")


if __name__ == "__main__":
    main()
