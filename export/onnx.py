"""Fold a run's frozen target whitening into its weights, and write one ONNX file that stands alone."""

import argparse
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from adapt.errors import InputError, printable, run_command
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
    min_accuracy: float | None = None,
    min_recall: Mapping[str, float] | None = None,
    calibrate_on: str | os.PathLike[str] | None = None,
    label_column: str | None = None,
    any_size: bool = False,
) -> dict[str, Any]:
    """Write `out`, and return what its checks measured."""
    if precision not in (known := get_args(Precision)):
        raise InputError(f"unknown precision '{precision}'; choose from {', '.join(known)}")
    if not 0 <= min_agreement <= 1:
        raise InputError(f"an agreement of {min_agreement} is no share; give one from 0 to 1, such as 0.95")
    if opset is not None and opset not in OPSETS:
        raise InputError(f"opset {opset} is not written; choose one from {OPSETS[0]} to {OPSETS[-1]}")
    if any_size and opset == 17:
        raise InputError("opset 17 cannot resize with antialiasing; give --any-size with --opset 18")
    promised = [
        ("an accuracy", min_accuracy),
        *(("a recall", own) for own in (min_recall or {}).values()),
    ]
    for what, share in promised:
        if share is not None and not 0 < share < 1:
            raise InputError(
                f"no labels can show {what} of {share:g}; give a share above 0 and below 1, such as 0.95"
            )
    if label_column and not calibrate_on:
        raise InputError("--label-column names a column of --calibrate-on; give that too, or neither")
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime reads this as it is imported
    from adapt.callback import Terminal, reporting_to
    from export.pipeline import write_model  # torch is slow to import, and --help needs none of it

    with reporting_to(Terminal()):
        return write_model(
            Path(run),
            Path(out),
            precision=precision,
            target=target,
            images=Path(images) if images else None,
            min_agreement=min_agreement,
            opset=opset,
            min_accuracy=min_accuracy,
            min_recall=min_recall or {},
            calibrate_on=Path(calibrate_on).expanduser() if calibrate_on else None,
            label_column=label_column,
            any_size=any_size,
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
        help="refuse fp16 or int8 if fewer of its labels are float32's (default: %(default)s)",
    )
    parser.add_argument(
        "--opset",
        type=int,
        metavar="N",
        help="the version of ONNX's operators: 17 suits older runtimes (default: 20; transformers 23)",
    )
    parser.add_argument("--any-size", action="store_true", help="take pictures of any size, and resize them")
    promise = parser.add_argument_group("a promise")
    promise.add_argument(
        "--min-accuracy",
        type=float,
        metavar="P",
        help="send answers to review, until the rest are this accurate",
    )
    promise.add_argument(
        "--min-recall",
        action="append",
        default=[],
        metavar="CLASS=R",
        help="give CLASS as the label for this share of its images; may be repeated",
    )
    promise.add_argument(
        "--calibrate-on",
        metavar="LABELLED",
        help="a labelled random sample of the target, as a folder or a table (default: the run's own)",
    )
    promise.add_argument("--label-column", metavar="NAME", help="the column of a table that holds the labels")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    flags = vars(parser.parse_args(arguments))
    as_json, recalls = flags.pop("json"), flags.pop("min_recall")

    def work() -> dict[str, Any]:
        facts = export_onnx(**flags, min_recall=_by_class(recalls))
        for line in _in_words(flags["out"], facts):
            print(printable(line))
        return facts

    run_command(work, as_json)


def _by_class(recalls: list[str]) -> dict[str, float]:
    shares: dict[str, float] = {}
    for text in recalls:
        name, _, share = text.rpartition("=")
        if name in shares:
            raise InputError(f"--min-recall names '{name}' twice; give each class once")
        try:
            shares[name] = float(share if name else "")
        except ValueError:
            raise InputError(f"--min-recall cannot read '{text}'; give CLASS=R, such as crack=0.95") from None
    return shares


def _in_words(out: str, facts: dict[str, Any]) -> Iterator[str]:
    yield f"Wrote {out}: {facts['precision']}, {facts['bytes'] / 1e6:.1f} MB, for {facts['target']}."
    identity = facts["identity"]
    several = "thresholds" in facts
    name, figure = "mean average precision" if several else "accuracy", "has not been measured"
    if measured := identity.get("measured"):
        value, (low, high) = measured[name.replace(" ", "_")], measured["interval"]
        figure = f"is {value:.1%}, likely {low:.0%} to {high:.0%}, on {measured['on']}"
    yield f"It is model {identity['id']}, on {identity['backbone']}. Its {name} {figure}."
    yield f"In float32, its probabilities are within {facts['difference']:.1e} of PyTorch's."
    if "agreement" in facts:
        yield (
            f"It agrees with float32 on {facts['agreement']:.1%} of the labels of {facts['images']} images, "
            f"at {facts['size_ratio']:.2f} of the size and {facts['time_ratio']:.2f} of the time on this CPU."
        )
    if "review" in facts:
        yield from _promise_in_words(facts["review"], classes_compete=not several)
    if facts["opset"] == OPSETS[-1]:
        yield "It needs ONNX Runtime 1.23, or in int8 1.24. For an older one, or for OpenCV, give --opset 17."


def _promise_in_words(review: dict[str, Any], classes_compete: bool) -> Iterator[str]:
    def change(pair: list[float | None]) -> str:
        return "from {} to {}".format(*("none" if share is None else f"{share:.1%}" for share in pair))

    yield f"With 90% confidence, from {review['images']:,} distinct labelled images:"
    if wanted := review["min_accuracy"]:
        yield f"  At least {100 * wanted:g}% of the answers that are not sent to review are right."
    or_review = " or go to review" * (classes_compete and len(review["recalls"]) > 1)
    for name, own in review["recalls"].items():
        yield (
            f"  At least {100 * own['min_recall']:g}% of the images of '{name}' get that label"
            f"{or_review}. On those images, its recall goes "
            f"{change(own['recall'])}, and its precision {change(own['precision'])}."
        )
    yield f"About {review['review_share']:.0%} of the images will go to review."


if __name__ == "__main__":
    main()
