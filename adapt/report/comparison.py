"""A comparison in words, as a page of the images that changed, and without labels as a sheet."""

import csv
import hashlib
import io
import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from adapt.errors import InputError
from adapt.evaluation.comparison import Change
from adapt.files import check_replaceable, free_name, write
from adapt.images import ImageError, PixelSpec, decode
from adapt.images.datasets import spreadsheet_text
from adapt.report.html import render, thumbnail

MOST_SHOWN = 200  # of each kind of change
SIDE = 128
KINDS = {
    "broken": "Broken: right before, and wrong now",
    "fixed": "Fixed: wrong before, and right now",
    "wrong": "Wrong before, and wrong in another way now",
    "unlabelled": "The images on which they disagree",
}
HEADLINES = {
    "better": "The new model is better",
    "worse": "The new model is worse",
    "unclear": "These labels show no clear difference",
    "unlabelled": "Without labels, neither model can be called better",
}
OF_SETS = {
    "old_precision": "Old precision",
    "new_precision": "New precision",
    "old_average_precision": "Old AP",
    "new_average_precision": "New AP",
}
COLUMNS = ("path", "old", "new", "label", "disputed", "compared")  # the last two count images


def page_path(out: Path) -> Path:
    """Checked before the work begins. A name in .csv is the sheet's, and the page goes beside it."""
    page = out.with_suffix(".html") if out.suffix.lower() == ".csv" else out
    check_replaceable(page, "comparison")
    return page


def write_pages(page: Path, result: dict[str, Any], changes: list[Change], spec: PixelSpec) -> dict[str, str]:
    """Returns the paths of the `page` and of any `sheet`."""
    written = {"page": str(page)}
    try:
        page.parent.mkdir(parents=True, exist_ok=True)
        if result["verdict"] == "unlabelled" and changes and not result["multi_label"]:
            disputed = {each.path: (each.old.label, each.new.label) for each in changes}
            sheet = free_name(page.with_suffix(".csv"), "comparison")
            write(sheet, sheet_content(disputed, result["images"]), "comparison")
            written["sheet"] = str(sheet)
        write(page, _page(result | written, changes, spec), "comparison", private=True)
    except OSError as error:
        raise InputError(f"cannot write '{page}' ({error.strerror}); give another --out") from error
    return written


def _page(result: dict[str, Any], changes: list[Change], spec: PixelSpec) -> bytes:
    kinds = defaultdict[str, list[Change]](list)
    for change in sorted(changes, key=lambda each: -each.new.confidence):
        kinds[_kind(change)].append(change)
    sections = [
        {
            "title": title,
            "count": len(kinds[kind]),
            "images": [
                {"change": each, "name": os.path.basename(each.path), "picture": _picture(each.path, spec)}
                for each in sorted(
                    kinds[kind][:MOST_SHOWN], key=lambda each: (each.old.label, each.new.label)
                )
            ],
        }
        for kind, title in KINDS.items()
        if kinds[kind]
    ]
    return render(
        "comparison.html",
        result=result,
        headline=HEADLINES[result["verdict"]],
        sentences=sentences(result),
        classes=class_table(result) if "per_class" in result else None,
        sections=sections,
    )


def _kind(change: Change) -> str:
    if change.hits is None:
        return "unlabelled"
    return "wrong" if change.hits[0] == change.hits[1] else "broken" if change.hits[0] else "fixed"


def _picture(path: str, spec: PixelSpec) -> str:
    try:
        return thumbnail(decode(path, PixelSpec(SIDE, 3, spec.deep)), SIDE)
    except ImageError:  # it has gone since it was classified
        return ""


def sentences(result: dict[str, Any]) -> list[str]:
    return _on_the_answers(result) + [
        f"The new model drops the promise of {each}." for each in result["dropped_promises"]
    ]


def _on_the_answers(result: dict[str, Any]) -> list[str]:
    images, changed = result["images"], result["changed"]
    if result["verdict"] == "unlabelled":
        if not changed:
            return [f"The two give the same answer for all {images:,} images."]
        if result["multi_label"]:
            return [
                f"They disagree on {changed:,} of the {images:,} images. Label random ones to compare them."
            ]
        return [
            f"They disagree on {changed:,} of the {images:,} images, so their accuracies there differ by "
            f"{100 * changed / images:.1f} points at most. Only those images need labels."
        ]
    gain, low, high = (f"{100 * each:+.1f}" for each in (result["difference"], *result["interval"]))
    where = " on the whole folder" * ("disputed_share" in result)
    key = "mean_average_precision" if result["multi_label"] else "accuracy"
    lines = [f"The {key.replace('_', ' ')}{where} changes by {gain} points (95% interval {low} to {high})."]
    for name in result["collapsed"]:
        own = result["per_class"][name]
        recalls = (
            f"falls from {own['old']:.0%} to {own['new']:.0%}" if "old" in own else "has got clearly worse"
        )
        lines.append(f"The class '{name}' {recalls}.")
    if result["scenes"] < images:
        lines.append(f"The images count as {result['scenes']:,} scenes, since some are near copies.")
    counts = f"the new model fixes {result['fixed']:,} and breaks {result['broken']:,}."
    if "disputed_share" in result:
        return [*lines, f"Of the {images:,} labelled disagreements, {counts}"]
    old, new = result["old"][key], result["new"][key]
    return [*lines, f"It goes from {old:.1%} to {new:.1%} on {images:,} images, of which {counts}"]


def class_table(result: dict[str, Any]) -> list[list[str]]:
    """A heading, and a row for each class. Those that lose most come first."""
    has_recall = "disputed_share" not in result
    more = OF_SETS if result["multi_label"] else {}
    recalls = ["Old recall", "New recall", "Change"] * has_recall
    table = [["Class", "Images", *recalls, *more.values(), "Fixed", "Broken"]]
    changes = {
        name: (own["fixed"] - own["broken"]) / own["images"] for name, own in result["per_class"].items()
    }
    for name in sorted(changes, key=changes.__getitem__):
        own = result["per_class"][name]
        recall = (
            [f"{own['old']:.0%}", f"{own['new']:.0%}", f"{100 * changes[name]:+.0f}"] if has_recall else []
        )
        recall += [f"{own[key]:.0%}" if key in own else "" for key in more]
        table.append([name, f"{own['images']:,}", *recall, f"{own['fixed']:,}", f"{own['broken']:,}"])
    return table


def sheet_content(disputed: Mapping[str, tuple[str, str]], compared: int) -> bytes:
    """At random, so that any number of rows from the top are a fair sample."""
    paths = sorted(disputed, key=lambda path: hashlib.sha256(os.fsencode(path)).digest())
    rows = [
        (*map(spreadsheet_text, (os.path.abspath(path), *disputed[path])), "", len(paths), compared)
        for path in paths
    ]
    csv.writer(text := io.StringIO()).writerows([COLUMNS, *rows])
    return text.getvalue().encode("utf-8-sig")  # the mark tells Excel the encoding
