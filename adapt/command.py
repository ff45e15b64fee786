"""Adapt an image classifier to unlabelled images from where it must work, then export and serve it."""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

# Each module is imported only when its turn comes, so that serving never loads torch.
COMMANDS = {
    "train": ("adapt.train", "train on labelled source images and unlabelled target images"),
    "label": ("adapt.label", "label a run's images, while its model learns from them"),
    "import": ("adapt.import_model", "make a run of a model that was trained elsewhere"),
    "evaluate": ("adapt.evaluate", "score a run or an ONNX file on labelled images"),
    "compare": ("adapt.compare", "tell whether a new model is better than an old one"),
    "retarget": ("adapt.retarget", "fit a trained run to a new target"),
    "update": ("adapt.update", "make the next run from a server's images and corrections"),
    "export": ("export.onnx", "write a run's model as one ONNX file"),
    "serve": ("serve.__main__", "serve an ONNX file over HTTP"),
    "predict": ("serve.predict", "label files and folders with an ONNX file"),
    "explain": ("serve.explain", "write pictures of what spoke for each answer"),
    "bento": ("export.bento", "pack an ONNX file and the server as a Bento"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    parser = argparse.ArgumentParser("dwt-mec", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"dwt-mec {version('dwt-mec')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, summary) in COMMANDS.items():
        commands.add_parser(name, help=summary)
    name = parser.parse_args(arguments[:1]).command
    import_module(COMMANDS[name][0]).main(arguments[1:], f"dwt-mec {name}")


if __name__ == "__main__":
    main()
