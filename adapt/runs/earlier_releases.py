"""All that is needed to read what earlier releases stored in a run folder, and to finish their runs.

A reader that only supplies a default for a missing field stays with that field.
"""

import hashlib
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from adapt.data.collection import Collection
from adapt.errors import InputError, listed
from adapt.images.datasets.folders import Groups, LabelledFolder, class_folders
from adapt.images.datasets.tables import read_table
from adapt.images.datasets.tree import Warn, find_images, named_as_image
from adapt.images.decoding import identify_file

EARLIER_NAMES = {
    "perturbation": "augmentation",
    "survey_steps": "refresh_steps",
    "first_impressions": "pretrained_features",
    "even_pull": "distribution_alignment",
    "skew_tolerance": "label_shift_tolerance",
    "ease_off": "weigh_by_domain_gap",
}
LAST_WITH_WHOLE_PIXELS = 2  # the format whose fingerprints are of the pixels, and not of their digests
SHEETS = ("path", "predicted", "label"), ("path", "label", "predicted", "doubt", "side", "given")
LATER_FORMATS = ("DICOM", "JPEG 2000", "JPEG XL")
READ_MORE_FULLY_SINCE = ("JPEG", "PNG", "TIFF")


def current_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {EARLIER_NAMES.get(name, name): value for name, value in settings.items()}


def current_tensors(source_sample: dict[str, Tensor]) -> dict[str, Tensor]:
    """Format 2 kept one that is no longer used."""
    return {name: tensor for name, tensor in source_sample.items() if name != "inner"}


def whole_fingerprint(images: Collection, count: int) -> str:
    """As formats 1 and 2 have it: of the first `count` images' very pixels, and the labels."""
    digest = hashlib.sha256()
    for content in chain(images.pixels.each(range(count)), [images.labels]):
        digest.update(content.tobytes())
    return digest.hexdigest()


def was_choosing(folder: Path) -> bool:
    """Whether --backbone auto was still trying several networks there. That run goes on with the default."""
    return any(folder.glob("networks.partial/*/run.json"))


def is_blank(sheet: Path) -> bool:
    """Where there is no ledger, whether a sheet is as its run wrote it. The suspect labels come filled in."""
    try:
        rows = read_table(sheet).rows
    except InputError:
        return False
    return all(tuple(row.cells) in SHEETS and row.label == row.cells.get("given", "") for row in rows)


def scan_source(folder: str, warn: Warn, **options: Any) -> LabelledFolder:
    """The images that the first release trained on. It read no tables, so the `options` change nothing."""
    return class_folders(folder, _find(folder, warn))


def scan_images(folder: str, warn: Warn) -> list[str]:
    return [path for paths in _find(folder, warn).values() for path in paths]


def readable(paths: list[str], labels: list[int], warn: Warn) -> tuple[list[str], list[int]]:
    """Without the files that it skipped. `labels` is empty for a target."""
    kept = [index for index, path in enumerate(paths) if _could_read(path)]
    if skipped := sorted(set(paths) - {paths[index] for index in kept}):
        warn(f"the run began without these images, and goes on without them: {listed(skipped)}")
    if not kept:
        return paths, labels
    return [paths[index] for index in kept], [labels[index] for index in kept if labels]


def _could_read(path: str) -> bool:
    if (name := _format(path)) not in READ_MORE_FULLY_SINCE:
        return name not in LATER_FORMATS
    try:
        with Image.open(path, formats=[name]) as image:
            image.load()
    except Exception:
        return False
    return True


def _find(folder: str, warn: Warn) -> Groups:
    def was_listed(path: str) -> bool:
        if path.lower().endswith((".dcm", ".dicom", ".j2k", ".j2c", ".jpf", ".jpx")):
            return False
        return named_as_image(path) or _format(path) not in LATER_FORMATS

    found = find_images(folder, warn)
    groups = {name: list(filter(was_listed, paths)) for name, paths in found.items()}
    if groups != found:
        warn(f"the run began without the DICOM and JPEG 2000 files in '{folder}', and goes on without them")
    if not any(groups.values()):
        raise InputError(f"'{folder}' holds none of the images that the run began with; give the run's own")
    return groups


def _format(path: str) -> str:
    return found.name if (found := identify_file(path)) else ""
