"""The JSON Lines of Amazon's Ground Truth and Rekognition, and of Google's Vertex AI."""

from pathlib import Path
from typing import Any

from adapt.images.datasets.sheet import Sheet, sheet_of_records

AMAZON, GOOGLE = "source-ref", "imageGcsUri"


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
