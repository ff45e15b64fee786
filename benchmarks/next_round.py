"""Time a further round with 50 labels, on cached features, against importing the training code."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from adapt.config.recipes import QUICK_IMAGE_SIZE
from benchmarks.protocol import TASKS
from benchmarks.sheets import answer, truth_of

TURNS = 3


def seconds(*arguments: str) -> float:
    began = time.monotonic()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds SET/labelled, SET/pool and SET/answers.csv")
    parser.add_argument("--task", choices=TASKS, default="plant_lab-plant_field")
    flags = parser.parse_args()
    source, target = (flags.data / name for name in flags.task.split("-"))
    folders = f"--source={source / 'labelled'}", f"--target={target / 'pool'}"
    train = "-m", "adapt.train", *folders, f"--image-size={QUICK_IMAGE_SIZE}"
    with tempfile.TemporaryDirectory() as scratch:
        sheet = Path(scratch, "labels.csv")
        seconds(*train, f"--out={scratch}/first")
        answer(Path(scratch, "first", "check.csv"), truth_of(target), sheet)
        turns = [
            (
                seconds("-c", "import adapt.pipeline"),
                seconds(*train, f"--out={scratch}/{turn}", f"--labels={sheet}"),
            )
            for turn in range(TURNS)
        ]
    importing, further = map(min, zip(*turns, strict=True))
    print(
        f"Importing: {importing:.1f} s. A further round: {further:.1f} s, or {further / importing:.2f} times."
    )


if __name__ == "__main__":
    main()
