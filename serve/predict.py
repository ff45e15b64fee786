"""Label image files and folders with an exported model, and write the answers as CSV."""

import argparse
import csv
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TextIO

import numpy as np
from numpy.typing import NDArray

from adapt.datasets import scan_images, spreadsheet_text
from adapt.errors import InputError, exit_on_input_error, printable
from adapt.images import ImageError, decode
from serve.machine import DEVICES, Device, usable_cores

if TYPE_CHECKING:
    from serve.classifier import Classifier

FILES_AT_A_TIME = 32


class _FirstColumns(NamedTuple):
    path: str
    label: str | None = None
    confidence: float | None = None
    error: str | None = None


class Row(_FirstColumns):
    """A line of the CSV: a label and its confidence, or else an error.

    Programs unpack it as four values, so the later columns go by name alone, as in `os.stat_result`.
    """

    unfamiliar: bool | None = None
    novelty: float | None = None


def predict(
    model: str | Path,
    paths: str | Path | Sequence[str | Path],
    out: str | Path | None = None,
    device: Device = "auto",
    novelty_threshold: float | None = None,
) -> list[Row]:
    """One row for each file named, and for each image in the folders named; also written to `out`."""
    from rich.console import Console  # these are late, so that --help is quick
    from rich.progress import track

    from serve.classifier import Classifier

    classifier = Classifier(model, device, novelty_threshold=novelty_threshold)
    paths = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
    files = [file for path in paths for file in _files_at(Path(path))]
    console = Console(stderr=True)
    rows = track(
        _label(classifier, files), "Labelling", len(files), console=console, disable=not console.is_terminal
    )
    if out is None:
        return list(rows)
    if Path(out).exists() and any(os.path.samefile(out, path) for path in (model, *paths)):
        raise InputError(f"writing to {out} would destroy an input. Choose another output file.")
    with _replacing(Path(out)) as file:  # opened first, so that a bad path is found before the work
        finished = list(rows)
        columns = Row._fields + (() if classifier.novelty_threshold is None else ("unfamiliar", "novelty"))
        csv.writer(file).writerow(columns)
        csv.writer(file).writerows([_cell(getattr(row, name)) for name in columns] for row in finished)
    return finished


def _files_at(path: Path) -> list[str]:
    if not os.path.exists(path):
        raise InputError(f"{path} does not exist. Name image files, or folders that hold them.")
    return scan_images(path) if path.is_dir() else [str(path)]


def _label(classifier: "Classifier", files: list[str]) -> Iterator[Row]:
    from serve.classifier import NOT_FINITE

    def read(file: str) -> NDArray[np.uint8] | ImageError:
        try:
            return decode(file, classifier.spec)
        except ImageError as error:
            return error

    with ThreadPoolExecutor(usable_cores()) as decoders:
        for start in range(0, len(files), FILES_AT_A_TIME):
            group = files[start : start + FILES_AT_A_TIME]
            images = list(decoders.map(read, group))
            readable = [image for image in images if not isinstance(image, ImageError)]
            outputs = classifier.run(np.stack(readable)) if readable else None
            answers = (outputs and classifier.answer(outputs, row, 1) for row in range(len(readable)))
            for file, image in zip(group, images, strict=True):
                if isinstance(image, ImageError):
                    yield Row(file, error=str(image))
                elif answer := next(answers):
                    row = Row(file, answer.label, answer.confidence)
                    row.unfamiliar, row.novelty = answer.unfamiliar, answer.novelty
                    yield row
                else:
                    yield Row(file, error=NOT_FINITE)


def _cell(value: str | bool | float | None) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return spreadsheet_text(value or "") if value is None or isinstance(value, str) else f"{value:.6f}"


@contextmanager
def _replacing(path: Path) -> Iterator[TextIO]:
    """A file that takes the name `path` only when complete, so that a failure keeps the earlier one."""
    # Renaming would replace a link or a device, such as /dev/stdout, with a plain file.
    in_place = os.path.islink(path) or (os.path.exists(path) and not os.path.isfile(path))
    draft = path if in_place else path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            yield file
        if not in_place:
            draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another output file.") from None
    finally:
        if not in_place and os.path.exists(draft):
            draft.unlink()


def main(arguments: Sequence[str] | None = None, prog: str = "python -m serve.predict") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__)
    parser.add_argument("model", type=Path, help="an ONNX file written by `python -m export.onnx`")
    parser.add_argument("paths", type=Path, nargs="+", metavar="path", help="an image, or a tree of images")
    parser.add_argument("--out", type=Path, default="predictions.csv", help="default: %(default)s")
    parser.add_argument("--device", choices=DEVICES, default="auto", help="default: CUDA where it works")
    parser.add_argument(
        "--novelty-threshold", type=float, metavar="X", help="above it an image is unfamiliar (default: 1)"
    )
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        rows = predict(**vars(flags))
    labelled = sum(row.error is None for row in rows)
    summary = f"Labelled {labelled:,} of {len(rows):,} files: {printable(str(flags.out))}"
    print(summary if labelled == len(rows) else f"{summary} (see its error column)", file=sys.stderr)


if __name__ == "__main__":
    main()
