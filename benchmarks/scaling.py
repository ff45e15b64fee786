"""How start-up, a step and memory grow with ten times the images, and memory past the cache's bound."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.tasks import Bench

STEPS = 100
CASES = [("mnist:6000", 2048), ("mnist", 2048), ("mnist", 16)]  # the target, and cache_megabytes


def measure(bench: Bench, target: str, cache_megabytes: int) -> tuple[float, ...]:
    """Seconds until training starts, milliseconds for a step, and peak resident megabytes."""
    folders = ["--source", bench.labelled("usps:1000"), "--target", bench.unlabelled(target)]
    with tempfile.TemporaryDirectory() as scratch:
        config, out = Path(scratch, "settings.toml"), Path(scratch, "run")
        config.write_text(f"steps = {STEPS}\ncache_megabytes = {cache_megabytes}\n")
        command = [
            sys.executable,
            "-m",
            "adapt.train",
            *map(str, [*folders, "--out", out, "--config", config]),
        ]
        began, process = time.monotonic(), subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        (start_up,) = [
            time.monotonic() - began for line in process.stdout or () if line.startswith("Expected")
        ]
        usage = os.wait4(process.pid, 0)[2]
        seconds = json.loads((out / "summary.json").read_bytes())["training_seconds"]
    return start_up, 1e3 * seconds / STEPS, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Bench.add_arguments(parser)
    bench = Bench(**vars(parser.parse_args()))
    turns = [[measure(bench, *case) for case in CASES] for _ in range(2)]
    print(
        "| Target | Cache, MB | Start-up, s | Step, ms | Peak memory, MB |\n| --- | --- | --- | --- | --- |"
    )
    for case, *measured in zip(CASES, *turns, strict=True):
        best = (f"{min(values):.0f}" for values in zip(*measured, strict=True))
        print(f"| {' | '.join([*map(str, case), *best])} |")


if __name__ == "__main__":
    main()
