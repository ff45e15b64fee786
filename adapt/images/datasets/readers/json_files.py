"""JSON and JSON Lines: COCO's, a labelling service's, a cloud's manifest, or plain records."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from adapt.errors import InputError
from adapt.images.datasets.columns import PATH_HEADINGS, headed
from adapt.images.datasets.names import names_an_image
from adapt.images.datasets.sheet import (
    ANNOTATIONS,
    Sheet,
    as_text,
    check_size,
    names_in,
    sheet_of_records,
    unreadable,
)

_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_SPACE = re.compile(r"\s*")
WHOLE_IMAGE = ("choices", "taxonomy")  # the kinds of result that are not about a region
AMAZON, GOOGLE = "source-ref", "imageGcsUri"

Records = list[tuple[int, dict[str, Any]]]
# A number, data, and each question's labels, which are None for an image that nobody has looked at.
Answered = Sequence[tuple[int, dict[str, Any], dict[str, list[str]] | None]]


def is_json(path: Path, text: str) -> bool:
    """A list of files may also start with a bracket."""
    is_named_so = path.suffix.lower() in (".json", ".jsonl") and re.search(r"(?m)^\s*[\[{]", text[:1024])
    return bool(is_named_so or _START.match(text))


def read_json(path: Path, text: str) -> Sheet:
    check_size(path, rows=text.count("{") + text.count("["), cells=text.count(","))
    try:
        sheet = _by_layout(path, list(_values(text)))
    except (ValueError, RecursionError) as error:
        raise unreadable(path, text, f"is not valid JSON ({error!s:.100})") from None
    except (AttributeError, LookupError, TypeError):  # a value is not what its layout has there
        sheet = None
    if sheet is None:
        layouts = "Label Studio, Labelbox, Custom Vision, COCO, a cloud's manifest, or a record for each"
        raise unreadable(path, text, f"is JSON in none of the layouts that are read ({layouts})")
    return sheet


def _values(text: str) -> Iterator[tuple[int, Any]]:
    """Each value at the top, of which JSON Lines has many, with the line that it starts on."""
    decoder, line, start, end = json.JSONDecoder(), 1, 0, 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line, start = line + text.count("\n", start, space.end()), space.end()
        value, end = decoder.raw_decode(text, start)
        if not isinstance(value, dict | list):
            raise TypeError
        yield line, value


def _by_layout(path: Path, records: list[tuple[int, Any]]) -> Sheet | None:
    if len(records) == 1:
        if is_coco(document := records[0][1]):
            return read_coco(path, document)
        check_size(path, rows=len(entries := _entries(document)))
        records = list(enumerate(entries, 1))
    if not all(isinstance(record, dict) for _, record in records):
        return None
    if read := next(filter(None, (_reader_of(record) for _, record in records)), None):
        return read(path, records)
    first = records[0][1]
    names_a_file = headed(list(first), PATH_HEADINGS) or any(names_an_image(str(v)) for v in first.values())
    return sheet_of_records(path, records) if names_a_file else None


def _reader_of(record: dict[str, Any]) -> Callable[[Path, Records], Sheet] | None:
    if isinstance(record.get("data"), dict) and ("annotations" in record or "completions" in record):
        return read_tasks
    if "data_row" in record or ("External ID" in record and isinstance(record.get("Label"), dict)):
        return read_labelbox
    if "id" in record and not record.keys().isdisjoint(("originalImageUri", "original_image_uri")):
        return read_custom_vision
    return read_manifest if AMAZON in record or GOOGLE in record else None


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
    return lists[0] if len(lists) == 1 and not _reader_of(document) else [document]


def is_coco(document: object) -> bool:
    return isinstance(document, dict) and {"images", "annotations", "categories"} <= document.keys()


def read_coco(path: Path, document: dict[str, Any]) -> Sheet:
    categories = {as_text(category["id"]): category for category in document["categories"]}
    by_image: dict[str, dict[str, Any]] = defaultdict(dict)
    for annotation in document["annotations"]:
        if (number := as_text(annotation["category_id"])) not in categories:
            raise InputError(f"'{path}' uses the category {number:.20}, which it does not list; add it")
        by_image[as_text(annotation["image_id"])][number] = categories[number]

    def record(image: dict[str, Any]) -> dict[str, object]:
        own = by_image[as_text(image["id"])].values()
        return image | {
            "label": [category["name"] for category in own],
            "supercategory": [category.get("supercategory") for category in own],
        }

    if len({as_text(image["id"]) for image in document["images"]}) < len(document["images"]):
        raise InputError(f"'{path}' gives two images the same id, so their labels are ambiguous; mend it")
    return sheet_of_records(path, enumerate(map(record, document["images"]), 1), "file_name", ["label"])


def read_tasks(path: Path, tasks: Records) -> Sheet:
    """Label Studio's. Predictions are never read."""
    records, whole = [], {}
    for number, task in tasks:
        answers: dict[str, list[str]] = {}
        kept = _annotations(task)
        results = [result for annotation in kept for result in annotation.get("result") or []]
        regions = {each.get("id") for each in results if each.get("type") not in WHOLE_IMAGE} - {None}
        for result in results:
            if names := names_in(value := result.get("value", {})):
                question = result.get("from_name", "label")
                answers.setdefault(question, []).extend(names)
                # A choice about a region has that region's id, and its place.
                is_of_region = result.get("id") in regions or not {"x", "points", "rle"}.isdisjoint(value)
                if result.get("type") in WHOLE_IMAGE and not is_of_region:
                    whole[question] = True
        count = {ANNOTATIONS: len(kept)} if len(kept) > 1 else {}
        records.append((number, task["data"] | count, answers if kept else None))
    return _sheet_of_answers(path, records, whole)


def read_labelbox(path: Path, rows: Records) -> Sheet:
    """Its export of today, and the earlier one with the keys `External ID` and `Label`."""
    records, whole = [], {}
    for number, row in rows:
        data, answers = row.get("data_row", {}), defaultdict[str, list[str]](list)
        labels = [label for project in row.get("projects", {}).values() for label in project["labels"]]
        for marks in [label["annotations"] for label in labels] or [row.get("Label") or {}]:
            for question in marks.get("classifications", []):
                picked = [question[key] for key in ("radio_answer", "answer") if key in question]
                picked += question.get("checklist_answers", question.get("answers", []))
                if names := [_title(each) for each in picked if isinstance(each, dict)]:
                    answers[_title(question)] += names
                    whole[_title(question)] = True
            answers["objects"] += map(_title, marks.get("objects", []))
        files = [row.get("External ID"), *map(data.get, ("external_id", "global_key", "row_data"))]
        cells = {"path": next(filter(None, files), ""), "split": row.get("Data Split")}
        cells |= {ANNOTATIONS: len(labels)} if len(labels) > 1 else {}
        records.append((number, cells, dict(answers) if labels or row.get("Label") else None))
    return _sheet_of_answers(path, records, whole)


def _title(mark: dict[str, Any]) -> str:
    return as_text(mark.get("name") or mark["title"])


def read_custom_vision(path: Path, images: Records) -> Sheet:
    """Azure's list of tagged images, each saved under its id."""
    tags = ((n, image["id"], names_in(image.get("tags") or image.get("regions"))) for n, image in images)
    records = [(number, {"path": name}, {"tags": own} if own else None) for number, name, own in tags]
    return _sheet_of_answers(path, records, ())


def _sheet_of_answers(path: Path, records: Answered, whole: Collection[str]) -> Sheet:
    """A column for each field of the data and for each question. Those about the `whole` image come first."""
    blank: dict[str, list[str]] = {name: [] for *_, own in records if own for name in own if own[name]}
    if not blank:
        raise InputError(f"'{path}' has no labels yet; submit some annotations, and export it again")
    check_size(path, cells=len(blank) * len(records))
    unseen = dict.fromkeys(blank, "<NA>")
    # A field may be named like a question.
    lines = ((number, data | (unseen if own is None else blank | own)) for number, data, own in records)
    return sheet_of_records(path, lines, label_headings=whole or blank)


def _annotations(task: dict[str, Any]) -> list[dict[str, Any]]:
    """Those that were not skipped. One that is marked as ground truth overrules the others."""
    annotations = task.get("annotations") or task.get("completions") or []
    kept = [each for each in annotations if not (each.get("was_cancelled") or each.get("skipped"))]
    return [each for each in kept if each.get("ground_truth")] or kept


def read_manifest(path: Path, records: Records) -> Sheet:
    file, answers_of = (AMAZON, _amazon_answers) if AMAZON in records[0][1] else (GOOGLE, _google_answers)
    lines = [(number, record[file], answers_of(record)) for number, record in records]
    jobs = dict.fromkeys(job for _, _, answers in lines for job in answers)
    if not jobs:  # written by hand, with the label under a name of its own
        return sheet_of_records(path, records, file)
    if all(len(answers) < 2 for _, _, answers in lines):  # Rekognition names a job for each class
        lines = [(number, uri, answers | {"label": [*answers.values()]}) for number, uri, answers in lines]
        jobs = {"label": None}
    uses = [
        record.get("dataItemResourceLabels", {}).get("aiplatform.googleapis.com/ml_use")
        for _, record in records
    ]
    rows = (
        (n, {"split": use} | answers | {file: uri})
        for (n, uri, answers), use in zip(lines, uses, strict=True)
    )
    return sheet_of_records(path, rows, file, jobs)


def _amazon_answers(record: dict[str, Any]) -> dict[str, object]:
    """Each labelling job writes an index under its own name, and the class's name into its metadata."""
    return {
        key.removesuffix("-metadata"): facts.get("class-name", [*facts.get("class-map", {}).values()])
        for key, facts in record.items()
        if key.endswith("-metadata")
    }


def _google_answers(record: dict[str, Any]) -> dict[str, object]:
    marks = [record.get("classificationAnnotation"), *record.get("classificationAnnotations", [])]
    return {"label": [mark["displayName"] for mark in marks if mark]}
