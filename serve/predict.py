"""Label image files and folders with an exported model, and write the answers as CSV."""

import argparse
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from adapt.errors import exit_on_input_error, printable
from serve.listing import Paths, files_at, nothing_readable, with_progress
from serve.machine import DEVICES, Device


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
    review: bool | None = None
    model: str | None = None  # the file's id
    probabilities: dict[str, float] | None = None  # by class, if they were asked for

    @property
    def predicted(self) -> str | None:
        """The label again, so that a row in which a person has corrected `label` can be told from ours."""
        return self.label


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
        self.fields = [*Row._fields, *["unfamiliar", "novelty"] * (card.novelty_threshold is not None)]
        self.fields += [*["review"] * (card.review is not None), "model", "predicted"]
        self.classes = card.classes * probabilities
        self.labelled = 0

    def rows(self, files: list[str]) -> Iterator[Row]:
        from serve.answers import Failure
        from serve.bulk import classify_each

        results = with_progress(classify_each(self.classifier, files, 1), "Labelling", len(files))
        for file, (_, answer, probabilities, *_) in zip(files, results, strict=True):
            if isinstance(answer, Failure):
                yield Row(file, error=answer.error)
                continue
            row = Row(file, answer.label, answer.confidence)
            row.unfamiliar, row.novelty, row.review = answer.unfamiliar, answer.novelty, answer.review
            row.model = self.classifier.id
            if self.classes and probabilities is not None:
                row.probabilities = dict(zip(self.classes, probabilities.tolist(), strict=True))
            yield row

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
    flags = vars(parser.parse_args(arguments))
    out = flags.pop("out")
    with exit_on_input_error():
        job = _Job(**flags)
        for _ in job.write(out, resume=True):
            pass
    summary = f"Labelled {job.labelled:,} of {len(job.files):,} files: {printable(str(out))}"
    print(summary + " (see its error column)" * (job.labelled < len(job.files)), file=sys.stderr)


if __name__ == "__main__":
    main()
