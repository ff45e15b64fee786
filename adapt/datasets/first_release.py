"""Which images release 0.1 trained on, so that a run that it began can end with the same ones."""

from PIL import Image

from adapt.datasets.folders import Groups, LabelledFolder, class_folders
from adapt.datasets.walking import Warn, find_images, named_as_image
from adapt.errors import InputError, listed
from adapt.images.formats import identify_file

LATER_FORMATS = ("DICOM", "JPEG 2000", "JPEG XL")
READ_MORE_FULLY_SINCE = ("JPEG", "PNG", "TIFF")


def scan_source(folder: str, warn: Warn, *, label_column: str | None = None) -> LabelledFolder:
    """That release read no tables, so `label_column` changes nothing."""
    return class_folders(folder, _find(folder, warn))


def scan_images(folder: str, warn: Warn) -> list[str]:
    return [path for paths in _find(folder, warn).values() for path in paths]


def readable(paths: list[str], labels: list[int], warn: Warn) -> tuple[list[str], list[int]]:
    """Without the files that it skipped. `labels` is empty for a target."""
    kept = [index for index, path in enumerate(paths) if _could_read(path)]
    if skipped := sorted(set(paths) - {paths[index] for index in kept}):
        warn(f"the run began without these images, and goes on without them: {listed(skipped)}")
    return (
        ([paths[index] for index in kept], [labels[index] for index in kept if labels])
        if kept
        else (paths, labels)
    )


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
