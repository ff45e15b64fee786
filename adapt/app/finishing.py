"""Train the next round, and export it, in the background. The page asks how far that has come."""

import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from adapt.app.next_round import NextRound
from adapt.callback import Item, reporting_to
from adapt.console import Terminal
from adapt.errors import InputError
from adapt.labelling.next_command import command_line
from adapt.runs.folder import RunFolder
from export.onnx import export_onnx


class Finishing(Terminal):
    def __init__(self, next_round: NextRound) -> None:
        super().__init__()
        self._next_round, self._busy = next_round, threading.Lock()
        self.run: RunFolder | None = None
        self.state: dict[str, Any] = {}

    def train(self) -> None:
        self._begin("Training", self._train)

    def export(self) -> None:
        if not (run := self.run):
            raise InputError("there is no new run to export yet; finish first")
        self._begin("Exporting", lambda: self._export(run.path))

    def progress(self, items: Iterable[Item], description: str, total: int, done: int) -> Iterator[Item]:
        for count, item in enumerate(super().progress(items, description, total, done), done + 1):
            self.state = self.state | {"doing": f"{description}: {count:,} of {total:,}"}
            yield item
        self.state = self.state | {"doing": "Working"}

    def _train(self) -> dict[str, Any]:
        out, summary = self._next_round.train()
        self.run, target = RunFolder(out.absolute()), next(iter(summary.targets.values()))
        lines = [f"The verdict is {target.verdict_in_words}.", *target.reasons]
        if target.measured_accuracy_range:
            low, high = target.measured_accuracy_range
            lines.insert(0, f"It measures {target.measured_accuracy:.0%}, from {low:.0%} to {high:.0%}.")
        return {"run": str(self.run.path), "verdict": " ".join(lines), "model": None}

    def _export(self, run: Path) -> dict[str, Any]:
        export_onnx(run, model := run / "model.onnx", target=self._next_round.run.record.config.targets[0])
        return {"model": str(model), "command": command_line("serve", model)}

    def _begin(self, doing: str, work: Callable[[], dict[str, Any]]) -> None:
        def finish() -> None:
            outcome = {"error": "Something went wrong, and the terminal says what. Your answers are saved."}
            try:
                with reporting_to(self):
                    outcome = work()
            except InputError as error:
                outcome = {"error": str(error)}
            finally:
                self.state = self.state | outcome | {"doing": None}
                self._busy.release()

        if self._busy.acquire(blocking=False):  # a second click joins the first
            self.state = self.state | {"doing": doing, "error": None}
            threading.Thread(target=finish, daemon=True).start()
