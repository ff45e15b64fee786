"""Check an exported file, through the server's own classifier, before it gets its name."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch

from adapt.errors import InputError
from adapt.runs.run import Predictor
from export.fp16 import run_in_fp16
from serve.classifier import Classifier

MOST_DIFFERENCE = 1e-3
MOST_OTHER_DIFFERENCE = 0.05  # of the signature and the novelty, which spread by about 1 on the target
TIMING_ROUNDS = 7


def check_against_pytorch(path: Path, predictor: Predictor, pixels: np.ndarray) -> float:
    """The largest difference between the file's probabilities and the trained model's, if it is small."""
    found = Classifier(path, "cpu").run(pixels)
    with torch.no_grad():
        probabilities, *others = (values.numpy() for values in predictor(torch.from_numpy(pixels)))
    difference = float(np.abs(found.probabilities - probabilities).max())
    others_match = all(
        own is None or np.allclose(own, wanted, MOST_DIFFERENCE, MOST_OTHER_DIFFERENCE)
        for own, wanted in zip(found[1:], others, strict=False)
    )
    if not (difference <= MOST_DIFFERENCE and others_match):
        raise InputError(
            f"the exported model does not match the trained one (probabilities differ by {difference:.2g}, "
            f"where {MOST_DIFFERENCE:g} is allowed), so nothing was written; train with another --backbone, "
            "and report this one"
        )
    return difference


def probabilities_of(path: Path, batches: Iterable[np.ndarray]) -> np.ndarray:
    """As the file gives them where it is meant to run."""
    classifier = Classifier(path, "cpu")
    if classifier.card.precision != "fp16":
        return np.concatenate([classifier.run(pixels).probabilities for pixels in batches])
    pixels = np.concatenate(list(batches))
    outputs = run_in_fp16(path, pixels)
    if overflowing := int(
        (~np.isfinite(np.hstack([each.reshape(len(pixels), -1) for each in outputs]))).any(1).sum()
    ):
        raise InputError(
            f"in fp16 this model overflows on {overflowing} of {len(pixels)} images, since its values pass "
            "65,504, so nothing was written; export as fp32"
        )
    return outputs[0]


def compare_with_float32(path: Path, float32: Path, pixels: np.ndarray) -> tuple[float, float]:
    """The share of the two files' labels that both give, and the time for one image over float32's."""
    models = [Classifier(each, "cpu") for each in (path, float32)]
    reduced, full = probabilities_of(path, [pixels]), models[1].run(pixels).probabilities
    first, second = (models[1].rule.decide(each).given for each in (reduced, full))
    same, labels = (first & second)[np.isfinite(reduced).all(1)].sum(), first.sum() + second.sum()
    own, baseline = interleaved_seconds([lambda m=model: m.run(pixels[:1]) for model in models])  # type: ignore[misc]
    return float(2 * same / labels) if labels else 1.0, own / baseline


def interleaved_seconds(calls: Sequence[Callable[[], object]], rounds: int = TIMING_ROUNDS) -> list[float]:
    """Each call's median time. They take turns, so that a change in the machine's speed hits all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for own, call in zip(times, calls, strict=True):
            began = time.perf_counter()
            call()
            own.append(time.perf_counter() - began)
    return [statistics.median(own[1:]) for own in times]  # the first round warms up
