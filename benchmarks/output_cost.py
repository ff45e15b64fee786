"""What an output adds to an answer's CPU time, on one thread, taking turns with a file that lacks it."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import onnx
from onnxscript import optimizer

from serve.model_card import HEAT_MAP, INPUT, NOVELTY
from serve.sessions import cpu_session
from serve.worker.pipeline import CPU_BATCH


def added_share(path: Path, output: str, batch: int, seconds: float) -> float:
    model = onnx.load(path)
    names = [each.name for each in model.graph.output]
    del model.graph.output[names.index(output)]
    optimizer.remove_unused_nodes(model)
    with tempfile.TemporaryDirectory() as scratch:
        onnx.save(model, plain := Path(scratch, "plain.onnx"))
        sessions = [cpu_session(each, threads=1) for each in (path, plain)]
    shape = batch, *sessions[0].get_inputs()[0].shape[1:]
    feed, ratios = {INPUT: np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)}, []
    asked = [[name for name in names if name not in (HEAT_MAP, left)] for left in (None, output)]
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        times = [0.0, 0.0]
        for index in (0, 1, 1, 0):
            began = time.thread_time()
            sessions[index].run(asked[index], feed)
            times[index] += time.thread_time() - began
        ratios.append(times[0] / times[1])
    return float(np.median(ratios)) - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument(
        "--output", choices=[NOVELTY, HEAT_MAP], default=NOVELTY, help="no heat map is asked for"
    )
    parser.add_argument("--seconds", type=float, default=10, help="for each figure")
    flags = parser.parse_args()
    print(f"| File | One image | {CPU_BATCH} images |\n| --- | --- | --- |")
    for path in flags.models:
        shares = (f"{added_share(path, flags.output, batch, flags.seconds):.1%}" for batch in (1, CPU_BATCH))
        print(f"| {path.name} | {' | '.join(shares)} |")


if __name__ == "__main__":
    main()
