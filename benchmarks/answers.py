"""The time that ONNX files take to answer for one image, on one thread, taking turns."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from export.verification import interleaved_seconds
from serve.model_card import INPUT
from serve.sessions import cpu_session


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=20)
    flags = parser.parse_args()
    sessions, random = [cpu_session(path, threads=1) for path in flags.models], np.random.default_rng(0)
    calls = [
        partial(session.run, None, {INPUT: random.integers(256, size=(1, *shape), dtype=np.uint8)})
        for session in sessions
        for shape in [session.get_inputs()[0].shape[1:]]
    ]
    print("| File | MB | ms for one image |\n| --- | --- | --- |")
    for path, seconds in zip(flags.models, interleaved_seconds(calls, flags.rounds), strict=True):
        print(f"| {path.name} | {path.stat().st_size / 1e6:.1f} | {1e3 * seconds:.0f} |")


if __name__ == "__main__":
    main()
