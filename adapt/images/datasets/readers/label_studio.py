"""Label Studio's full JSON. Its CSV and its short JSON are plain records, and need no reader."""

from pathlib import Path
from typing import Any

from adapt.errors import InputError
from adapt.images.datasets.cells import names_in
from adapt.images.datasets.sheet import Sheet, sheet_of_records

WHOLE_IMAGE = ("choices", "taxonomy")  # the kinds of result that are not about a region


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
