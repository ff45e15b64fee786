"""Fit the range that a run gives without labels, and test it with each family of images left out.

With --docs, the margins go into fitted.json too.
"""

from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from pathlib import Path

import numpy as np

from benchmarks.field import Field
from benchmarks.protocol import MIXES, family_of
from benchmarks.results import Result, markdown, publish, refit

MISSED = 0.05  # of each family's runs, on either side
Centre = Callable[[Mapping[str, float]], float]
AGREEMENT: Centre = itemgetter("supported")
CENTRES: dict[str, Centre] = {"The run's range": AGREEMENT, "A constant range": lambda _: 0.0}


def margins(runs: Sequence[Result], centre: Centre) -> dict[str, float]:
    """Conformal over families: a new one is taken to err no more than the worst of those that were seen."""
    errors: dict[str, list[float]] = {}
    for run in runs:
        error = run["adapted"] / 100 - centre(run["summary"]["signals"])
        errors.setdefault(family_of(run["task"]), []).append(error)
    lows, highs = np.array([np.quantile(own, [MISSED, 1 - MISSED]) for own in errors.values()]).T
    return {"below": round(-float(lows.min()), 2), "above": round(float(highs.max()), 2)}


def left_out(run: Result, runs: Sequence[Result], centre: Centre) -> tuple[bool, float]:
    """Whether the range holds the run's accuracy, and its width, when it is fitted to the other families."""
    own = margins([each for each in runs if family_of(each["task"]) != family_of(run["task"])], centre)
    low, high = np.clip(centre(run["summary"]["signals"]) + np.array([-own["below"], own["above"]]), 0, 1)
    return bool(low <= run["adapted"] / 100 <= high), float(high - low)


def table(own: Sequence[Result], runs: Sequence[Result]) -> str:
    families = dict.fromkeys(family_of(each["task"]) for each in own)
    groups = {name: [each for each in own if family_of(each["task"]) == name] for name in families}
    rows: dict[str, list[object]] = {}
    for name, group in (groups | {"All": list(own)}).items():
        figures = [
            np.mean([left_out(each, runs, centre) for each in group], 0) for centre in CENTRES.values()
        ]
        rows[name] = [len(group), *(100 * np.concatenate(figures)).tolist()]
    return markdown(["Runs", *(each for name in CENTRES for each in (f"{name} holds", "Its width"))], rows)


def main() -> None:
    parser = Field.parser(__doc__)
    parser.add_argument("--quick", type=Path, required=True, metavar="FEATURES", help="DINOv2-small's, exact")
    flags = parser.parse_args()
    results = {
        field.name: [
            field.result(task, mix, seed)
            for task in flags.tasks or field.tasks
            for mix in MIXES
            for seed in flags.seeds
        ]
        for field in (Field.of(flags), Field(flags.quick, flags.work))
    }
    # Only the runs that show a range count: one that says nothing would always hold.
    shown = {
        name: [each for each in own if each["summary"]["estimated_accuracy_range"] != [0, 1]]
        for name, own in results.items()
    }
    runs = [each for own in shown.values() for each in own]
    for name, own in shown.items():
        publish(f"range, {name}", table(own, runs), flags.docs)
        good = sum(each["summary"]["verdict"] == "good" for each in results[name])
        print(f"Of {len(results[name])} runs, {len(own)} show a range, and {good} are good.\n")
    print(f"Margins: {(numbers := margins(runs, AGREEMENT))}")
    if flags.docs:
        refit("estimate", numbers)


if __name__ == "__main__":
    main()
