"""Labels that lie in a file for each image, beside it or in a folder beside its own, as a table."""

import os
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

from adapt.errors import InputError
from adapt.images.datasets.names import IMAGE_FOLDER
from adapt.images.datasets.readers import decode_text, read_bytes
from adapt.images.datasets.readers.sidecars import Marks, marks_in
from adapt.images.datasets.sheet import names_in
from adapt.images.datasets.tables import Row, Table
from adapt.images.datasets.tree import entries_if_any

SUFFIXES = (".json", ".xml", ".cls", ".txt")  # the first that gives labels wins
FOLDERS = ("labels", "annotations", "Annotations", "ann")  # in the place of `images`
FILES_TRIED = 50
LEAST_BOXED = 0.9  # of the images. Class folders often have boxes for the faulty ones alone


def read_sidecars(root: str, images: list[str], label_column: str | None) -> Table | None:
    @cache
    def yolo_names(folder: Path) -> list[str]:
        places = [each / "classes.txt" for each in (folder, folder.parent, Path(root))]
        return next((names_in(_text(path).split("\n")) for path in places if path.is_file()), [])

    def marks(path: Path) -> Marks:
        with suppress(InputError, ValueError, AttributeError, TypeError, RecursionError):
            return marks_in(path, _text(path), label_column, yolo_names(path.parent))
        return Marks([], "")  # its image is then named among those with no label

    for files in _by_suffix(root, images):
        paths = list(files.values())
        if not any(marks(path).labels for path in paths[:: 1 + len(paths) // FILES_TRIED]):
            continue
        found = list(map(marks, paths))
        kind = Counter(each.kind for each in found if each.labels).most_common(1)[0][0]
        rows = [
            Row(line, os.path.abspath(image), tuple(dict.fromkeys(each.labels)), {})
            for line, (image, each) in enumerate(zip(files, found, strict=True))
        ]
        named = sum(bool(row.labels) and not row.label.isdigit() for row in rows)
        says_labels = kind != "box" or named >= LEAST_BOXED * len(images)
        return Table(Path(root), rows, "utf-8", kind != "text", kind, says_labels, False, paths)
    return None


def _text(path: Path) -> str:
    return (decode_text(read_bytes(path)) or ("", ""))[0]


def _by_suffix(root: str, images: list[str]) -> list[dict[str, Path]]:
    """For each kind of file, the images that have one, each with its own."""

    @cache
    def near(folder: str) -> dict[str, str]:
        parts = Path(os.path.relpath(folder, root)).parts
        others = [
            os.path.join(root, *parts[:depth], name, *parts[depth + 1 :])
            for depth, part in enumerate(parts)
            if IMAGE_FOLDER.fullmatch(part)
            for name in FOLDERS
        ]
        entries = (entry for each in [*others, folder] for entry in entries_if_any(each))
        return {entry.name.lower(): entry.path for entry in entries if entry.name.lower().endswith(SUFFIXES)}

    found: dict[str, dict[str, Path]] = {suffix: {} for suffix in SUFFIXES}
    for image in images:
        folder, name = os.path.split(image)
        for suffix in SUFFIXES if (files := near(folder)) else ():
            stems = name.lower(), os.path.splitext(name)[0].lower()
            if path := files.get(stems[0] + suffix) or files.get(stems[1] + suffix):
                found[suffix][image] = Path(path)
    return list(found.values())
