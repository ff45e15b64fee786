"""Make a run of a classifier that was trained elsewhere, to evaluate, export, serve or retarget it."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from adapt.callback import Terminal, reporting_to, say
from adapt.config import Folder
from adapt.errors import exit_on_input_error, listed
from adapt.nn.importing import read_model
from adapt.nn.importing.foreign import Flags, Stated, add_flags

if TYPE_CHECKING:
    from torch import nn


def import_model(
    model: "Folder | nn.Module",
    out: Folder,
    *,
    backbone: str | None = None,
    check: Folder | None = None,
    overwrite: bool = False,
    **flags: Unpack[Flags],
) -> dict[str, Any]:
    """`model` is an ONNX file, a file of weights, a folder or hub name, or a live module.

    Returns the summary. With `check`, its key "check" holds what `evaluate` gives on those labelled images.
    """
    from adapt.images.datasets.readers import check_readable

    check_readable([check])
    with reporting_to(Terminal()):
        foreign = read_model(model, backbone, Stated.by_user(**flags))
        from adapt.pipeline.importing import check_run, write_run  # late, as a refusal needs no torch
        from adapt.pipeline.next_round import command_line, plain

        labelled = None if check is None else Path(check).expanduser()
        run = write_run(foreign, Path(out).expanduser(), overwrite, labelled)
        remark = ", kept whole, so --backbone has no effect" * bool(backbone and run.model.is_black_box)
        lines = [
            f"Network   {foreign.name}{remark}",
            *foreign.remarks,
            f"Classes   {listed(run.classes, 20)}",
            *["Task      several labels an image, each with a sigmoid of its own"] * bool(foreign.thresholds),
        ]
        for line in (*lines, *foreign.pixels.in_words()):
            say(line)
        checked = {"check": check_run(run, labelled)} if labelled else {}
        if not checked:
            say("          If it was trained otherwise, give --resize, --image-size, --mean, --std or --bgr.")
            say("Check     with --check LABELLED, on images whose answers you know")
        words = "--target", "IMAGES", "--out", "NEW_RUN"
        say(f"Next      {command_line('retarget', plain(run.folder.path), *words)}")
        return run.summary.as_json() | checked


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.import_model") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="an ONNX file, a checkpoint, or the folder or name of a transformers or timm classifier",
    )
    parser.add_argument("--out", required=True, metavar="RUN", help="the run folder to write")
    parser.add_argument(
        "--backbone", metavar="NAME", help="for a checkpoint: a timm name, or torchvision/NAME"
    )
    parser.add_argument("--check", metavar="LABELLED", help="score it on images whose answers you know")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    add_flags(parser, "what the model's files do not say")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        import_model(**vars(flags))


if __name__ == "__main__":
    main()
