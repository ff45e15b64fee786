"""Fit a trained or imported run to a new target, with no source images."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adapt.callback import Terminal, reporting_to
from adapt.config import Folder, Settings
from adapt.errors import InputError, run_command
from adapt.train import add_json, add_settings, check_steps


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
    backbone: str | None = None,
    image_size: int | str | tuple[int, int] | None = None,
    freeze: bool = False,
) -> dict[str, Any]:
    """Write the run folder `out`, and return its summary. `steps` adds source-free MEC training.

    A run with adapters trains its backbone again, unless `freeze`.
    An imported model always trains, and only such a model takes a `source`. One that came as an ONNX file
    teaches a frozen `backbone` in its place.
    """
    check_steps(steps)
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
        backbone=backbone,
        image_size=image_size,
        **({"freeze": True} if freeze else {}),
    )
    from adapt.images.datasets.readers import check_readable

    check_readable([source, given.eval, *given.labels])
    from adapt.pipeline import stages  # torch is slow to import, and --help needs none
    from adapt.pipeline.plan import Job
    from adapt.pipeline.plan_student import holds_a_black_box

    if (backbone or image_size) and not holds_a_black_box(Path(run).expanduser()):
        raise InputError(
            f"--backbone and --image-size are for the student of an imported ONNX file, and '{run}' keeps "
            "its own network; leave them out"
        )
    with reporting_to(Terminal()):
        return stages.run(
            Job(given, Path(run).expanduser(), steps, source is not None), overwrite=overwrite
        ).as_json()


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.retarget") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", help="the trained run folder, which is left as it is")
    parser.add_argument("--target", required=True, metavar="[NAME=]DIR", help="the new unlabelled images")
    parser.add_argument("--out", required=True, metavar="NEW_RUN", help="the run folder to write")
    parser.add_argument("--steps", type=int, default=0, metavar="N", help="also train on the target alone")
    parser.add_argument("--freeze", action="store_true", help="keep a backbone that adapters have trained")
    parser.add_argument("--source", metavar="DIR", help="an imported model's labelled images, if they exist")
    add_settings(parser, ["eval", "labels", "label_column", "groups", "target_classes", "device"])
    parser.add_argument("--backbone", metavar="NAME", help="the network that an imported ONNX file teaches")
    parser.add_argument("--image-size", metavar="N", help="that network's side in pixels, or HEIGHTxWIDTH")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    add_json(parser)
    flags = vars(parser.parse_args(arguments))
    as_json = flags.pop("json")
    run_command(lambda: retarget(**flags), as_json)


if __name__ == "__main__":
    main()
