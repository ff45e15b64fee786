"""Score a run or an ONNX file on labelled images: class folders, a table, or a filled-in check.csv."""

import argparse
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Unpack

from adapt.callback import Terminal, reporting_to, say
from adapt.errors import InputError, require, run_command
from adapt.nn.importing.foreign import Flags, Stated, add_flags
from adapt.report.columns import aligned

MOST_CLASSES_IN_MATRIX = 20


def evaluate(
    run: str | os.PathLike[str],
    labelled: str | os.PathLike[str],
    *,
    target: str | None = None,
    device: str = "auto",
    label_column: str | None = None,
    **foreign: Unpack[Flags],
) -> dict[str, Any]:
    """`run` may be an ONNX file too. docs/reference.md says what each key of the result means."""
    from adapt.images.datasets.readers import check_readable

    check_readable([labelled])
    from adapt.evaluation.comparison import score
    from adapt.evaluation.models import open_models  # these are late, so that --help is quick

    with reporting_to(Terminal()):
        (model,) = open_models([Path(run).expanduser()], device, Stated.by_user(**foreign))
        return score(model, Path(labelled).expanduser(), target, label_column)


def show(result: dict[str, Any]) -> None:
    interval = "{:.1%} to {:.1%}".format(*result["interval"])
    key, table = (
        ("accuracy", _class_table) if "accuracy" in result else ("mean_average_precision", _set_table)
    )
    missing_classes, words = result.get("missing_classes", {}), key.replace("_", " ").capitalize()
    say(f"{words} {result[key]:.2%} on {result['images']:,} images (95% interval {interval})")
    if result["scenes"] < result["images"]:
        say(f"They count as {result['scenes']:,} scenes, since some are near copies")
    if missing := sum(missing_classes.values()):
        known = result["images"] - missing
        accuracy = result["accuracy"] * result["images"] / max(known, 1)
        say(f"Accuracy {accuracy:.2%} on the {known:,} images whose class the model has")
    for line in _promise_in_words(result["promise"]) if "promise" in result else ():
        say(line)
    for line in aligned(table(result)):
        say(line)
    for name, count in missing_classes.items():
        say(f"The model lacks the class '{name}', which has {count:,} of the images")
    for path, reason in result["skipped"].items():
        say(f"Left out {path}: {reason}")


def _promise_in_words(promise: dict[str, Any]) -> Iterator[str]:
    yield f"It answers {promise['answered']:.1%} of the images, and sends the others to review"
    parts = {"Those answers' accuracy": promise["accuracy"]} if "accuracy" in promise else {}
    parts |= {f"The recall of '{name}'": own for name, own in promise["recalls"].items()}
    for name, own in parts.items():
        if not own["images"]:
            yield f"{name} cannot be measured on these images"
            continue
        line = (
            "{} is {measured:.1%} on {images:,} images (95% interval {interval[0]:.1%} to {interval[1]:.1%})"
        )
        yield line.format(name, **own)
        if own["promised"]:
            by_chance = ", though chance could explain that" * (own["interval"][1] >= own["promised"])
            outcome = "held" if own["held"] else f"did not hold{by_chance}"
            yield f"The promise of {100 * own['promised']:g}% {outcome}"


def _class_table(result: dict[str, Any]) -> list[list[str]]:
    classes, figures = result["classes"], (result["per_class"], result["precision"])
    has_matrix = len(classes) <= MOST_CLASSES_IN_MATRIX
    # Numbers keep the columns narrow, but beside a class named 10 the number 2 would pass for a class.
    numbered = has_matrix and not any(name.strip().isdigit() for name in classes)
    marks = range(len(classes)) if numbered else classes
    last = [f"as {mark}" for mark in marks] if has_matrix else ["most often taken for"]
    table = [[*[""] * numbered, "class", "images", "recall", "precision", *last]]
    for number, (name, row) in enumerate(zip(classes, result["confusion"], strict=True)):
        if any(name in own for own in figures):
            mistakes = (
                (count, classes[other]) for other, count in enumerate(row) if count and other != number
            )
            cells = [*[number] * numbered, name, sum(row)]
            cells += [f"{own[name]:.1%}" if name in own else "" for own in figures]
            cells += row if has_matrix else [max(mistakes, default=(0, ""))[1]]
            table.append(list(map(str, cells)))
    return table


def _set_table(result: dict[str, Any]) -> list[list[str]]:
    figures = [result[key] for key in ("average_precision", "per_class", "precision")]
    return [["class", "images", "average precision", "recall", "precision", "threshold"]] + [
        [
            name,
            str(count),
            *(f"{own[name]:.1%}" if name in own else "" for own in figures),
            f"{result['thresholds'][name]:.2f}",
        ]
        for name, count in result["class_images"].items()
    ]


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.evaluate") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="MODEL", help="a run folder or an ONNX file")
    parser.add_argument("labelled", metavar="DIR", help="the labelled folder, or a CSV file")
    parser.add_argument("--label-column", metavar="NAME", help="the column of a table that holds the labels")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--target", metavar="NAME", help="the target that the images are from, if there are several"
    )
    parser.add_argument("--device", choices=["auto", "cpu", "cuda", "mps"], default="auto")
    parser.add_argument(
        "--min-accuracy",
        type=float,
        default=0.0,
        metavar="P",
        help="end with status 1 below this, such as 0.9",
    )
    add_flags(parser, "for another program's ONNX file")
    flags = vars(parser.parse_args(arguments))
    as_json, least = flags.pop("json"), flags.pop("min_accuracy")

    def work() -> dict[str, Any]:
        if not 0 <= least <= 1:
            raise InputError(f"--min-accuracy cannot be {least:g}; give a share from 0 to 1, such as 0.9")
        result = evaluate(**flags)
        if least and "accuracy" not in result:
            raise InputError(
                "--min-accuracy does not apply to a model with several labels an image, which has a mean "
                "average precision and no accuracy; leave it out, and read that from --json"
            )
        if not as_json:
            with reporting_to(Terminal()):
                show(result)
        return result

    accuracy = run_command(work, as_json).get("accuracy", 0)
    require({f"--min-accuracy {least:g}: the accuracy is {accuracy:.4f}": accuracy >= least})


if __name__ == "__main__":
    main()
