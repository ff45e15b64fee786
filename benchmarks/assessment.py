"""Fit the label-free estimate, and hold it against the truth with each family of data left out of the fit."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit
from torch import Tensor, bincount

from adapt.assessment.estimate import (
    FITS,
    Fit,
    estimate_accuracy,
    fit_temperature,
    log_odds,
    panel_of,
    spread,
)
from adapt.assessment.unknown import counted_against
from adapt.assessment.verdict import judge
from benchmarks.field import markdown
from benchmarks.judged_runs import Case, frozen_cases, trained_cases

UNFITTED = "trained, advised"  # the agreement itself is the estimate, as ten runs are too few to better it
BINS = 10
HELD = 0.92  # of the fitted runs by the range; it holds fewer of any others
SMALL_ERROR = 0.05  # a larger one counts by its size, not its square


class Judged(NamedTuple):
    case: Case
    verdict: str
    estimate: float
    low: float
    high: float

    @property
    def truth(self) -> float:
        return self.case.seen.accuracy


def evidence_for(panel: str, cases: Sequence[Case]) -> list[Case]:
    """A run with second opinions also shows what the other witnesses are worth without them."""
    return [
        each
        for each in cases
        if each.seen.blueprint.frozen == panel.startswith("frozen")
        and set(FITS[panel].weights) <= set(each.seen.signals)
    ]


def regression(panel: str, cases: Sequence[Case]) -> Fit:
    if panel == UNFITTED:
        return FITS[panel]
    names = list(FITS[panel].weights)
    odds = np.array([[1, *(log_odds(each.seen.signals[name]) for name in names)] for each in cases])
    known, truth = np.array([(1 - each.seen.unknown_share, each.seen.accuracy) for each in cases]).T
    found = least_squares(
        lambda weights: known * expit(odds @ weights) - truth,
        np.zeros(odds.shape[1]),
        loss="soft_l1",
        f_scale=SMALL_ERROR,
    )
    intercept, *weights = found.x.round(2).tolist()
    return Fit(intercept, dict(zip(names, weights, strict=True)), 0.0)


def left_out(cases: Sequence[Case], fit: Callable[[Sequence[Case]], Fit]) -> dict[str, Fit]:
    families = {each.family for each in cases}
    return {family: fit([each for each in cases if each.family != family]) for family in families}


def with_range(panel: str, cases: Sequence[Case]) -> Fit:
    fit = regression(panel, cases)
    runs = [judged(each, fit) for each in cases]
    errors = [abs(each.estimate - each.truth) / spread(each.estimate) for each in runs]
    return fit._replace(margin=round(float(np.quantile(errors, HELD, method="higher")), 2))


def judged(case: Case, fit: Fit) -> Judged:
    seen = case.seen
    found = judge(seen.concerns, estimate_accuracy(seen.signals, fit), seen.blueprint)
    found = counted_against(found, seen.unknown_share)
    return Judged(case, found["verdict"], found["estimated_accuracy"], *found["estimated_accuracy_range"])


def calibration_error(pool: Tensor, logits: Tensor, labels: Tensor, estimate: float) -> float:
    confidence, predicted = (logits / fit_temperature(pool, estimate)).softmax(1).max(1)
    gaps = bincount(
        (confidence * BINS).long().clamp(max=BINS - 1), confidence - (predicted == labels).float()
    )
    return gaps.abs().sum().item() / len(labels)


def figures(runs: Sequence[Judged]) -> dict[str, str]:
    def percent(values: Sequence[float]) -> str:
        return f"{100 * mean(values):.1f}" if values else ""

    def good_among(some: Sequence[Judged]) -> str:
        return f"{sum(each.verdict == 'good' for each in some)} of {len(some)}"

    whole = [each for each in runs if each.case.mix == "whole"]
    return {
        "Mean absolute error": percent([abs(each.estimate - each.truth) for each in runs]),
        "On whole targets": percent([abs(each.estimate - each.truth) for each in whole]),
        "The range holds": f"{sum(each.low <= each.truth <= each.high for each in runs)} of {len(runs)}",
        "Its width": percent([each.high - each.low for each in runs]),
        "`good`, below 80%": good_among([each for each in runs if each.truth < 0.8]),
        "`good`, above 90%": good_among([each for each in runs if each.truth > 0.9]),
        "Calibration error, whole targets": percent(
            [calibration_error(*logits, each.estimate) for each in whole if (logits := each.case.seen.logits)]
        ),
    }


def table(runs: Sequence[Judged]) -> str:
    groups = dict.fromkeys(each.case.group for each in runs)
    columns = [figures([each for each in runs if each.case.group == group]) for group in groups]
    return markdown(list(groups), {name: [column[name] for column in columns] for name in columns[0]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds each SET's labelled, pool and unseen images")
    parser.add_argument("siglip", type=Path, help="holds SET.npz, from benchmarks.saved_features")
    parser.add_argument("dino", type=Path, help="the same of DINOv2-small at 126 pixels")
    parser.add_argument("work", type=Path, help="where runs and results are kept")
    flags = parser.parse_args()
    cases = [*frozen_cases(flags.siglip, flags.dino, flags.work), *trained_cases(flags.data, flags.work)]
    panels = [panel_of(each.seen.signals, each.seen.blueprint.frozen) for each in cases]
    fair = {}
    for panel in FITS:
        own = evidence_for(panel, cases)
        fair[panel] = left_out(own, partial(with_range, panel))
        print(f'"{panel}": {with_range(panel, own)},')
    runs = [judged(each, fair[panel][each.family]) for each, panel in zip(cases, panels, strict=True)]
    print(f"\nWith each run's family left out of the fit:\n\n{table(runs)}\n")
    for run in (each for each in runs if not each.case.seen.blueprint.frozen):
        span = f"{run.estimate:.0%}, {run.low:.0%} to {run.high:.0%}"
        print(f"{run.case.group}, {run.case.task}: {run.truth:.1%}, {run.verdict} at {span}")
    shipped = [judged(each, FITS[panel]) for each, panel in zip(cases, panels, strict=True)]
    print(f"\nWith the fits in the code, which have seen these runs:\n\n{table(shipped)}")


if __name__ == "__main__":
    main()
