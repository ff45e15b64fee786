"""Check a GPU's answers against the CPU's, then time it beside its baselines, within ten minutes.

Standard output is a page for a bug report. With no GPU, the CPU rehearses it all on tiny networks.
"""

import argparse
import contextlib
import importlib.metadata
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import psutil
import torch

from adapt.hardware import cuda_obstacle
from adapt.images.datasets.cache import CACHE_VARIABLE
from benchmarks.gpu_checks import CHECKS, KINDS, Workload
from serve.sessions import has_nvidia_gpu

SECONDS = 570
PACKAGES = ["dwt-mec", "torch", "onnxruntime-gpu", "onnxruntime", "transformers", "timm", "bentoml"]


def run_together(names: Sequence[str], work: Workload, deadline: float) -> list[str]:
    """The names of those that failed. Each has a process, since a CUDA error spoils all later calls."""
    spawn, began, failed = multiprocessing.get_context("spawn"), time.monotonic(), []
    processes = {name: spawn.Process(target=_run, args=(name, work)) for name in names}
    for process in processes.values():
        process.start()
    for name, process in processes.items():
        process.join(max(0, min(began + work.patience * CHECKS[name].seconds, deadline) - time.monotonic()))
        if process.is_alive():
            parent = psutil.Process(process.pid)
            for each in [*parent.children(recursive=True), parent]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    each.kill()
            process.join()
            print(f"- **{name}** was stopped after {time.monotonic() - began:.0f} s.", flush=True)
        failed += [name] * bool(process.exitcode)
    return failed


def _run(name: str, work: Workload) -> None:
    with open(os.dup(1), "w", buffering=1, encoding="utf-8") as page:
        os.dup2(2, 1)  # all else that is printed stays off the page
        os.environ[CACHE_VARIABLE] = str(work.folder / f"cache-{name}")
        try:
            for line in CHECKS[name].lines(work):
                print(f"- **{name}**: {line}", file=page)
        except Exception:
            print(f"- **{name}** failed:\n\n```\n{traceback.format_exc()}```\n", file=page)
            sys.exit(1)


def _describe_machine() -> list[str]:
    facts = [f"{platform.platform()}, Python {platform.python_version()}, {os.cpu_count()} cores"]
    for package in PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            facts.append(f"{package} {importlib.metadata.version(package)}")
    facts.append(f"PyTorch's CUDA: {torch.version.cuda}")
    if shutil.which("nvidia-smi"):
        query = ["--query-gpu=name,compute_cap,memory.total,driver_version", "--format=csv,noheader"]
        for card in subprocess.run(
            ["nvidia-smi", *query], capture_output=True, text=True
        ).stdout.splitlines():
            facts.append(f"Card, compute capability, memory and driver: {card}")
    return facts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", help=f"any of: {', '.join(CHECKS)} (default: all)")
    names, began = parser.parse_args().checks or list(CHECKS), time.monotonic()
    if unknown := set(names) - CHECKS.keys():
        parser.error(f"unknown checks: {', '.join(sorted(unknown))}")
    print(
        "# dwt-mec: GPU check", "", *(f"- {fact}" for fact in _describe_machine()), "", sep="\n", flush=True
    )
    if obstacle := cuda_obstacle():
        print(
            f"**No GPU was checked. The CPU rehearses, and its times mean nothing**: {obstacle}.\n",
            flush=True,
        )
    failed = ["the card, which PyTorch cannot use"] if obstacle and has_nvidia_gpu() else []
    with tempfile.TemporaryDirectory() as scratch:
        work = (Workload.rehearsal if obstacle else Workload)(Path(scratch))
        work.write_images()
        # The answers are not timed, so they share the machine.
        rounds = [[name for name in names if name in KINDS], *([name] for name in names if name not in KINDS)]
        for together in rounds:
            failed += run_together(together, work, began + work.patience * SECONDS)
    verdict = f"Failed: {', '.join(failed)}" if failed else f"All checks ran on {work.device}"
    print(f"\n{verdict}. It took {time.monotonic() - began:.0f} s.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
