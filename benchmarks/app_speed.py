"""Time the app's refit, and an answer during it, against importing the training code."""

import argparse
import time
from pathlib import Path

import numpy as np

from adapt.app.label_queue import Change, LabelQueue
from adapt.pipeline.next_round import NextRound
from adapt.runs.run import load_run
from benchmarks.next_round import TURNS, seconds

GRIDS = 8


def answer(queue: LabelQueue, kind: str) -> float:
    """Confirms a screenful. Returns the seconds until the page would have its next one."""
    images, began = queue.state()[kind], time.monotonic()
    guesses = {image["id"]: image["likeliest"][0][0] for image in images}
    queue.record(
        [
            Change(id=each, label=own, was=None, predicted=own, from_grid=kind == "grid")
            for each, own in guesses.items()
        ]
    )
    queue.state()
    return time.monotonic() - began


def until_learnt(queue: LabelQueue) -> None:
    while queue.state()["learning"]:
        time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a run that can be spared, since it gets made-up answers")
    run = load_run(parser.parse_args().run)
    queue, refits, answers = LabelQueue(NextRound.of(run)), [], []
    while (state := queue.state())["sampled"] < state["sample_size"]:
        answer(queue, "random")
    for _ in range(GRIDS):
        until_learnt(queue)
        began = time.monotonic()
        answers.append(answer(queue, "grid"))
        until_learnt(queue)
        refits.append(time.monotonic() - began)
    importing, refit = min(seconds("-c", "import adapt.pipeline") for _ in range(TURNS)), np.median(refits)
    print(f"Importing: {importing:.1f} s. A refit: {refit:.1f} s, or {refit / importing:.2f} times.")
    print(f"The slowest answer took {1e3 * max(answers):.0f} ms.")


if __name__ == "__main__":
    main()
