"""The labels in the file of one image: LabelMe's or other JSON, Pascal VOC's XML, YOLO's or a bare name."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from adapt.images.datasets.columns import LABEL_HEADINGS, RARER_LABEL_HEADINGS, SUBJECT_HEADINGS, headed
from adapt.images.datasets.readers.cvat import parse_xml
from adapt.images.datasets.sheet import names_in

_YOLO_LINE = re.compile(r"(\d{1,9})(?:\s+[\d.e-]+){4,}+")


class Marks(NamedTuple):
    labels: list[str]
    kind: str  # "label" for the whole image, "box", or "text", which may also be a caption


def marks_in(path: Path, text: str, label_column: str | None, yolo_names: Sequence[str]) -> Marks:
    if path.suffix.lower() == ".xml":
        return Marks(names_in([name.text for name in parse_xml(path, text).findall("object/name")]), "box")
    if path.suffix.lower() == ".json":
        record = json.loads(text)
        keys = list(record)
        named = [keys[n] for n in headed(keys, LABEL_HEADINGS + RARER_LABEL_HEADINGS + SUBJECT_HEADINGS)]
        flags = record.get("flags") if isinstance(record.get("flags"), dict) else {}
        ticked = [name for name, is_set in flags.items() if is_set and not name.startswith("__")]
        whole = record[label_column] if label_column in record else ticked or [record[key] for key in named]
        if (labels := names_in(whole)) or flags:
            return Marks(labels, "label")
        return Marks(names_in(record.get("shapes")), "box")
    lines = names_in(text.split("\n"))
    if (boxes := [int(box[1]) for box in map(_YOLO_LINE.fullmatch, lines) if box]) or not lines:
        return Marks([yolo_names[each] if each < len(yolo_names) else str(each) for each in boxes], "box")
    return Marks(lines, "text")
