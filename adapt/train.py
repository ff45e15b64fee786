"""Train a classifier on labelled source images so that it works on unlabelled target images."""

import argparse
import time
from collections.abc import Sequence
from typing import Any

from adapt.callback import Terminal, reporting_to
from adapt.config import Settings, name_domains, overlay, read_settings_file, settings_that_are
from adapt.errors import InputError, require, run_command

PROG = "python -m adapt.train"
PLACEHOLDERS = {
    "source": "[NAME=]DIR",
    "target": "[NAME=]DIR",
    "out": "RUN",
    "eval": "DIR",
    "labels": "FILE_OR_DIR",
    "groups": "COLUMN_OR_LEVEL",
    "image_size": "N",
    "minutes": "N",
    "weights": "FILE",
    "teacher": "RUN",
    "tensorboard": "DIR",
    "mlflow": "EXPERIMENT",
}


def train(settings: Settings, *, resume: bool = False, overwrite: bool = False) -> dict[str, Any]:
    """Write the run folder `settings.out`, and return what its summary.json holds."""
    began = time.time()
    from adapt.images.datasets.readers import check_readable
    from adapt.nn.weight_files import open_weights

    check_readable([*name_domains(settings.source).values(), settings.eval, *settings.labels])
    if settings.weights and settings.weights.is_file():  # these two refuse a huge file before any slow work
        open_weights(settings.weights)
    from adapt.pipeline import stages  # torch is slow to import, and --help needs none
    from adapt.pipeline.plan import Job

    with reporting_to(Terminal()):
        return stages.run(Job(settings), resume, overwrite, began).as_json()


def check_steps(steps: int) -> None:
    """Of a command that starts from a finished run, where 0 is allowed."""
    if not isinstance(steps, int) or steps < 0:
        raise InputError(f"steps cannot be {steps!r}; give 0 or more")


def add_settings(parser: argparse.ArgumentParser, names: Sequence[str]) -> None:
    for name in names:
        field = Settings.model_fields[name]
        options: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        if field.annotation is not bool:
            placeholder = PLACEHOLDERS.get(name, "N" if field.annotation in (int, int | None) else "NAME")
            options = {
                "action": "append" if field.annotation == list[str] else "store",
                "metavar": placeholder,
            }
        if name in ("target_classes", "new_classes"):
            options |= {"action": "extend", "nargs": "+"}
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, help=field.description, default=argparse.SUPPRESS, **options)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def build_parser(prog: str = PROG) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    add_settings(parser, settings_that_are("flags"))
    parser.add_argument("--config", metavar="FILE", help="a TOML file of settings, which flags override")
    existing = parser.add_mutually_exclusive_group()
    existing.add_argument("--resume", action="store_true", help="continue the run in --out")
    existing.add_argument("--overwrite", action="store_true", help="replace the run in --out")
    parser.add_argument("--require", choices=["good"], help="end with status 1 unless this is the verdict")
    add_json(parser)
    return parser


def main(arguments: Sequence[str] | None = None, prog: str = PROG) -> None:
    flags = vars(build_parser(prog).parse_args(arguments))
    own = ("config", "resume", "overwrite", "require", "json")
    config, resume, overwrite, wanted, as_json = map(flags.pop, own)

    def work() -> dict[str, Any]:
        settings = Settings(**overlay(read_settings_file(config) if config else {}, flags))
        return train(settings, resume=resume, overwrite=overwrite)

    verdict = run_command(work, as_json)["verdict"]
    require({f"--require good: the verdict is '{verdict}'": wanted in (None, verdict)})


if __name__ == "__main__":
    main()
