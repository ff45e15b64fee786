"""Measure the server under bounded load on loopback, and print Markdown tables."""

import argparse
from pathlib import Path

from adapt.errors import exit_on_input_error
from benchmarks.serving.keeping import keeping
from benchmarks.serving.soak import soak
from benchmarks.serving.speed import speed
from benchmarks.serving.swaps import swaps


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.serving", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    model = commands.add_parser("model", help="write a plain ResNet-18 at 224 pixels to measure with")
    model.add_argument("path", type=Path)
    model.add_argument("--int8", type=Path, metavar="IMAGES", help="write it in int8, calibrated on these")
    fast = commands.add_parser("speed", help="throughput and latency, beside a bare loop and a usual service")
    fast.add_argument("--seconds", type=float, default=4, help="of each measurement (default: %(default)s)")
    fast.add_argument("--bare", action="store_true", help="only beside the bare loops, which take any model")
    steady = commands.add_parser("soak", help="good and bad requests from 64 clients, then an overload")
    steady.add_argument("--requests", type=int, default=10_000, help="default: %(default)s")
    keep = commands.add_parser("keep", help="throughput with a store at its bound, and without one")
    keep.add_argument("--seconds", type=float, default=2, help="of each measurement (default: %(default)s)")
    keep.add_argument("--bound", type=int, default=50, help="the store's images (default: %(default)s)")
    swap = commands.add_parser("swaps", help="replace the model of a busy server, and check every answer")
    swap.add_argument("--count", type=int, default=20, help="default: %(default)s")
    for command in (fast, steady, keep, swap):
        command.add_argument("model", type=Path, help="an exported ResNet-18 at 224 pixels, in fp32")
        command.add_argument("images", type=Path, help="a folder of photos")
    arguments = vars(parser.parse_args())

    with exit_on_input_error():
        match arguments.pop("command"):
            case "speed":
                speed(**arguments)
            case "soak":
                soak(**arguments)
            case "keep":
                keeping(**arguments)
            case "swaps":
                swaps(**arguments)
            case "model":
                from benchmarks.serving.plain_model import export_plain_model  # the others need no torch here

                export_plain_model(**arguments)


if __name__ == "__main__":
    main()
