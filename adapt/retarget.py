"""Fit a trained or imported run to a new target, with no source images."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adapt.callback import reporting_to
from adapt.config import Folder, Settings
from adapt.console import Terminal
from adapt.errors import InputError, exit_on_input_error


def retarget(
    run: Folder,
    target: Folder,
    out: Folder,
    *,
    steps: int = 0,
    eval: Folder | None = None,
    device: str = "auto",
    overwrite: bool = False,
    target_classes: Sequence[str] = (),
    labels: Folder | Sequence[Folder] = (),
    label_column: str | None = None,
    groups: str | int | None = None,
    source: Folder | None = None,
) -> dict[str, Any]:
    """Write the run folder `out`, and return its summary. `steps` adds source-free MEC training.

    An imported model always trains, and only such a model takes a `source`.
    """
    if not isinstance(steps, int) or steps < 0:
        raise InputError(f"steps cannot be {steps!r}; give 0 or more")
    given = Settings(
        source=os.fspath(source or run),
        target=target,
        out=out,
        eval=eval,
        device=device,
        target_classes=target_classes,
        labels=labels,
        label_column=label_column,
        groups=groups,
    )
    from adapt import pipeline  # torch is slow to import, and --help needs none
    from adapt.planning.retargeting import plan_retargeting

    with reporting_to(Terminal()), pipeline.guarded("The first run is untouched"):
        plan = plan_retargeting(Path(run).expanduser(), given, steps, overwrite, source is not None)
        return pipeline.run(plan).summary.as_json()


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.retarget") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", help="the trained run folder, which is left as it is")
    parser.add_argument("--target", required=True, metavar="[NAME=]DIR", help="the new unlabelled images")
    parser.add_argument("--out", required=True, metavar="NEW_RUN", help="the run folder to write")
    parser.add_argument("--steps", type=int, default=0, metavar="N", help="also train on the target alone")
    parser.add_argument("--source", metavar="DIR", help="an imported model's labelled images, if they exist")
    parser.add_argument("--eval", metavar="DIR", help="labelled target images, only ever reported on")
    parser.add_argument(
        "--labels",
        action="append",
        default=[],
        metavar="FILE_OR_DIR",
        help=Settings.model_fields["labels"].description,
    )
    parser.add_argument(
        "--target-classes",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="the classes that it holds",
    )
    for name in ("label_column", "groups"):
        parser.add_argument(f"--{name.replace('_', '-')}", help=Settings.model_fields[name].description)
    parser.add_argument("--device", choices=["auto", "cpu", "cuda", "mps"], default="auto")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        retarget(**vars(flags))


if __name__ == "__main__":
    main()
