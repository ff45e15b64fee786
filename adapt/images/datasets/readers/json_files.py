"""JSON and JSON Lines: which tool's layout a file has, or else plain records such as Hugging Face's."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from adapt.images.datasets.columns import PATH_HEADINGS, headed
from adapt.images.datasets.names import names_an_image
from adapt.images.datasets.readers.coco import is_coco, read_coco
from adapt.images.datasets.readers.label_studio import is_task, read_tasks
from adapt.images.datasets.readers.manifests import is_manifest, read_manifest
from adapt.images.datasets.readers.text import unreadable
from adapt.images.datasets.sheet import Sheet, sheet_of_records

_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_SPACE = re.compile(r"\s*")


def is_json(path: Path, text: str) -> bool:
    """A list of files may also start with a bracket."""
    is_named_so = path.suffix.lower() in (".json", ".jsonl") and re.search(r"(?m)^\s*[\[{]", text[:1024])
    return bool(is_named_so or _START.match(text))


def read_json(path: Path, text: str, encoding: str) -> Sheet:
    try:
        sheet = _by_layout(path, list(_values(text)))
    except (ValueError, RecursionError) as error:
        raise unreadable(path, text, f"is not valid JSON ({error!s:.100})") from None
    except (AttributeError, LookupError, TypeError):  # a value is not what its layout has there
        sheet = None
    if sheet is None:
        layouts = "Label Studio's, COCO's, a cloud manifest's, or a record for each image"
        raise unreadable(path, text, f"is JSON in none of the layouts that are read ({layouts})")
    return replace(sheet, encoding=encoding)


def _values(text: str) -> Iterator[tuple[int, Any]]:
    """Each value at the top, of which JSON Lines has many, with the line that it starts on."""
    decoder, line, start, end = json.JSONDecoder(), 1, 0, 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line, start = line + text.count("\n", start, space.end()), space.end()
        value, end = decoder.raw_decode(text, start)
        yield line, value


def _by_layout(path: Path, records: list[tuple[int, Any]]) -> Sheet | None:
    if len(records) == 1:
        if is_coco(document := records[0][1]):
            return read_coco(path, document)
        records = list(enumerate(_entries(document), 1))
    if not all(isinstance(record, dict) for _, record in records):
        return None
    if any(is_task(record) for _, record in records):
        return read_tasks(path, records)
    if is_manifest(first := records[0][1]):
        return read_manifest(path, records)
    names_a_file = headed(list(first), PATH_HEADINGS) or any(names_an_image(str(v)) for v in first.values())
    return sheet_of_records(path, records) if names_a_file else None


def _entries(document: Any) -> list[Any]:
    """Of a list, of an object from file to label, or of an object around one list of records."""
    if isinstance(document, list):
        return document
    if all(map(names_an_image, document)):
        return [
            {**(value if isinstance(value, dict) else {"label": value}), "path": name}
            for name, value in document.items()
        ]
    lists = [
        each for each in document.values() if isinstance(each, list) and each and isinstance(each[0], dict)
    ]
    return lists[0] if len(lists) == 1 and not (is_task(document) or is_manifest(document)) else [document]
