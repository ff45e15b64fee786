"""Train the candidates one after another. All processes train, and the first one judges."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

import torch

from adapt.assessment.choice import Choice, Entry
from adapt.config import Settings
from adapt.console import quietly, say
from adapt.data.domains import Domain
from adapt.data.rows import RowCache
from adapt.data.sharing import from_all_ranks
from adapt.kinds import FROZEN
from adapt.runs.files import write_bytes
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run, load_run
from adapt.training.candidates import Candidate
from adapt.training.curriculum import to_withhold
from adapt.training.hardware import is_first_process
from adapt.training.session import Finished, Outcome, run_session
from adapt.training.teaching import sheet_for_teacher, view_of

Value = TypeVar("Value")
SECONDS_TIMED, MOST_TIMED_AT_ONCE = 0.2, 64


class Contest:
    def __init__(self, given: Settings, folder: RunFolder, device: torch.device) -> None:
        self.given, self.folder, self.device = given, folder, device
        self.shared = given.model_dump(exclude_unset=True, exclude={"backbone"}) | {"device": device.type}
        self.settings: dict[str, Settings] = {}  # of each run so far
        self.targets: list[Domain] = []  # as the first candidate read them
        self.classes: list[str] = []
        self.choice: Choice | None = None  # in the first process
        self.best = self.best_frozen = ""

    def enter(self, candidate: Candidate, **more: Any) -> None:
        say(f"Training  {candidate.name}")
        self._train(candidate.name, candidate.settings | more)
        self.best = _in_first_process(lambda: self._challenge(candidate.name))
        if candidate.kind is FROZEN:
            self.best_frozen = self.best

    def teach(self, candidate: Candidate, trial_steps: int) -> None:
        teacher, trial = self._teacher(), f"{candidate.name}-trial"
        say(f"Trying    {candidate.name} for {trial_steps:,} steps, taught by {self.best_frozen}")
        shortened = {"steps": trial_steps, "epochs": None, "taught_share": 1.0}
        self._train(trial, candidate.settings | {"teacher": teacher} | shortened)
        if not _in_first_process(lambda: self._judge.drops(self._entry(candidate.name, trial))):
            self.enter(candidate, teacher=teacher)

    def conclude(self) -> Finished:
        """Resume the winner in the run folder itself. It has no step left, and writes its results there."""
        own = self.given.model_dump(include={"out", "keep_candidates"})
        outcome = _in_first_process(self._move_winner)
        with quietly():
            finished = run_session(self.settings[self.best].model_copy(update=own), True, outcome=outcome)
        _in_first_process(self.folder.remove_networks)
        return finished

    @property
    def _judge(self) -> Choice:
        assert self.choice is not None
        return self.choice

    def _train(self, name: str, own: dict[str, Any]) -> None:
        # The models to choose among stay, so that the winner can be concluded again.
        values = self.shared | own | {"out": self.folder.networks / name, "keep_candidates": True}
        self.settings[name] = Settings(**values)
        with quietly(warn=not self.targets):
            finished = run_session(self.settings[name], resume=True, with_pages=False)
        self.targets, self.classes = self.targets or finished.targets, finished.summary["classes"]

    def _teacher(self) -> Path:
        """A student is measured by labels that it never had, so its teacher must not have had them either."""
        best = self.settings[self.best_frozen]
        if not any(len(to_withhold(domain)) for domain in self.targets):
            return best.out
        name, sheet = f"{self.best_frozen}-teacher", self.folder.networks / "teacher.csv"
        if os.environ.get("LOCAL_RANK", "0") == "0":
            sheet.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(sheet, sheet_for_teacher(self.targets, self.classes))
        from_all_ranks(None)  # no process reads it before that
        self._train(name, best.model_dump(exclude_unset=True) | {"labels": [sheet]})
        return self.settings[name].out

    def _challenge(self, name: str) -> str:
        entry = self._entry(name, name)
        if self.choice is None:
            self.choice = Choice(entry)
        else:
            self.choice.challenge(entry)
        return self.choice.best.name

    def _entry(self, name: str, subfolder: str) -> Entry:
        run, cache = load_run(self.folder.networks / subfolder), RowCache(self.given.cache_megabytes)
        summary = run.summary
        views = [view_of(run, each.name, _sample(each), cache, self.device) for each in self.targets]
        facts = {key: run.record.settings[key] for key in ("backbone", "image_size", "steps")}
        facts["megabytes"] = sum(each.nbytes for each in run.model.parameters()) / 1e6
        facts["images_per_second"] = _images_per_second(run, self.targets[0].name, self.device)
        facts |= {key: summary[key] for key in ("estimated_accuracy", "eval_accuracy") if key in summary}
        measured = [each for each in summary["targets"].values() if "measured_accuracy" in each]
        counts = [each["labelled_sample"]["images"] for each in measured]
        if measured:
            facts["measured_accuracy"] = fmean([each["measured_accuracy"] for each in measured], counts)
        return Entry(name, facts, views, run.record.blueprint.frozen, sum(counts))

    def _move_winner(self) -> Outcome:
        winner = RunFolder(self.settings[self.best].out)
        record = winner.read_record()
        record.settings |= self.given.model_dump(mode="json", include={"out", "keep_candidates"})
        self.folder.remove_files()
        self.folder.write_record(record)
        for path in (winner.checkpoint, *winner.candidates()):
            write_bytes(self.folder.path / path.name, path.read_bytes())
        samples = map(_sample, self.targets)
        disputed = [
            paths[place] for target, paths in enumerate(samples) for place in self._judge.disputed(target)
        ]
        return Outcome(self.given, {"choice": self._judge.facts()}, disputed)


def _in_first_process(work: Callable[[], Value]) -> Value:
    """The others wait, and get its result."""
    return from_all_ranks(work() if is_first_process() else None)[0]  # type: ignore[return-value]


def _sample(domain: Domain) -> list[str]:
    return [domain.images.paths[row] for row in domain.sample(FROZEN.sample_size)]


@torch.inference_mode()
def _images_per_second(run: Run, target: str, device: torch.device) -> float:
    """The best of batches that double until one takes long enough to time."""
    predictor, image = run.predictor(target).to(device), torch.from_numpy(run.target_sample(target)[:1])
    rates: list[float] = []
    count, seconds = 1, 0.0
    while len(rates) < 2 or (seconds < SECONDS_TIMED and count <= MOST_TIMED_AT_ONCE):
        began = time.perf_counter()
        predictor(image.repeat(count, 1, 1, 1).to(device))[0].cpu()
        seconds = time.perf_counter() - began
        rates.append(count / seconds)
        count *= 2
    return max(rates)
