"""Install from a wheel and from a git URL, each into a new environment, and run the whole job there."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

import httpx

from adapt.command import COMMANDS
from adapt.sample_data import write_sample_data
from benchmarks.serving.servers import running

CHECKOUT = Path(__file__).resolve().parents[1]


def check(requirement: str, data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        venv.create(home / "venv", with_pip=True)
        python = str(home / "venv" / "bin" / "python")
        # Nothing of the checkout may be found, and the output goes to a log that is not UTF-8.
        variables = {"PYTHONPATH": "", "PYTHONIOENCODING": "ascii", "BENTOML_HOME": str(home / "bentoml")}

        def run(program: str, *arguments: str | Path) -> float:
            began, command = time.monotonic(), [home / "venv" / "bin" / program, *arguments]
            subprocess.run(
                command, cwd=home, env=os.environ | variables, check=True, stdout=subprocess.DEVNULL
            )
            return time.monotonic() - began

        run("pip", "install", "--no-compile", requirement)
        folders = ("--source", data / "source", "--target", data / "target")
        run("dwt-mec", "--version")
        run("dwt-mec", "train", *folders, "--out", "rün", "--steps", "20")
        run("dwt-mec", "evaluate", "rün", data / "test")
        run("dwt-mec", "export", "rün", "--out", "model.onnx")
        run("dwt-mec", "predict", "model.onnx", image := next(data.glob("test/*/*")))
        run("dwt-mec", "bento", "model.onnx")
        classes = json.loads((home / "rün" / "summary.json").read_bytes())["classes"]
        if b"Verdict" not in (home / "rün" / "report.html").read_bytes():
            sys.exit(f"{requirement}: the report is wrong")
        for server_command in (
            ["adapt.command", "serve", "model.onnx"],
            ["bentoml", "serve", "dwt_mec:latest"],
        ):
            with (
                running(server_command, variables, cwd=home, python=python) as server,
                httpx.Client(base_url=server.url, trust_env=False) as client,
            ):
                answer = client.post("/classify", content=image.read_bytes()).raise_for_status().json()
                if answer["label"] not in classes or "<html" not in client.get("/").text:
                    sys.exit(f"{requirement}: the answer or the page is wrong")
        slowest = max(run("dwt-mec", command, "--help") for command in COMMANDS)
        print(
            f"{requirement}: trains, exports and serves a Bento. The slowest --help took {slowest:.2f} s.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["wheel", "git"], help="check one of the two")
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as scratch:
        write_sample_data(scratch)
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir", scratch, CHECKOUT], check=True, capture_output=True
        )
        ways = {"wheel": str(next(Path(scratch).glob("*.whl"))), "git": f"git+{CHECKOUT.as_uri()}"}
        for way in [only] if only else ways:
            check(ways[way], Path(scratch))


if __name__ == "__main__":
    main()
