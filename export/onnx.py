"""Fold a run's frozen target whitening into its weights, and write one ONNX file that stands alone."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from adapt.errors import InputError, exit_on_input_error, printable
from serve.model_card import Precision

MIN_AGREEMENT = 0.9
OPSETS = range(17, 24)


def export_onnx(
    run: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    precision: Precision = "fp32",
    target: str | None = None,
    images: str | os.PathLike[str] | None = None,
    min_agreement: float = MIN_AGREEMENT,
    opset: int | None = None,
) -> dict[str, Any]:
    """Write `out`, and return what its checks measured."""
    if precision not in get_args(Precision):
        raise InputError(f"unknown precision '{precision}'; choose from {', '.join(get_args(Precision))}")
    if not 0 <= min_agreement <= 1:
        raise InputError(f"an agreement of {min_agreement} is no share; give one from 0 to 1, such as 0.95")
    if opset is not None and opset not in OPSETS:
        raise InputError(f"opset {opset} is not written; choose one from {OPSETS[0]} to {OPSETS[-1]}")
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime reads this as it is imported
    from export.pipeline import write_model  # torch is slow to import, and --help needs none of it

    return write_model(
        Path(run), Path(out), precision, target, Path(images) if images else None, min_agreement, opset
    )


def main(arguments: Sequence[str] | None = None, prog: str = "python -m export.onnx") -> None:
    parser = argparse.ArgumentParser(prog, description=__doc__, allow_abbrev=False)
    parser.add_argument("run", metavar="RUN", help="the run folder")
    parser.add_argument("--out", required=True, metavar="model.onnx", help="the file to write")
    parser.add_argument(
        "--precision", choices=get_args(Precision), default="fp32", help="fp16 suits GPUs, and int8 CPUs"
    )
    parser.add_argument("--target", metavar="NAME", help="the target to fold, if the run has several")
    parser.add_argument(
        "--images", metavar="DIR", help="target images to calibrate and check on (default: the run's sample)"
    )
    parser.add_argument(
        "--min-agreement",
        type=float,
        default=MIN_AGREEMENT,
        metavar="SHARE",
        help="refuse fp16 or int8 if fewer images get float32's label (default: %(default)s)",
    )
    parser.add_argument(
        "--opset",
        type=int,
        metavar="N",
        help="the version of ONNX's operators: 17 suits older runtimes (default: 20; transformers 23)",
    )
    flags = parser.parse_args(arguments)
    with exit_on_input_error():
        facts = export_onnx(**vars(flags))
    print(
        printable(
            f"Wrote {flags.out}: {facts['precision']}, {facts['bytes'] / 1e6:.1f} MB, for {facts['target']}."
        )
    )
    print(f"In float32, its probabilities are within {facts['difference']:.1e} of PyTorch's.")
    if "agreement" in facts:
        print(
            f"It gives float32's label for {facts['agreement']:.1%} of {facts['images']} images, at "
            f"{facts['size_ratio']:.2f} of the size and {facts['time_ratio']:.2f} of the time on this CPU."
        )
    if facts["opset"] == OPSETS[-1]:
        print("It needs ONNX Runtime 1.23 or later. For an older one, or for OpenCV, export with --opset 17.")


if __name__ == "__main__":
    main()
