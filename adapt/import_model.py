"""Make a run of a classifier that was trained elsewhere, to evaluate, export, serve or retarget it."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from adapt.callback import Terminal, reporting_to, say
from adapt.config import Folder, groups
from adapt.errors import InputError, exit_on_input_error, listed


def import_model(
    model: Folder,
    out: Folder,
    *,
    backbone: str | None = None,
    classes: Sequence[str] | None = None,
    image_size: int | str | tuple[int, int] | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    resize: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """`model` is a file of weights, or a transformers classifier's folder or name. Returns the summary."""
    from adapt.nn.importing.foreign import Stated  # torch is slow to import, and --help needs none
    from adapt.nn.importing.published import read_published
    from adapt.nn.importing.state_dicts import read_state_dict
    from adapt.pipeline.importing import write_run
    from adapt.pipeline.next_round import command_line, plain
    from adapt.runs.files import explaining_faults
    from adapt.runs.folder import RunFolder

    try:
        size = None if image_size is None else groups.image_size(image_size)
    except ValueError as error:
        raise InputError(f"--image-size cannot be {image_size!r}: {error}") from None
    stated, path, folder = (
        Stated(size, mean, std, resize),
        Path(model).expanduser(),
        RunFolder(Path(out).expanduser()),
    )
    with reporting_to(Terminal()), explaining_faults("The model is untouched"):
        folder.check_free(resume=None, overwrite=overwrite)
        if path.is_file():
            foreign = read_state_dict(path, backbone, stated)
        elif not path.exists() and (backbone or not _may_be_on_the_hub(os.fspath(model))):
            raise InputError(f"'{model}' does not exist; check the path")
        elif backbone:
            raise InputError(f"'{model}' is a folder; give the file of weights, or leave out --backbone")
        else:
            foreign = read_published(str(path), stated)
        with folder.locked():
            name = backbone or foreign.backbone.name
            run = write_run(foreign, name, classes or foreign.classes or [], folder)
        own, spec = foreign.backbone, run.record.config.spec
        say(f"Network   {name}")
        say(f"Classes   {listed(run.classes, 20)}")
        say(f"Pictures  {spec.rule.in_words(spec.size)}, with {spec.rule.filter} resampling")
        say(f"          mean {_numbers(own.mean)}, deviation {_numbers(own.std)}")
        say("          If it was trained otherwise, give --resize, --image-size, --mean and --std.")
        words = "--target", "IMAGES", "--out", "NEW_RUN"
        say(f"Next      {command_line('retarget', plain(folder.path), *words)}")
        return run.summary.as_json()


def _may_be_on_the_hub(name: str) -> bool:
    endings = (".pt", ".pth", ".ckpt", ".bin", ".tar", ".safetensors")
    return name.count("/") == 1 and not name.startswith((".", "/", "~")) and not name.endswith(endings)


def _numbers(values: Sequence[float]) -> str:
    return " ".join(f"{value:g}" for value in values)


def main(arguments: Sequence[str] | None = None, prog: str = "python -m adapt.import_model") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a state dict or checkpoint, or a transformers classifier's folder or name",
    )
    parser.add_argument("--out", required=True, metavar="RUN", help="the run folder to write")
    parser.add_argument("--backbone", metavar="NAME", help="for a file: a timm name, or torchvision/NAME")
    parser.add_argument("--classes", nargs="+", metavar="NAME", help="in the order of the model's outputs")
    parser.add_argument("--image-size", metavar="N", help="the input's side in pixels, or HEIGHTxWIDTH")
    for name in ("mean", "std"):
        parser.add_argument(
            f"--{name}", nargs="+", type=float, metavar="X", help="of red, green and blue, 0 to 1"
        )
    parser.add_argument("--resize", metavar="RULE", help="such as stretch-bilinear, or crop-bicubic-256")
    parser.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        import_model(**vars(flags))


if __name__ == "__main__":
    main()
