"""The run that follows a labelled one: the same command, with the answers as further labels."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from adapt import pipeline
from adapt.callback import quietly
from adapt.config import Settings, settings_that_are, with_current_names
from adapt.data.domains import Domain
from adapt.data.features import fast_rows, inputs_for
from adapt.data.seen import rows_among
from adapt.datasets.answers import has_answers
from adapt.embedding import embed
from adapt.errors import InputError
from adapt.labelling.next_command import next_folder
from adapt.loading import load
from adapt.planning.consistency import record_of
from adapt.planning.plan import Plan
from adapt.planning.retargeting import plan_retargeting
from adapt.planning.training import plan_training
from adapt.runs.files import read_json, reading
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run
from adapt.selection.search import choose_or_train


class NextRound(NamedTuple):
    run: Run
    directory: str  # from which the settings' paths start
    settings: dict[str, Any]
    retargets: str | None = None
    steps: int = 0
    has_source: bool = False

    @classmethod
    def of(cls, run: Run) -> Self:
        recorded, note = run.record.settings, run.folder.next_round
        is_as_imported = run.source_sample().is_of_head and "retargeted_from" not in recorded
        if is_as_imported or not with_current_names(recorded).get("refresh_steps"):
            raise InputError(
                f"'{run.folder.path}' cannot learn from labels; label a run that was adapted to a target "
                "with the usual method, or score this one with `dwt-mec evaluate`"
            )
        if note.exists():
            with reading(note):
                found = cls(run, **read_json(note))
            return found if os.path.isdir(found.directory) else found._replace(directory=os.curdir)
        # An earlier release did not note the command.
        flags = {name: recorded[name] for name in settings_that_are("flags") if name in recorded}
        return cls(run, os.curdir, flags | {"device": "auto"}, recorded.get("retargeted_from"))

    def images(self) -> tuple[Domain, Plan]:
        """The first target with all its labels so far, as the run's own network takes it."""
        own, run = {name: self.run.record.settings.get(name) for name in ("backbone", "image_size")}, self.run
        with quietly(warn=True):
            plan = replace(self._plan(self._given(**own, eval=None)), resume=None)
            data = load(plan)
            domain = embed(plan, data, record_of(plan, data))[0].targets[0]
        lasting = [name for name in plan.folders.classes if name not in plan.folders.new_classes]
        added = set(run.record.settings.get("new_classes", []))  # which come and go with the answers
        if run.classes[: len(lasting)] != lasting or not added.issuperset(run.classes[len(lasting) :]):
            raise InputError(f"the classes have changed since '{run.folder.path}' was trained; train anew")
        pixels, device, fast = domain.images.pixels, plan.fabric.device, fast_rows(domain, plan.settings)
        inputs = inputs_for(run.model.to(device), pixels, data.cache, device, fast=fast)
        return replace(domain, inputs=inputs, seen=rows_among(domain.images, run.record.labelled)), plan

    def train(self, out: Path, resume: bool = False, overwrite: bool = False) -> None:
        """With both, it starts anew only if it cannot resume."""
        given = self._given(out=out)
        if self.retargets:
            with pipeline.guarded("Your answers are intact"):
                pipeline.run(self._plan(given, overwrite))
            return
        try:
            choose_or_train(given, resume, overwrite and not resume)
        except InputError as error:
            if not (resume and overwrite and str(error).startswith("cannot resume")):
                raise
            choose_or_train(given, resume=False, overwrite=True)

    def labels(self) -> list[str]:
        """The run's own --labels and then the run, but for any run that has no answers at present."""
        path, earlier = self.run.folder.path, self.settings.get("labels", [])
        labels = [*(each for each in earlier if Path(each).resolve() != path), str(path)]
        return [each for each in labels if not RunFolder(each).record.is_file() or has_answers(Path(each))]

    def _plan(self, given: Settings, overwrite: bool = False) -> Plan:
        if self.retargets:
            return plan_retargeting(Path(self.retargets), given, self.steps, overwrite, self.has_source)
        return plan_training(given)

    def _given(self, **changes: Any) -> Settings:
        usual = {"labels": self.labels(), "out": next_folder(self.run.folder.path)}
        return Settings(**self.settings | usual | changes)
