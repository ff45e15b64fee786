"""Pack an ONNX file and the code that serves it as a Bento, in BentoML's own store."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from adapt.errors import InputError, exit_on_input_error

BENTOFILE = Path(__file__).with_name("bentofile.yaml")
PACKAGES = Path(__file__).resolve().parents[1]
TAG_LINE = "__tag__:"


def build_bento(model: str | os.PathLike[str]) -> str:
    """Returns the Bento's tag. It is built in a temporary folder that is laid out as a clone is."""
    from serve.classifier import Classifier  # late, so that --help is quick

    Classifier(model := Path(model).expanduser(), "cpu")  # so that a fault is told of the user's own file
    environment = os.environ | {"BENTOML_DO_NOT_TRACK": "true"}
    if home := environment.get("BENTOML_HOME"):
        environment["BENTOML_HOME"] = os.path.abspath(os.path.expanduser(home))
    try:
        with tempfile.TemporaryDirectory(prefix="dwt-mec-bento-") as folder:
            for package in ("adapt", "serve"):
                clutter = shutil.ignore_patterns("__pycache__")
                shutil.copytree(PACKAGES / package, Path(folder, package), ignore=clutter)
            shutil.copyfile(BENTOFILE, Path(folder, BENTOFILE.name))
            shutil.copyfile(model, Path(folder, "model.onnx"))
            command = [sys.executable, "-m", "bentoml", "build", "--output", "tag"]
            built = subprocess.run(
                command, cwd=folder, env=environment, capture_output=True, text=True, errors="replace"
            )
    except OSError as error:
        raise InputError(f"cannot gather the Bento's files ({error}); free some space in TMPDIR") from None
    if built.returncode != 0:
        reason = (built.stderr.strip() or "it gave no reason").splitlines()[-1]
        raise InputError(f"BentoML could not build the Bento ({reason}); check BENTOML_HOME and its disk")
    return built.stdout.rpartition(TAG_LINE)[2].strip()


def main(arguments: Sequence[str] | None = None, prog: str = "dwt-mec bento") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("model", help="an ONNX file written by `dwt-mec export`")
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        tag = build_bento(flags.model)
    print(f"Built      {tag}\nServe      bentoml serve {tag}\nContainer  bentoml containerize {tag}")
