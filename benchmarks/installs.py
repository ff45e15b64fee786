"""Install from a wheel and from a git URL, each into a new environment, and run the whole job there."""

import json
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

import httpx

from adapt.sample_data import write_sample_data
from benchmarks.serving.servers import running

CHECKOUT = Path(__file__).resolve().parents[1]


def check(requirement: str, data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        venv.create(home / "venv", with_pip=True)
        python = str(home / "venv" / "bin" / "python")

        def module(*arguments: str | Path) -> float:
            began = time.monotonic()
            subprocess.run([python, "-m", *arguments], cwd=home, check=True, stdout=subprocess.DEVNULL)
            return time.monotonic() - began

        module("pip", "install", "--no-compile", requirement)
        module(
            "adapt.train",
            "--source",
            data / "source",
            "--target",
            data / "target",
            "--out",
            "run",
            "--steps",
            "20",
        )
        module("export.onnx", "run", "--out", "model.onnx")
        with running(["serve", "model.onnx"], {}, cwd=home, python=python) as server:
            client, image = httpx.Client(base_url=server.url, trust_env=False), next(data.glob("test/*/*"))
            page = client.get("/").raise_for_status().text
            label = (
                client.post("/classify", files={"image": image.read_bytes()})
                .raise_for_status()
                .json()["label"]
            )
        classes = json.loads((home / "run" / "summary.json").read_bytes())["classes"]
        if (
            label not in classes
            or "<html" not in page
            or "Verdict" not in (home / "run" / "report.html").read_text()
        ):
            sys.exit(f"{requirement}: the answer, the page or the report is wrong")
        commands = (
            "adapt.train",
            "adapt.evaluate",
            "adapt.retarget",
            "export.onnx",
            "serve",
            "serve.predict",
        )
        slowest = max(module(command, "--help") for command in commands)
        print(
            f"{requirement}: trains, exports and serves. The slowest --help took {slowest:.2f} s.", flush=True
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        write_sample_data(scratch)
        subprocess.run(
            [sys.executable, "-m", "build", "--outdir", scratch, CHECKOUT], check=True, capture_output=True
        )
        for requirement in (str(next(Path(scratch).glob("*.whl"))), f"git+{CHECKOUT.as_uri()}"):
            check(requirement, Path(scratch))


if __name__ == "__main__":
    main()
