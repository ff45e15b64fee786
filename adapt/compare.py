"""Tell whether a new model is better than an old one. Exit status 1 means that it is clearly worse."""

import argparse
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from adapt.callback import Terminal, reporting_to, say
from adapt.errors import InputError, listed, require, run_command
from adapt.nn.importing.foreign import Flags, Stated, add_flags, as_words
from adapt.report.columns import aligned
from adapt.report.comparison import HEADLINES, class_table, sentences

MOST_CLASSES_PRINTED = 20


def compare(
    old: str | os.PathLike[str],
    new: str | os.PathLike[str],
    images: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    target: str | None = None,
    device: str = "auto",
    label_column: str | None = None,
    **foreign: Unpack[Flags],
) -> dict[str, Any]:
    """Each model is a run or an ONNX file. `out` is the page to write, and any sheet goes beside it."""
    from adapt.images.datasets.readers import check_readable

    check_readable([images])
    from adapt.evaluation.comparison import compare_models
    from adapt.evaluation.models import open_models  # these are late, so that --help is quick
    from adapt.report.comparison import page_path, write_pages

    with reporting_to(Terminal()):
        page = None if out is None else page_path(Path(out).expanduser())
        paths = [Path(path).expanduser() for path in (old, new)]
        before, after = open_models(paths, device, Stated.by_user(**foreign))
        result, changes = compare_models(before, after, Path(images).expanduser(), target, label_column)
        return result | (write_pages(page, result, changes, after.spec) if page else {})


def show(result: dict[str, Any], prog: str, foreign: Sequence[str] = ()) -> None:
    for line in (f"{HEADLINES[result['verdict']]}.", *sentences(result), ""):
        say(line)
    if "per_class" in result:
        table = class_table(result)
        for line in aligned(table[: MOST_CLASSES_PRINTED + 1]):
            say(line)
        if len(table) > MOST_CLASSES_PRINTED + 1:
            say(f"The page has all {len(table) - 1:,} classes.")
        say()
    if result["skipped"]:
        say(f"Skipped   {len(result['skipped']):,} unreadable images, which the page lists")
    say(f"Page      {result['page']}")
    if "sheet" in result:
        say(f"Label     in {result['sheet']}, fill in the column 'label' from the top")
        words = result["old"]["model"], result["new"]["model"], result["sheet"]
        say(f"Next      {prog} {shlex.join([*words, *foreign])}")


def gates(result: dict[str, Any], wanted: str | None, most_drop: float | None) -> dict[str, bool]:
    verdict, per_class = result["verdict"], result.get("per_class", {})
    found = {"the new model is worse": verdict != "worse"}
    if wanted:
        found[f"--require better: the verdict is '{verdict}'"] = verdict == wanted
    if most_drop is not None:
        drops = {
            name: 100 * (own["broken"] - own["fixed"]) / own["images"] for name, own in per_class.items()
        }
        fallen = [name for name, drop in drops.items() if drop > most_drop]
        if not per_class or "disputed_share" in result:
            return found | {
                "--max-class-drop: a recall takes labels of images that were taken at random": False
            }
        found[f"--max-class-drop {most_drop:g}: the recall of {listed(fallen)} falls further"] = not fallen
    return found


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.compare") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("old", metavar="OLD", help="a run folder or an ONNX file")
    parser.add_argument("new", metavar="NEW", help="the same")
    parser.add_argument(
        "images", metavar="IMAGES", help="class folders, a table of labels, or unlabelled images"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--out", metavar="PAGE", default="comparison.html", help="default: %(default)s")
    parser.add_argument("--label-column", metavar="NAME", help="the column of a table that holds the labels")
    parser.add_argument("--target", metavar="NAME", help="the images' target, for a run that has several")
    parser.add_argument("--device", choices=["auto", "cpu", "cuda", "mps"], default="auto")
    parser.add_argument("--require", choices=["better"], help="end with status 1 unless this is the verdict")
    parser.add_argument(
        "--max-class-drop",
        type=float,
        metavar="POINTS",
        help="end with status 1 if a class's recall falls further",
    )
    add_flags(parser, "for another program's ONNX file")
    flags = vars(parser.parse_args(arguments))
    as_json, wanted, most_drop = map(flags.pop, ("json", "require", "max_class_drop"))

    def work() -> dict[str, Any]:
        if most_drop is not None and not 0 <= most_drop <= 100:
            raise InputError(
                f"--max-class-drop cannot be {most_drop:g}; give points from 0 to 100, such as 10"
            )
        result = compare(**flags)
        if not as_json:
            with reporting_to(Terminal()):
                show(result, prog, as_words(flags))
        return result

    require(gates(run_command(work, as_json), wanted, most_drop))


if __name__ == "__main__":
    main()
