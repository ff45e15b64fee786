"""The round after a run: the same job, with the run's answers as further labels and a new folder."""

import itertools
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

from adapt.config import Settings, settings_that_are
from adapt.errors import InputError
from adapt.images.datasets.answers import has_answers
from adapt.pipeline.minutes import minutes_with_adapters, operations_of
from adapt.pipeline.plan import Job, Plan
from adapt.runs.files import json_bytes, read_json, reading
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run

MODULES = {"export": "export.onnx", "predict": "serve.predict", "serve": "serve"}  # else adapt.COMMAND


def command_line(command: str, *arguments: object) -> str:
    """A command of dwt-mec, spelt so that it works in the shell from which this one was called."""
    called = sys.argv[0]
    if Path(called).stem == "dwt-mec":
        return shlex.join([_shortest(called), command, *map(str, arguments)])
    module = MODULES.get(command, f"adapt.{command}")
    return shlex.join([_shortest(sys.executable), "-m", module, *map(str, arguments)])


def next_round(plan: Plan) -> tuple[str, dict[Path, bytes]]:
    """Its command, and the files that a run keeps for it: the job, and any settings that have no flag."""
    (given, retargets, _, has_source, store, _), folder = plan.job, plan.folder
    if store:  # from this run, which has kept all that it has learnt from
        command = command_line(
            "update", plain(folder.path), "--from", plain(store), "--out", plain(next_folder(given.out))
        )
        return command, {
            folder.next_round: json_bytes({"directory": os.getcwd(), "settings": {}, "store": str(store)})
        }
    if not plan.settings.refresh_steps:  # the method cannot learn from labels, which can still score it
        return command_line("evaluate", plain(folder.path), plain(folder.sheet("labels"))), {}
    values = given.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    note: dict[str, Any] = {"directory": os.getcwd(), "settings": values}
    values = values | {
        "labels": list(dict.fromkeys([*given.labels, str(given.out)])),
        "out": next_folder(given.out),
    }
    if retargets:  # from the first run again, which has seen none of these labels
        note |= {"retargets": str(retargets), "steps": plan.steps, "has_source": has_source}
        values |= {"source": given.source * has_source, "steps": plan.steps or []}
        values |= {"device": []} if given.device == "auto" else {}
        return command_line("retarget", plain(retargets), *_flags(values)), {
            folder.next_round: json_bytes(note)
        }
    command, files = _training(values, folder.next_settings)
    return command, files | {folder.next_round: json_bytes(note)}


def better_model(plan: Plan) -> str | None:
    """For a run that is frozen only for want of a GPU or of time: the command that trains its backbone."""
    given, model = plan.job.settings, plan.model
    is_by_default = plan.resumable and given.model_fields_set.isdisjoint(("freeze", "recipe"))
    if model.trains_on_pixels or not (is_by_default and plan.settings.refresh_steps):
        return None
    operations = operations_of(model.encoder, model.config.spec.size)
    minutes = minutes_with_adapters(operations, plan.settings, plan.folders, plan.fabric.device)
    flags = set(settings_that_are("flags")) - {"steps", "epochs", "batch_size"}
    values = given.model_dump(mode="json", include=flags, exclude_unset=True, exclude_none=True)
    out = Path(f"{os.path.abspath(given.out) if given.out.name in ('', os.pardir) else given.out}-trained")
    changes = {"minutes": minutes, "out": next_folder(out) if os.path.lexists(out) else out}
    return f"To train the backbone too, in {minutes} min: {_training(values | changes, Path())[0]}"


def _training(values: dict[str, Any], settings: Path) -> tuple[str, dict[Path, bytes]]:
    """The command, and the file of any settings that have no flag."""
    files = {}
    words = {name: values.pop(name) for name in settings_that_are("flags") if name in values}
    if values:
        lines = (f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in values.items())
        files[settings], words["config"] = "".join(lines).encode(errors="replace"), settings
    if (processes := int(os.environ.get("LOCAL_WORLD_SIZE", 1))) > 1:
        torchrun = _shortest(str(Path(sys.executable).with_name("torchrun")))
        launcher = [torchrun, "--standalone", f"--nproc-per-node={processes}", "-m", "adapt.train"]
        return shlex.join([*launcher, *_flags(words)]), files
    return command_line("train", *_flags(words)), files


def next_folder(out: Path) -> Path:
    """RUN-round2 after RUN, and RUN-round3 after that. Each round keeps its model and its labels."""
    out = out.resolve() if out.name in ("", os.pardir) else out
    match = re.fullmatch(r"(.*)-round([0-9]+)", out.name)
    stem, number = (match[1], int(match[2])) if match else (out.name, 1)
    later = (out.with_name(f"{stem}-round{each}") for each in itertools.count(number + 1))
    return next(path for path in later if not os.path.lexists(path))


def _shortest(program: str) -> str:
    """Its bare name, if the shell finds it there. Links stay, as a linked Python is another environment."""
    name = os.path.basename(program)
    found = shutil.which(name)
    return name if found and os.path.abspath(found) == os.path.abspath(program) else program


def _flags(values: dict[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
            continue
        value = "x".join(map(str, value)) if name == "image_size" and isinstance(value, list) else value
        for each in map(str, value if isinstance(value, list) else [value]):
            yield from [f"--{flag}={each}"] if each.startswith("-") else [f"--{flag}", each]


def plain(path: Path) -> str:
    """A path that cannot pass for a flag."""
    return os.path.join(os.curdir, path) if str(path).startswith("-") else str(path)


class NextRound(NamedTuple):
    """As a finished run has noted it, in next.json."""

    run: Run
    directory: str  # from which the settings' paths start
    settings: dict[str, Any]
    retargets: str | None = None
    steps: int = 0
    has_source: bool = False
    store: str | None = None  # a server's. Then the next round is an update of the run itself
    target: str | None = None  # the one that is being labelled

    @classmethod
    def of(cls, run: Run, store: Path | None = None, target: str | None = None) -> Self:
        if store:
            return cls(run, os.curdir, {}, store=str(store), target=run.target_name(target))
        return cls._as_noted(run)._replace(target=run.target_name(target or run.record.config.targets[0]))

    @classmethod
    def _as_noted(cls, run: Run) -> Self:
        recorded, note = run.record.settings, run.folder.next_round
        is_as_imported = run.source_sample().is_of_head and "retargeted_from" not in recorded
        if is_as_imported or not recorded.get("refresh_steps"):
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

    def labels(self) -> list[str]:
        """The run's own --labels and then the run, but for any run that has no answers at present."""
        path, earlier = self.run.folder.path, self.settings.get("labels", [])
        labels = [*(each for each in earlier if Path(each).resolve() != path), str(path)]
        return [each for each in labels if not RunFolder(each).record.is_file() or has_answers(Path(each))]

    def job(self, **changes: Any) -> Job:
        usual = {"labels": self.labels(), "out": next_folder(self.run.folder.path)}
        if self.store:
            given = Settings(source=self.run.folder.path, target=self.store, **usual | changes)
            return Job(given, self.run.folder.path, store=Path(self.store), target=self.target)
        retargets = Path(self.retargets) if self.retargets else None
        return Job(Settings(**self.settings | usual | changes), retargets, self.steps, self.has_source)
