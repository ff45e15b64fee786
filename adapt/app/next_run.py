"""Train the next round, and export it, in the background. The page asks how far that has come."""

import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from adapt.app.sheet import write_private
from adapt.callback import Item, Terminal, reporting_to
from adapt.errors import InputError, printable
from adapt.files import sha256_of
from adapt.pipeline import stages
from adapt.pipeline.next_round import NextRound, command_line, next_folder
from adapt.pipeline.record import CannotResume
from adapt.report.terminal import beside_unadapted
from adapt.runs.files import explaining_faults
from adapt.runs.folder import RunFolder
from export.onnx import export_onnx

NOTE = ".labelled-in-the-app.json"


class Note(BaseModel):
    """It lies in each run that the app begins, so the app knows its own runs after a restart or a move."""

    origin: str  # the run that was labelled
    answers: dict[str, str]
    export: tuple[str, int] | None = None  # the file's name, and when it was written

    def write(self, run: Path) -> None:
        write_private(run / NOTE, self.model_dump_json().encode())

    def model_in(self, run: Path) -> Path | None:
        """The app's export, while nobody has changed it."""
        if self.export and (model := run / self.export[0]).is_file():
            return model if model.stat().st_mtime_ns == self.export[1] else None
        return None


class NextRun(Terminal):
    def __init__(self, next_round: NextRound) -> None:
        super().__init__()
        self._next_round, self._busy, folder = next_round, threading.Lock(), next_round.run.folder
        self._origin = ascii((folder.path.name, sha256_of(folder.record)))
        self._target = next_round.target
        self._work: dict[str, str | None] = {"doing": None, "error": None}

    @property
    def run(self) -> RunFolder | None:
        """The latest round that has finished."""
        return RunFolder(latest[0]) if (latest := self._latest(finished=True)) else None

    def state(self, answers: Mapping[str, str]) -> dict[str, Any]:
        state: dict[str, Any] = dict(self._work)
        state["interrupted"] = not state["doing"] and self._latest(finished=False) is not None
        with suppress(InputError):  # a damaged run is not offered
            if latest := self._latest(finished=True):
                state |= self._described(*latest, answers)
        return state

    def train(self, answers: Mapping[str, str]) -> None:
        self._begin("Training", lambda: self._train(Note(origin=self._origin, answers=dict(answers))))

    def export(self) -> None:
        if not (latest := self._latest(finished=True)):
            raise InputError("there is no new run to export yet; finish first")
        self._begin("Exporting", lambda: self._export(*latest))

    def progress(self, items: Iterable[Item], description: str, total: int, done: int) -> Iterator[Item]:
        for count, item in enumerate(super().progress(items, description, total, done), done + 1):
            self._work = self._work | {"doing": f"{description}: {count:,} of {total:,}"}
            yield item
        self._work = self._work | {"doing": "Working"}

    def _latest(self, finished: bool) -> tuple[Path, Note] | None:
        notes = self._next_round.run.folder.path.parent.glob(f"*-round*/{NOTE}")
        for run in sorted((each.parent for each in notes), key=lambda x: (len(x.name), x.name), reverse=True):
            with suppress(OSError, ValidationError):
                note = Note.model_validate_json((run / NOTE).read_bytes())
                if note.origin == self._origin and RunFolder(run).summary.exists() == finished:
                    return run, note
        return None

    def _described(self, run: Path, note: Note, answers: Mapping[str, str]) -> dict[str, Any]:
        summary, model = RunFolder(run).read_summary(), note.model_in(run)
        target = summary.targets[str(self._target)]
        lines = [f"The verdict is {target.verdict_in_words}.", *target.reasons]
        lines += beside_unadapted(summary, str(self._target)) if summary.compared else []
        if target.measured:
            figure, low, high = target.measured
            lines.insert(0, f"It measures {target.in_words(figure, 0)}, from {low:.0%} to {high:.0%}.")
        return {
            "run": printable(str(run)),
            "verdict": printable(" ".join(lines)),
            "warnings": list(map(printable, summary.warnings)),
            "behind": len({image for image, _ in note.answers.items() ^ answers.items()}),
            "model": model and printable(str(model)),
            "command": model and printable(command_line("serve", model)),
        }

    def _train(self, note: Note) -> None:
        """In the folder of a round that was interrupted, if there is one."""
        labelled = self._next_round.run.folder.path
        out, before = self._latest(finished=False) or (next_folder(labelled), None)
        out.mkdir(labelled.stat().st_mode & 0o777 | 0o700, exist_ok=before is not None)
        note.write(out)
        try:
            job = self._next_round.job(out=out)
            if before == note and not job.retargets:
                with suppress(CannotResume):
                    stages.run(job, resume=True)
                    return
            stages.run(job, overwrite=before is not None)
        except InputError:
            if not RunFolder(out).record.exists():  # it never began
                (out / NOTE).unlink()
                with suppress(OSError):
                    out.rmdir()
            raise

    def _export(self, run: Path, note: Note) -> None:
        """Under a free name, so that it replaces nothing."""
        if note.model_in(run):
            return
        names = (f"model{f'-{number}' * (number > 1)}.onnx" for number in itertools.count(1))
        model = next(run / name for name in names if not os.path.lexists(run / name))
        export_onnx(run, model, target=self._target)
        note.model_copy(update={"export": (model.name, model.stat().st_mtime_ns)}).write(run)

    def _begin(self, doing: str, work: Callable[[], None]) -> None:
        def finish() -> None:
            error: str | None = "Something went wrong, and the terminal says what. Your answers are saved."
            try:
                with reporting_to(self), explaining_faults("Your answers are intact"):
                    work()
                error = None
            except InputError as refusal:
                error = printable(str(refusal))
            finally:
                self._work = {"doing": None, "error": error}
                self._busy.release()

        if self._busy.acquire(blocking=False):  # a second click joins the first
            self._work = {"doing": doing, "error": None}
            threading.Thread(target=finish, daemon=True).start()
