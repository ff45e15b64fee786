"""The names in a run folder, its record, and who may write there."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from filelock import Timeout
from pydantic import AfterValidator, BaseModel, Field

from adapt import files
from adapt.callback import say
from adapt.errors import InputError
from adapt.images.datasets.answers import DIGESTS
from adapt.nn.classifier import ModelConfig
from adapt.runs.earlier_releases import current_names, is_blank, was_choosing
from adapt.runs.files import read_json, reading, write_bytes, write_json
from adapt.runs.summary import Summary

FORMAT_VERSION = 5

REPLACEMENT = ".replacement"
_CANDIDATE = re.compile(r"candidate-\d+\.safetensors")
_FOR_LABELLING = re.compile(r"(check|to_label|suspect_labels)(\.\w+)?(-\d+)?\.csv|label\.\w+\.html")


class Record(BaseModel, frozen=True):
    """run.json: what was asked for, and on which data."""

    format_version: int = FORMAT_VERSION
    config: ModelConfig = Field(alias="blueprint")
    settings: Annotated[dict[str, Any], AfterValidator(current_names)]
    processes: int = 1
    fingerprints: dict[str, str] = {}  # "source photo" -> a digest of its pixels and labels
    labelled: list[str] = []  # digests of the images whose labels the run was given
    teacher: str | None = None  # a digest of its model
    voters: list[str] | None = None  # those that took part in the pseudo-labels
    fitted_version: str | None = None  # of fitted.json


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.record = self.path / "run.json"
        self.checkpoint = self.path / "checkpoint.safetensors"
        self.last_checkpoint = self.path / "checkpoint-all-labels.safetensors"
        self.model = self.path / "model.safetensors"
        self.samples = self.path / "samples.safetensors"
        self.labelled = self.path / "labelled.safetensors"
        self.images = self.path / "images.zip"
        self.metrics = self.path / "metrics.jsonl"
        self.report = self.path / "report.html"
        self.label_page = self.path / "label.html"
        self.sheet_digests = self.path / DIGESTS
        self.examples = self.path / "examples.json"
        self.next_settings = self.path / "next.toml"
        self.next_round = self.path / "next.json"  # for the labelling app to train by
        self.app_labels = self.path / "labels-app.csv"
        self.summary = self.path / "summary.json"  # written last: it marks a finished run
        self._lock = self.path / ".lock"

    def candidate(self, step: int) -> Path:
        return self.path / f"candidate-{step}.safetensors"

    def candidates(self) -> list[Path]:
        return [path for path in sorted(self.path.glob("candidate-*")) if _CANDIDATE.fullmatch(path.name)]

    def page(self, mark: str = "") -> Path:
        """`mark` sets apart the files of each target but the first."""
        return self.label_page.with_stem(f"label{mark}")

    def sheet(self, name: str) -> Path:
        """Where a sheet may be written: check.csv, or check-2.csv if the user has filled that in."""
        return files.free_name(self.path / f"{name}.csv", "run")

    @property
    def replacement(self) -> "RunFolder":
        """Where --overwrite builds the new run, so that the old one stays until that is whole."""
        return RunFolder(self.path / REPLACEMENT)

    def workspace(self, resume: bool | None) -> "RunFolder":
        """Where a run writes as it goes."""
        is_replacing = self.replacement.record.exists() if resume else self.record.exists()
        return self.replacement if is_replacing else self

    def read_record(self) -> Record:
        if not self.record.exists():
            if was_choosing(self.path):
                raise InputError(
                    f"the run '{self.path}' has not finished; give its command again with --resume"
                )
            raise InputError(
                f"'{self.path}' is no run folder, as it has no run.json; give adapt.train's --out"
            )
        content = read_json(self.record)
        with reading(self.record):
            if content["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"the run '{self.path}' has format version {content['format_version']}, newer than the "
                    f"{FORMAT_VERSION} that this dwt-mec reads; upgrade dwt-mec"
                )
            return Record.model_validate(content)

    def read_summary(self) -> Summary:
        with reading(self.summary):
            return Summary.model_validate(read_json(self.summary))

    def write_record(self, record: Record) -> None:
        write_json(self.record, record.model_dump(mode="json", by_alias=True))

    def check_free(self, resume: bool | None, overwrite: bool) -> None:
        """Refuse to write where something could be lost. `resume` is None for a command that cannot."""
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other; give one of them")
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"'{self.path}' is a file; give a folder as --out")
        if (
            b'"blueprint"' in self.record.read_bytes()
            if self.record.exists()
            else was_choosing(self.path) or self.replacement.record.exists()
        ):
            if not resume and not overwrite:
                go_on = "" if resume is None else "continue it with --resume, "
                raise InputError(
                    f"'{self.path}' already holds a run; {go_on}replace it with --overwrite, "
                    "or give another --out"
                )
            self._enter_earlier_files()
            for path in self._results() if overwrite else ():
                files.check_replaceable(path, "run")
        elif foreign := [path for path in self._results() if path.exists()]:
            raise InputError(f"'{foreign[0]}' is not part of a readable run; move it, or give another --out")
        elif not overwrite and any(not path.name.startswith(".") for path in self.path.glob("*")):
            raise InputError(
                f"'{self.path}' is not empty and holds no run; give another --out, or add --overwrite to "
                "write beside its files"
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system drops the lock when the process dies, so none is ever stale."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = files.lock(self._lock, lambda text: say(text, "warning"))
        except Timeout:
            raise InputError(f"another run is writing '{self.path}'; wait, or give another --out") from None
        with lock:
            files.remove_drafts(self.path)
            yield

    def take_over(self) -> None:
        """Put a finished replacement in the old run's place. If this is cut short, it can be done again."""
        new = self.replacement
        if not (new.record.exists() and new.summary.exists()):
            return
        self.clear()
        for path in [*reversed(new._own_files())]:
            write_bytes(self.path / path.name, path.read_bytes())
        new.discard()

    def discard(self) -> None:
        """For a folder that is wholly ours. The record goes first, so that what is left is never resumed."""
        self.record.unlink(missing_ok=True)
        shutil.rmtree(self.path, ignore_errors=True)

    def clear(self) -> None:
        """Remove what a run wrote, and nobody has changed."""
        for path in self._own_files():
            if path != self.sheet_digests:  # filled-in sheets stay, and need it
                path.unlink()

    def _results(self) -> list[Path]:
        """The summary is the first to go and the last to come, so that a folder in between is unfinished."""
        results = [
            self.summary,
            self.model,
            self.samples,
            self.labelled,
            self.images,
            self.report,
            self.label_page,
        ]
        results += [self.examples, self.next_settings, self.next_round, self.sheet_digests]
        return [*results, self.last_checkpoint, self.checkpoint, self.metrics, self.record]

    def _sheets(self) -> list[Path]:
        return [path for path in sorted(self.path.glob("*.*")) if _FOR_LABELLING.fullmatch(path.name)]

    def _own_files(self) -> list[Path]:
        first, *others = self._results()
        paths = [first, *self._sheets(), *self.candidates(), *others]
        return [path for path in paths if files.is_untouched(path, "run")]

    def _enter_earlier_files(self) -> None:
        """Earlier releases kept no ledger. Their sheets count as untouched if they are blank."""
        if self.record.exists() and not files.is_recorded(self.record):
            for path in [*filter(is_blank, self._sheets()), *self.candidates(), *self._results()]:
                if path.is_file():
                    files.record(path, "run")
