"""Serve an exported model over HTTP, with a page at / to try it on."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from adapt.errors import exit_on_input_error
from serve.machine import DEVICES


def main(arguments: Sequence[str] | None = None, prog: str = "python -m serve") -> None:
    parser = argparse.ArgumentParser(
        prog,
        description=__doc__,
        epilog="Set DWT_MEC_TOKEN to require a bearer token. docs/reference.md lists the other variables.",
    )
    parser.add_argument("model", type=Path, help="an ONNX file written by `python -m export.onnx`")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument("--port", type=int, default=3000, help="the port to listen on (default: %(default)s)")
    parser.add_argument("--device", choices=DEVICES, help="default: auto, which takes CUDA where it works")
    parser.add_argument(
        "--keep",
        type=Path,
        metavar="STORE",
        help="a folder for a bounded sample of the images that are sent, with their answers and corrections",
    )
    parser.add_argument(
        "--watch", action="store_true", default=None, help="take up a new MODEL file, with no restart"
    )
    parser.add_argument("--prefix", metavar="PATH", help="also answer under this path, such as /parts")
    flags = parser.parse_args(arguments)

    from serve.launch import serve  # late, so that --help is quick

    with exit_on_input_error():
        serve(**vars(flags))


if __name__ == "__main__":
    main()
