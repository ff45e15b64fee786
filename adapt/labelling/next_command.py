"""The command of the next round: the user's own, with this run's sheets as further labels."""

import itertools
import json
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from adapt.config import Settings, settings_that_are
from adapt.runs.files import write_bytes, write_json
from adapt.runs.folder import RunFolder

MODULES = {"export": "export.onnx", "predict": "serve.predict", "serve": "serve"}  # else adapt.COMMAND


def command_line(command: str, *arguments: object) -> str:
    """A command of dwt-mec, spelt so that it works in the shell from which this one was called."""
    called = sys.argv[0]
    if Path(called).stem == "dwt-mec":
        return shlex.join([_shortest(called), command, *map(str, arguments)])
    module = MODULES.get(command, f"adapt.{command}")
    return shlex.join([_shortest(sys.executable), "-m", module, *map(str, arguments)])


def next_training(given: Settings, resolved: Settings, folder: RunFolder, workspace: RunFolder) -> str:
    """Settings that have no flag are written to a file in the run, since Python gives them without one."""
    if not resolved.refresh_steps:  # the method cannot learn from labels, which can still score it
        return command_line("evaluate", plain(folder.path), plain(folder.sheet("labels")))
    _note_for_the_app(workspace, given)
    values, flags = _next_round(given), settings_that_are("flags")
    words = {name: values.pop(name) for name in flags if name in values}
    if values:
        lines = (f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in values.items())
        write_bytes(workspace.next_settings, "".join(lines).encode(errors="replace"))
        words["config"] = folder.next_settings
    if (processes := int(os.environ.get("LOCAL_WORLD_SIZE", 1))) > 1:
        torchrun = _shortest(str(Path(sys.executable).with_name("torchrun")))
        launcher = [torchrun, "--standalone", f"--nproc-per-node={processes}"]
        return shlex.join([*launcher, "-m", "adapt.train", *_flags(words)])
    return command_line("train", *_flags(words))


def next_retargeting(run: Path, given: Settings, steps: int, has_source: bool, workspace: RunFolder) -> str:
    """From the first run again, which has seen none of these labels."""
    _note_for_the_app(workspace, given, retargets=str(run), steps=steps, has_source=has_source)
    words: dict[str, Any] = _next_round(given) | {"source": given.source * has_source, "steps": steps or []}
    if given.device == "auto":
        words.pop("device", None)
    return command_line("retarget", plain(run), *_flags(words))


def _note_for_the_app(workspace: RunFolder, given: Settings, **more: object) -> None:
    """It trains the next round itself, and may be started from any directory."""
    settings = given.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    write_json(workspace.next_round, {"directory": os.getcwd(), "settings": settings} | more)


def _next_round(given: Settings) -> dict[str, Any]:
    labels = list(dict.fromkeys([*given.labels, str(given.out)]))
    values = given.model_dump(exclude_unset=True, exclude_none=True)
    return values | {"labels": labels, "out": next_folder(given.out)}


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
        value = "x".join(map(str, value)) if name == "image_size" and isinstance(value, tuple) else value
        for each in map(str, value if isinstance(value, list) else [value]):
            yield from [f"--{flag}={each}"] if each.startswith("-") else [f"--{flag}", each]


def plain(path: Path) -> str:
    """A path that cannot pass for a flag."""
    return os.path.join(os.curdir, path) if str(path).startswith("-") else str(path)
