"""The files that a comparison leaves: a page of the images that changed, and without labels a sheet."""

import os
from collections import defaultdict
from pathlib import Path
from typing import Any

from adapt.comparison.results import Change
from adapt.comparison.sheet import sheet_content
from adapt.comparison.wording import HEADLINES, class_table, sentences
from adapt.errors import InputError
from adapt.files import check_replaceable, free_name, write
from adapt.images import ImageError, PixelSpec, decode
from adapt.report.html import render, thumbnail

MOST_SHOWN = 200  # of each kind of change
SIDE = 128
KINDS = {
    "broken": "Broken: right before, and wrong now",
    "fixed": "Fixed: wrong before, and right now",
    "wrong": "Wrong before, and wrong in another way now",
    "unlabelled": "The images on which they disagree",
}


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
        if result["verdict"] == "unlabelled" and changes:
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
    return {None: "unlabelled", change.old.label: "broken", change.new.label: "fixed"}.get(
        change.label, "wrong"
    )


def _picture(path: str, spec: PixelSpec) -> str:
    try:
        return thumbnail(decode(path, PixelSpec(SIDE, 3, spec.deep)), SIDE)
    except ImageError:  # it has gone since it was classified
        return ""
