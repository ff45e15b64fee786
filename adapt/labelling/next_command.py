"""The command of the next round: the user's own, with this run's sheets as further labels."""

import itertools
import json
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from adapt.config import Settings, settings_that_are
from adapt.runs.files import write_bytes
from adapt.runs.folder import RunFolder


def next_training(given: Settings, resolved: Settings, folder: RunFolder) -> str:
    """Settings that have no flag are written to a file in the run, since Python gives them without one."""
    if not resolved.refresh_steps:  # the method cannot learn from labels, which can still score it
        return shlex.join(
            ["python", "-m", "adapt.evaluate", *map(_plain, (folder.path, folder.sheet("labels")))]
        )
    values, flags = _next_round(given), settings_that_are("flags")
    words = {name: values.pop(name) for name in flags if name in values}
    if values:
        lines = (f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in values.items())
        write_bytes(folder.next_settings, "".join(lines).encode(errors="replace"))
        words["config"] = folder.next_settings
    return shlex.join([*_launcher(), "-m", "adapt.train", *_flags(words)])


def next_retargeting(run: Path, given: Settings, steps: int) -> str:
    """From the first run again, which has seen none of these labels."""
    words: dict[str, Any] = _next_round(given) | {"source": [], "steps": steps or []}
    if given.device == "auto":
        words.pop("device", None)
    return shlex.join(["python", "-m", "adapt.retarget", _plain(run), *_flags(words)])


def _next_round(given: Settings) -> dict[str, Any]:
    labels = list(dict.fromkeys([*given.labels, str(given.out)]))
    values = given.model_dump(exclude_unset=True, exclude_none=True)
    return values | {"labels": labels, "out": _next_folder(given.out)}


def _next_folder(out: Path) -> Path:
    """RUN-round2 after RUN, and RUN-round3 after that. Each round keeps its model and its labels."""
    out = out.resolve() if out.name in ("", os.pardir) else out
    match = re.fullmatch(r"(.*)-round([0-9]+)", out.name)
    stem, number = (match[1], int(match[2])) if match else (out.name, 1)
    later = (out.with_name(f"{stem}-round{each}") for each in itertools.count(number + 1))
    return next(path for path in later if not os.path.lexists(path))


def _launcher() -> Sequence[str]:
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return ["torchrun", "--standalone", f"--nproc-per-node={processes}"] if processes > 1 else ["python"]


def _flags(values: dict[str, Any]) -> Iterator[str]:
    for name, value in values.items():
        flag = name.replace("_", "-")
        if isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
            continue
        value = "x".join(map(str, value)) if name == "image_size" and isinstance(value, tuple) else value
        for each in map(str, value if isinstance(value, list) else [value]):
            yield from [f"--{flag}={each}"] if each.startswith("-") else [f"--{flag}", each]


def _plain(path: Path) -> str:
    """A path that cannot pass for a flag."""
    return os.path.join(os.curdir, path) if str(path).startswith("-") else str(path)
