"""Run tables of accuracies, from where they stopped, and print them as Markdown."""

import argparse
import contextlib
import statistics
import sys
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.tables import TABLES, Table
from benchmarks.tasks import Bench

Figures = dict[str, list[float | None]]  # row -> percent for each task, None where it has not been run


def measure(bench: Bench, table: Table, steps: int | None, trains: Callable[[str, str], bool]) -> Figures:
    def cell(task: str, row: str) -> float | None:
        settings = table.settings | table.rows[row] | ({"steps": steps} if steps else {})
        obtain = bench.run if trains(task, row) and bench.has(task) else bench.finished
        with contextlib.redirect_stdout(sys.stderr):
            summaries = [obtain(task, **settings, seed=seed) for seed in range(table.seeds)]
        accuracies = [100 * summary["eval_accuracy"] for summary in summaries if summary]
        return statistics.mean(accuracies) if len(accuracies) == table.seeds else None

    return {row: [cell(task, row) for task in table.tasks] for row in table.rows}


def as_markdown(table: Table, figures: Figures) -> str:
    lines = [
        ["", *(task.replace("-", " to ") for task in table.tasks), "Mean"],
        ["---"] * (len(table.tasks) + 2),
    ]
    for row, values in figures.items():
        known = [value for value in values if value is not None]
        mean = statistics.mean(known) if len(known) == len(values) else None
        cells = ["not run" if value is None else f"{value:.2f}" for value in (*values, mean)]
        for position, figure in enumerate(table.paper.get(row, [])):
            cells[position] += f" (paper: {figure})"
        lines.append([row, *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(results: dict[str, Figures], path: Path) -> None:
    figure = Figure((5 * len(results), 3.4), layout="constrained")
    for axes, (name, figures) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        for row, values in reversed(figures.items()):
            for value in filter(None, values):
                axes.plot([value], [row], "o", color="#0072b2")
        axes.set(title=name, xlabel="accuracy, %")
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_arguments(parser)
    parser.add_argument("tables", nargs="+", choices=TABLES, metavar="table", help=", ".join(TABLES))
    parser.add_argument("--steps", type=int, help="another budget than the table's own")
    parser.add_argument("--tasks", nargs="+", metavar="TASK", help="train only these, such as usps-mnist")
    parser.add_argument("--rows", nargs="+", metavar="ROW", help="train only these, such as dwt-mec")
    parser.add_argument("--no-training", action="store_true", help="print only what has been run")
    parser.add_argument("--plot", type=Path, metavar="PNG")
    flags = parser.parse_args()
    tables = [TABLES[name] for name in flags.tables]
    known = {name for table in tables for name in (*table.tasks, *table.rows)}
    if unknown := {*(flags.tasks or ()), *(flags.rows or ())} - known:
        parser.error(
            f"these tables have no {', '.join(sorted(unknown))}; choose from {', '.join(sorted(known))}"
        )

    def trains(task: str, row: str) -> bool:
        return not flags.no_training and task in (flags.tasks or [task]) and row in (flags.rows or [row])

    bench, results = Bench(flags.data, flags.work), {}
    for name in flags.tables:
        results[name] = measure(bench, TABLES[name], flags.steps, trains)
        print(f"\n{name}\n\n{as_markdown(TABLES[name], results[name])}", flush=True)
    if flags.plot:
        plot(results, flags.plot)


if __name__ == "__main__":
    main()
