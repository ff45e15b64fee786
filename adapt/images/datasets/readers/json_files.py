"""JSON and JSON Lines: COCO's, Label Studio's, a cloud's manifest, or plain records."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adapt.errors import InputError
from adapt.images.datasets.columns import PATH_HEADINGS, headed
from adapt.images.datasets.names import names_an_image
from adapt.images.datasets.sheet import Sheet, as_text, names_in, sheet_of_records, unreadable

_START = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_SPACE = re.compile(r"\s*")
WHOLE_IMAGE = ("choices", "taxonomy")  # the kinds of result that are not about a region
AMAZON, GOOGLE = "source-ref", "imageGcsUri"


def is_json(path: Path, text: str) -> bool:
    """A list of files may also start with a bracket."""
    is_named_so = path.suffix.lower() in (".json", ".jsonl") and re.search(r"(?m)^\s*[\[{]", text[:1024])
    return bool(is_named_so or _START.match(text))


def read_json(path: Path, text: str) -> Sheet:
    try:
        sheet = _by_layout(path, list(_values(text)))
    except (ValueError, RecursionError) as error:
        raise unreadable(path, text, f"is not valid JSON ({error!s:.100})") from None
    except (AttributeError, LookupError, TypeError):  # a value is not what its layout has there
        sheet = None
    if sheet is None:
        layouts = "Label Studio's, COCO's, a cloud manifest's, or a record for each image"
        raise unreadable(path, text, f"is JSON in none of the layouts that are read ({layouts})")
    return sheet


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


def is_coco(document: object) -> bool:
    return isinstance(document, dict) and {"images", "annotations", "categories"} <= document.keys()


def read_coco(path: Path, document: dict[str, Any]) -> Sheet:
    categories = {as_text(category["id"]): category for category in document["categories"]}
    by_image = defaultdict(list)
    for annotation in document["annotations"]:
        if (number := as_text(annotation["category_id"])) not in categories:
            raise InputError(f"'{path}' uses the category {number:.20}, which it does not list; add it")
        by_image[as_text(annotation["image_id"])].append(categories[number])

    def record(image: dict[str, Any]) -> dict[str, object]:
        own = by_image[as_text(image["id"])]
        return image | {
            "label": [category["name"] for category in own],
            "supercategory": [category.get("supercategory") for category in own],
        }

    if len({as_text(image["id"]) for image in document["images"]}) < len(document["images"]):
        raise InputError(f"'{path}' gives two images the same id, so their labels are ambiguous; mend it")
    return sheet_of_records(path, enumerate(map(record, document["images"]), 1), "file_name", ["label"])


def is_task(record: dict[str, Any]) -> bool:
    return isinstance(record.get("data"), dict) and ("annotations" in record or "completions" in record)


def read_tasks(path: Path, tasks: list[tuple[int, dict[str, Any]]]) -> Sheet:
    """A column for each field of the tasks' data and for each question. Predictions are never read."""
    records, kinds = [], {}
    for number, task in tasks:
        answers: dict[str, list[str]] = {}
        for result in _results(task):
            if names := names_in(result.get("value", {})):
                question = result.get("from_name", "label")
                answers.setdefault(question, []).extend(names)
                kinds[question] = result.get("type")
        records.append((number, task["data"], answers))
    if not kinds:
        raise InputError(f"'{path}' has no labels yet; submit some annotations, and export it again")
    blank: dict[str, list[str]] = {question: [] for question in kinds}  # the data may have such a field too
    return sheet_of_records(
        path,
        ((number, data | blank | answers) for number, data, answers in records),
        label_headings=[question for question, kind in kinds.items() if kind in WHOLE_IMAGE] or kinds,
    )


def _results(task: dict[str, Any]) -> list[dict[str, Any]]:
    """Of the annotations that were not skipped. One that is marked as ground truth overrules the others."""
    annotations = task.get("annotations") or task.get("completions") or []
    kept = [each for each in annotations if not (each.get("was_cancelled") or each.get("skipped"))]
    kept = [each for each in kept if each.get("ground_truth")] or kept
    return [result for annotation in kept for result in annotation.get("result") or []]


def is_manifest(record: dict[str, Any]) -> bool:
    return AMAZON in record or GOOGLE in record


def read_manifest(path: Path, records: list[tuple[int, dict[str, Any]]]) -> Sheet:
    file, answers_of = (AMAZON, _amazon_answers) if AMAZON in records[0][1] else (GOOGLE, _google_answers)
    lines = [(number, record[file], answers_of(record)) for number, record in records]
    jobs = dict.fromkeys(job for _, _, answers in lines for job in answers)
    if not jobs:  # written by hand, with the label under a name of its own
        return sheet_of_records(path, records, file)
    if all(len(answers) < 2 for _, _, answers in lines):  # Rekognition names a job for each class
        lines = [(number, uri, answers | {"label": [*answers.values()]}) for number, uri, answers in lines]
        jobs = {"label": None}
    return sheet_of_records(
        path, ((number, answers | {file: uri}) for number, uri, answers in lines), file, jobs
    )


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
