"""Label image files and folders with an exported model, and write the answers as CSV."""

import argparse
import hashlib
import json
import os
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

from rich.console import Console
from rich.progress import track

from adapt.errors import InputError, exit_on_input_error, printable
from adapt.images.datasets import scan_images
from serve.machine import DEVICES, Device

Item = TypeVar("Item")
Paths = str | Path | Sequence[str | Path]


class Row(NamedTuple):
    """A line of the CSV: a label and its confidence, or else an error."""

    path: str
    label: str | None = None
    confidence: float | None = None
    error: str | None = None
    unfamiliar: bool | None = None
    novelty: float | None = None
    review: bool | None = None
    model: str | None = None  # the file's id
    predicted: str | None = None  # the label again, so that a person's correction of `label` can be told
    probabilities: dict[str, float] | None = None  # by class, if they were asked for


def predict(
    model: str | Path,
    paths: Paths,
    out: str | Path | None = None,
    device: Device = "auto",
    novelty_threshold: float | None = None,
    *,
    probabilities: bool = False,
    part: tuple[int, int] = (1, 1),
) -> list[Row]:
    """One row for each file named, and for each image in the folders named; also written to `out`."""
    job = _Job(Path(model), paths, device, novelty_threshold, probabilities, part)
    return list(job.rows(job.files) if out is None else job.write(Path(out), resume=False))


class _Job:
    def __init__(
        self,
        model: Path,
        paths: Paths,
        device: Device,
        novelty_threshold: float | None,
        probabilities: bool,
        part: tuple[int, int],
    ) -> None:
        from serve.classifier import Classifier  # late, so that --help is quick

        self.classifier = Classifier(model, device, novelty_threshold=novelty_threshold)
        self.files, self.part, card = files_at(paths, part), part, self.classifier.card
        lacking = {"unfamiliar", "novelty"} if card.novelty_threshold is None else set()
        lacking |= {"probabilities"} if card.review else {"probabilities", "review"}
        self.fields = [name for name in Row._fields if name not in lacking]
        self.classes = card.classes * probabilities
        self.labelled = 0

    def rows(self, files: list[str]) -> Iterator[Row]:
        from serve.answers import Failure
        from serve.model import classify_each

        results = with_progress(classify_each(self.classifier, files, 1), "Labelling", len(files))
        for file, (_, answer, probabilities, *_) in zip(files, results, strict=True):
            if isinstance(answer, Failure):
                yield Row(file, error=answer.error)
                continue
            assert probabilities is not None
            shown = answer.model_dump(include={"label", "confidence", "unfamiliar", "novelty", "review"})
            by_class = dict(zip(self.classes, probabilities.tolist(), strict=True)) if self.classes else None
            yield Row(file, **shown, model=self.classifier.id, predicted=answer.label, probabilities=by_class)

    def write(self, out: Path, resume: bool) -> Iterator[Row]:
        """Yields each new row once it is written."""
        from serve.predictions_file import Value, writing

        columns = [*self.fields, *(f"p({name})" for name in self.classes)]
        job = ascii([self.classifier.id, self.classifier.novelty_threshold, columns, self.part])
        # Each part is a kind of its own, so that it never replaces another.
        kind = "predictions" + " {}/{}".format(*self.part) * (self.part[1] > 1)
        with writing(out, kind, columns, self.files, job, resume) as file:
            self.labelled = len(self.files) - len(file.remaining)
            if self.labelled:
                print(f"Resuming after {self.labelled:,} of {len(self.files):,} files.", file=sys.stderr)
            for row in self.rows(file.remaining):
                values: list[Value] = [getattr(row, name) for name in self.fields]
                file.write(row.path, values + list(map((row.probabilities or {}).get, self.classes)))
                self.labelled += row.label is not None
                yield row
            if self.files and not self.labelled:
                raise nothing_readable(len(self.files), row.path, row.error)


def _part(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)):
        raise argparse.ArgumentTypeError(f"cannot read {text!r}; give I/N, such as 1/4")
    return int(match[1]), int(match[2])


def main(arguments: Sequence[str] | None = None, prog: str = "python -m serve.predict") -> None:
    parser = argparse.ArgumentParser(
        prog, description=__doc__, epilog="After an interruption, the same command goes on where it was."
    )
    parser.add_argument("model", type=Path, help="an ONNX file written by `python -m export.onnx`")
    parser.add_argument("paths", type=Path, nargs="+", metavar="path", help="an image, or a tree of images")
    parser.add_argument("--out", type=Path, default="predictions.csv", help="default: %(default)s")
    parser.add_argument("--device", choices=DEVICES, default="auto", help="default: CUDA where it works")
    parser.add_argument(
        "--novelty-threshold", type=float, metavar="X", help="above it an image is unfamiliar (default: 1)"
    )
    parser.add_argument("--probabilities", action="store_true", help="add a column for each class")
    parser.add_argument(
        "--part", type=_part, default=(1, 1), metavar="I/N", help="label the Ith of N shares of the files"
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, with the counts")
    flags = vars(parser.parse_args(arguments))
    out, as_json = flags.pop("out"), flags.pop("json")
    with exit_on_input_error():
        if as_json and _is_standard_output(out):
            raise InputError("--json and the CSV cannot share standard output. Give --out a file.")
        job = _Job(**flags)
        for _ in job.write(out, resume=True):
            pass
    summary = f"Labelled {job.labelled:,} of {len(job.files):,} files: {printable(str(out))}"
    print(summary + " (see its error column)" * (job.labelled < len(job.files)), file=sys.stderr)
    if as_json:
        counts = {"files": len(job.files), "labelled": job.labelled, "failed": len(job.files) - job.labelled}
        print(json.dumps({"out": str(out), "model": job.classifier.id, **counts}))


def _is_standard_output(path: Path) -> bool:
    return path.exists() and not path.is_char_device() and os.path.samestat(path.stat(), os.fstat(1))


def files_at(paths: Paths, part: tuple[int, int] = (1, 1)) -> list[str]:
    """Each file that is named, and the images in each folder; of those, the Ith of N parts."""
    index, parts = part
    if not 1 <= index <= parts:
        raise InputError(f"there is no part {index} of {parts}. Count the parts from 1, as in 1/4.")
    files = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not os.path.exists(path):
            raise InputError(f"{path} does not exist. Name image files, or folders that hold them.")
        folder, found = (path, scan_images(path)) if path.is_dir() else (path.parent, [str(path)])
        files += [file for file in found if parts == 1 or _lot(file, folder) % parts == index - 1]
    return files


def _lot(file: str, folder: Path) -> int:
    """From the name within the folder alone, so that machines agree wherever and whenever they list it."""
    name = unicodedata.normalize("NFC", os.path.relpath(file, folder).replace(os.sep, "/"))
    return int.from_bytes(hashlib.sha256(os.fsencode(name)).digest())


def nothing_readable(count: int, file: str, error: str | None) -> InputError:
    return InputError(f"no image can be read, of {count:,} that were tried. The last is '{file}': {error}")


def with_progress(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    console = Console(stderr=True)
    return iter(track(items, description, total, console=console, disable=not console.is_terminal))


if __name__ == "__main__":
    main()
