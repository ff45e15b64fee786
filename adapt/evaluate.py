"""Score a run on labelled images: a folder per class, a table of labels, or its check.csv once filled in."""

import argparse
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from adapt.callback import reporting_to, say
from adapt.console import Terminal
from adapt.errors import exit_on_input_error, printable

MOST_CLASSES_IN_MATRIX = 20


def evaluate(
    run: str | os.PathLike[str],
    labelled: str | os.PathLike[str],
    *,
    target: str | None = None,
    device: str = "auto",
    label_column: str | None = None,
) -> dict[str, Any]:
    """`accuracy`, its 95% `interval`, `images`, `per_class`, `classes`, `confusion` and `skipped`."""
    from adapt.assessment.accuracy import evaluate_run  # torch is slow to import, and --help needs none

    with reporting_to(Terminal()):
        return evaluate_run(Path(run).expanduser(), Path(labelled).expanduser(), target, device, label_column)


def show(result: dict[str, Any]) -> None:
    interval = "{:.1%} to {:.1%}".format(*result["interval"])
    say(f"Accuracy {result['accuracy']:.2%} on {result['images']:,} images (95% interval {interval})")
    classes, confusion = result["classes"], result["confusion"]
    has_matrix = len(classes) <= MOST_CLASSES_IN_MATRIX
    # Numbers keep the columns narrow, but beside a class named 10 the number 2 would pass for a class.
    numbered = has_matrix and not any(name.strip().isdigit() for name in classes)
    marks = [str(number) if numbered else printable(name) for number, name in enumerate(classes)]
    last = [f"as {mark}" for mark in marks] if has_matrix else ["most often taken for"]
    table = Table(*[""] * numbered, "class", "images", "accuracy", box=None)
    for heading in last:
        table.add_column(Text(heading))
    for number, (name, row) in enumerate(zip(classes, confusion, strict=True)):
        if name in result["per_class"]:
            count, mistake = max(
                (count, classes[other]) for other, count in enumerate(row) if other != number
            )
            cells = [*[number] * numbered, name, sum(row), f"{result['per_class'][name]:.1%}"]
            cells += row if has_matrix else [mistake if count else ""]
            table.add_row(*(Text(printable(str(cell))) for cell in cells))
    Console(width=400).print(table)
    for path, reason in result["skipped"].items():
        say(f"Left out {path}: {reason}")


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.evaluate") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", help="the run folder")
    parser.add_argument("labelled", metavar="DIR", help="the labelled folder, or a CSV file")
    parser.add_argument("--label-column", metavar="NAME", help="the column of a table that holds the labels")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--target", metavar="NAME", help="the target that the images are from, if there are several"
    )
    parser.add_argument("--device", choices=["auto", "cpu", "cuda", "mps"], default="auto")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        result = evaluate(
            flags.run,
            flags.labelled,
            target=flags.target,
            device=flags.device,
            label_column=flags.label_column,
        )
    if flags.json:
        print(json.dumps(result))
    else:
        with reporting_to(Terminal()):
            show(result)


if __name__ == "__main__":
    main()
