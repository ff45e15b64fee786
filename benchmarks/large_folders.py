"""A run's time, disk and memory on targets of several sizes, and the time to pseudo-label many classes."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from adapt.images.datasets import scan_images
from adapt.pseudolabels.estimate import Features, PseudoLabeller
from benchmarks.results import markdown, publish
from benchmarks.shift_type import many_classes
from export.verification import interleaved_seconds

CLASSES, WIDTH = 345, 768


def cost(source: Path, target: Path, backbone: str) -> list[object]:
    """With an empty cache."""
    began = time.monotonic()
    files, listing = len(scan_images(target)), time.monotonic() - began
    with tempfile.TemporaryDirectory() as scratch:
        flags = f"--source={source}", f"--target={target}", f"--backbone={backbone}", f"--out={scratch}/run"
        environment, began = os.environ | {"DWT_MEC_CACHE": f"{scratch}/cache"}, time.monotonic()
        process = subprocess.Popen(
            [sys.executable, "-m", "adapt.train", *flags], env=environment, stdout=sys.stderr
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise RuntimeError("the run failed")
        disk = sum(path.stat().st_size for path in Path(scratch).rglob("*"))
        return [
            f"{files:,}",
            listing,
            time.monotonic() - began - listing,
            disk // 10**6,
            usage.ru_maxrss / 1e6,
        ]


def pseudo_labelling() -> str:
    source, target = many_classes(CLASSES, per_class=48, width=WIDTH)
    known, sizes = source[np.arange(8 * CLASSES)], (len(target) // 4, len(target))
    label = partial(
        PseudoLabeller(CLASSES, measures_gap=True, shared_space=True),
        Features(torch.from_numpy(known.features)),
        torch.from_numpy(known.labels),
    )
    calls = [partial(label, Features(torch.from_numpy(target.features[:size]))) for size in sizes]
    few, many = interleaved_seconds(calls, 2)
    return (
        f"Pseudo-labels of {sizes[0]:,} images: {few:.1f} s. Of {sizes[1]:,}: {many / few:.1f} times as long."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path)
    parser.add_argument("targets", type=Path, nargs="+")
    parser.add_argument("--backbone", required=True)
    parser.add_argument("--docs", action="store_true", help="write the table into the docs")
    flags = parser.parse_args()
    rows = [cost(flags.source, target, flags.backbone) for target in flags.targets]
    columns = ["Listing, s", "The rest, s", "Disk, MB", "Peak memory, GB"]
    publish("large folders", markdown(columns, {f"{row[0]} files": row[1:] for row in rows}), flags.docs)
    print(pseudo_labelling())


if __name__ == "__main__":
    main()
