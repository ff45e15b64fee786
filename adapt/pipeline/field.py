"""What an update learns from, as files that hold still: a server's store, and the images that a run has kept.

They are laid out in the cache, since the server goes on adding and evicting images meanwhile.
"""

import csv
import hashlib
import io
import itertools
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from adapt.data.store import file_digests
from adapt.errors import InputError
from adapt.files import DIGITS_KEPT, PRIVATE_FOLDER, drafting
from adapt.images.datasets import spreadsheet_text
from adapt.images.datasets.answers import PREDICTED
from adapt.images.datasets.cache import cache_folder
from adapt.images.datasets.label_sets import NO_CLASS, label_number
from adapt.labelling.amendments import corrected_sources, sheets_among
from adapt.labelling.matching import stable_order
from adapt.pipeline.folders import Folders
from adapt.runs.images import LabelledImage, contents, read_index
from adapt.runs.run import Run
from serve.store import Kept, kept_images

DAYS_KEPT = 90
COLUMNS = ("path", "predicted", "label", "time", "asked", "new_class")


class Field(NamedTuple):
    folder: Path  # of the store's images
    paths: list[str]
    labels: list[str]  # a sheet of the corrections and of the run's earlier labels, if there are any
    corrected: set[str]  # the classes that the corrections name
    sources: list[tuple[LabelledImage, str]]  # each with its path


def gather(run: Run, target: str, store: Path, seed: int) -> Field:
    home, index = _home(run, store), read_index(run.folder.images)
    held = _hold(kept_images(store), home / "store", set(run.record.labelled))
    if not held:
        raise InputError(f"'{store}' holds no images; give the folder of `dwt-mec serve --keep`")
    earlier = _laid_out(run, home, (each for each in index.images if each.is_source or each.domain == target))

    rows = [(path, image.label, index.time, "") for image, path in earlier if not image.is_source]
    rows += _corrections(held, seed)
    corrected = {each.label for each in held.values() if each.label and each.label != NO_CLASS}
    sheets = [_write_sheet(home / "from-the-field.csv", rows, run.classes)] if rows else []
    return Field(
        home / "store", sorted(held), sheets, corrected, [each for each in earlier if each[0].is_source]
    )


def kept_sources(run: Run) -> list[tuple[LabelledImage, str]]:
    """The source images that a run has kept, each with its path."""
    wanted = [each for each in read_index(run.folder.images).images if each.is_source]
    return _laid_out(run, _home(run, run.folder.path), wanted) if wanted else []


def with_kept_sources(folders: Folders, kept: list[tuple[LabelledImage, str]], labels: list[str]) -> Folders:
    """`labels` are the run's --labels, whose sheets may correct those of the source."""
    sources = {image.domain: f"the kept images of {image.domain}" for image, _ in kept}
    paths, known = ({folder: list[Any]() for folder in sources.values()} for _ in range(2))
    for image, path in kept:
        paths[sources[image.domain]].append(path)
        known[sources[image.domain]].append(label_number(folders.classes, image.label))
    were = {image.was: path for image, path in kept}
    paths, known = corrected_sources(sheets_among(labels), paths, known, folders.classes, were)
    return replace(folders, sources=sources, paths=paths | folders.paths, labels=known)


def _laid_out(run: Run, home: Path, wanted: Iterable[LabelledImage]) -> list[tuple[LabelledImage, str]]:
    return [
        (image, _put(home / "run", image.name, file)) for image, file in contents(run.folder.images, wanted)
    ]


def _home(run: Run, store: Path) -> Path:
    """The same for `label` and for `update`, so that an image that was asked about outlasts its eviction."""
    homes = cache_folder() / "updates"
    homes.parent.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
    homes.mkdir(PRIVATE_FOLDER, exist_ok=True)
    key = hashlib.sha256(ascii((run.folder.path.resolve(), store.resolve())).encode()).hexdigest()
    (home := homes / key[:16]).mkdir(exist_ok=True)
    os.utime(home)
    for other in homes.iterdir():
        if time.time() - other.stat().st_mtime > DAYS_KEPT * 24 * 3600:
            shutil.rmtree(other, ignore_errors=True)
    return home.absolute()


def _hold(images: list[Kept], folder: Path, learnt: set[str]) -> dict[str, Kept]:
    """A store's names mark its files as no fair sample, so those that can measure get a plain name.

    Those are the uniform sample since the last of it that the run has learnt. Before that, to leave out the
    corrected images would leave the easy ones.
    """
    digests = file_digests([str(each.path) for each in images])
    taught = (each for each, digest in zip(images, digests, strict=True) if digest[:DIGITS_KEPT] in learnt)
    since, held = max((each.received for each in taught if each.uniform), default=-1.0), {}
    folder.mkdir(exist_ok=True)
    for each in images:
        is_fair = each.uniform and each.received > since
        path = folder / (each.path.name.partition("-")[2] if is_fair else each.path.name)
        with suppress(FileNotFoundError):  # it has just been evicted
            if not path.exists():
                _write(path, each.path.read_bytes())
            held[str(path)] = each._replace(uniform=is_fair)
    return held


def _corrections(held: dict[str, Kept], seed: int) -> Iterator[tuple[str, str, float, str]]:
    """People mostly correct errors. So these measure only as far as the random order has no gap."""
    fair = sorted(path for path, each in held.items() if each.uniform)
    in_order = (fair[row] for row in stable_order(file_digests(fair), seed))
    unbroken = set(itertools.takewhile(lambda path: held[path].label, in_order))
    for path, each in held.items():
        if each.label:
            yield path, each.label, each.labelled_at, "" if path in unbroken else PREDICTED


def _write_sheet(path: Path, rows: list[tuple[str, str, float, str]], classes: list[str]) -> str:
    writer = csv.writer(text := io.StringIO())
    writer.writerow(COLUMNS)
    for file, label, seconds, asked in rows:
        when = datetime.fromtimestamp(seconds, UTC).isoformat(timespec="microseconds")
        is_new = label != NO_CLASS and label_number(classes, label) < 0
        writer.writerow(map(spreadsheet_text, (file, "", label, when, asked, "yes" * is_new)))
    _write(path, text.getvalue().encode("utf-8-sig"))
    return str(path)


def _put(folder: Path, name: str, content: bytes) -> str:
    path = folder / f"{hashlib.sha256(content).hexdigest()[:20]}{Path(name).suffix}"
    if not path.exists():
        folder.mkdir(exist_ok=True)
        _write(path, content)
    return str(path)


def _write(path: Path, content: bytes) -> None:
    with drafting(path, private=True) as draft:
        draft.write_bytes(content)
        draft.replace(path)
