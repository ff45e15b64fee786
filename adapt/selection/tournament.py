"""Train the candidates one after another. All processes train, and the first one judges."""

import csv
import io
import os
import time
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch

from adapt import pipeline
from adapt.callback import quietly, say
from adapt.config import Settings
from adapt.data.domains import UNLABELLED, Domain
from adapt.datasets import spreadsheet_text
from adapt.datasets.labels import NO_CLASS
from adapt.distributed import from_all_ranks, in_first_process, local_rank
from adapt.evaluation.evidence import measurable
from adapt.planning.plan import Choice
from adapt.planning.training import plan_training
from adapt.runs.files import write_bytes
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run, load_run
from adapt.runs.summary import Summary
from adapt.selection.candidates import Candidate
from adapt.selection.ranking import Entry, Ranking

SECONDS_TIMED, MOST_TIMED_AT_ONCE = 0.2, 64
MOST_COMPARED = 4096  # images of a target


class Tournament:
    def __init__(self, given: Settings, folder: RunFolder, device: torch.device) -> None:
        self.given, self.folder, self.device = given, folder, device
        self.shared = given.model_dump(exclude_unset=True, exclude={"backbone"}) | {"device": device.type}
        self.settings: dict[str, Settings] = {}  # of each run so far
        self.targets: list[Domain] = []  # as the first candidate read them
        self.classes: list[str] = []
        self.ranking: Ranking  # in the first process, from the first candidate on
        self.best = self.best_frozen = ""

    def enter(self, candidate: Candidate, **more: Any) -> None:
        say(f"Training  {candidate.name}")
        self._train(candidate.name, candidate.settings | more)
        self.best = in_first_process(lambda: self._challenge(self._entry(candidate, candidate.name)))
        if not candidate.is_student:
            self.best_frozen = self.best

    def teach(self, candidate: Candidate, trial_steps: int) -> None:
        taught = {"teacher": self._teacher(), "fast_features": False}  # a student takes pixels
        trial = f"{candidate.name}-trial"
        say(f"Trying    {candidate.name} for {trial_steps:,} steps, taught by {self.best_frozen}")
        shortened = {"steps": trial_steps, "epochs": None, "taught_share": 1.0}
        self._train(trial, candidate.settings | taught | shortened)
        if not in_first_process(lambda: self.ranking.drops(self._entry(candidate, trial))):
            self.enter(candidate, **taught)

    def conclude(self) -> Summary:
        """Resume the winner in the run folder itself. It has no step left, and writes its results there."""
        own = self.given.model_dump(include={"out", "keep_candidates"})
        choice = in_first_process(self._move_winner)
        with quietly():
            plan = plan_training(self.settings[self.best].model_copy(update=own), resume=True)
        summary = pipeline.run(replace(plan, choice=choice)).summary
        in_first_process(self.folder.remove_networks)
        return summary

    def _train(self, name: str, own: dict[str, Any]) -> None:
        # The models to choose among stay, so that the winner can be concluded again.
        values = self.shared | own | {"out": self.folder.networks / name, "keep_candidates": True}
        self.settings[name] = Settings(**values)
        with quietly(warn=not self.targets):
            finished = pipeline.run(
                replace(plan_training(self.settings[name], resume=True), writes_pages=False)
            )
        self.targets, self.classes = self.targets or finished.data.targets, finished.summary.classes

    def _teacher(self) -> Path:
        """A student is measured by labels that it never had, so its teacher must not have had them either."""
        best = self.settings[self.best_frozen]
        targets = [replace(domain, withheld=measurable(domain, every=2)) for domain in self.targets]
        if not any(len(domain.withheld) for domain in targets):
            return best.out
        name, sheet = f"{self.best_frozen}-teacher", self.folder.networks / "teacher.csv"
        if local_rank() == 0:
            sheet.parent.mkdir(parents=True, exist_ok=True)
            write_bytes(sheet, _training_labels(targets, self.classes))
        from_all_ranks(None)  # no process reads it before that
        self._train(name, best.model_dump(exclude_unset=True) | {"labels": [sheet]})
        return self.settings[name].out

    def _challenge(self, entry: Entry) -> str:
        if self.best:
            self.ranking.challenge(entry)
        else:
            self.ranking = Ranking(entry)
        return self.ranking.best.name

    def _entry(self, candidate: Candidate, subfolder: str) -> Entry:
        run = load_run(self.folder.networks / subfolder)
        views = [run.outputs(each.name, _sample(each), self.device, exact=False) for each in self.targets]
        facts = {key: run.record.settings[key] for key in ("backbone", "image_size", "steps")}
        facts["megabytes"] = sum(each.nbytes for each in run.model.parameters()) / 1e6
        facts["images_per_second"] = _images_per_second(run, self.targets[0].name, self.device)
        facts |= run.summary.model_dump(include={"estimated_accuracy", "eval_accuracy"}, exclude_none=True)
        samples = [each.labelled_sample for each in run.summary.targets.values() if each.labelled_sample]
        counts = [int(each["images"]) for each in samples]
        if samples:
            facts["measured_accuracy"] = fmean([each["with_labels"] for each in samples], counts)
        return Entry(candidate.name, facts, views, candidate.is_student, sum(counts))

    def _move_winner(self) -> Choice:
        winner = RunFolder(self.settings[self.best].out)
        record, own = (
            winner.read_record(),
            self.given.model_dump(mode="json", include={"out", "keep_candidates"}),
        )
        self.folder.clear()
        self.folder.write_record(record.model_copy(update={"settings": record.settings | own}))
        for path in (winner.checkpoint, *winner.candidates()):
            write_bytes(self.folder.path / path.name, path.read_bytes())
        samples = enumerate(map(_sample, self.targets))
        disputed = [paths[place] for target, paths in samples for place in self.ranking.disputed(target)]
        return Choice(self.given, self.ranking.facts(), disputed)


def _sample(domain: Domain) -> list[str]:
    return [domain.images.paths[row] for row in domain.sample(MOST_COMPARED)]


def _training_labels(targets: list[Domain], classes: list[str]) -> bytes:
    """As a table that --labels reads."""
    rows = [
        (
            os.path.abspath(domain.images.paths[row]),
            classes[domain.labels[row]] if domain.labels[row] >= 0 else NO_CLASS,
        )
        for domain in targets
        for row in np.flatnonzero(domain.training_labels != UNLABELLED)
    ]
    csv.writer(text := io.StringIO()).writerows(
        [("path", "label"), *(map(spreadsheet_text, row) for row in rows)]
    )
    return text.getvalue().encode()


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
