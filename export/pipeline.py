"""From a run folder to a verified ONNX file. Nothing takes the final name until it has passed its checks."""

import base64
import datetime
import random
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import onnx
import torch
from torch.onnx import OnnxExporterError

from adapt.callback import note
from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.evaluation.calibration import WINDOW
from adapt.evaluation.verdict import SAMPLE
from adapt.files import check_replaceable, put_in_place
from adapt.images import PixelSpec
from adapt.images.datasets import scan_images
from adapt.images.patterns import patterns
from adapt.nn.heat_maps import fit_heat_map
from adapt.nn.novelty import THRESHOLD
from adapt.nn.onnx_backbone import OnnxBackbone
from adapt.runs.files import explaining_faults
from adapt.runs.run import Run, load_run
from export.folding import fold_predictor
from export.fp16 import to_fp16
from export.graph import WithEveryHeatMap, WithHeatMap, set_claim_thresholds, to_graph
from export.int8 import to_int8
from export.promise import CalibrationImages, Promise
from export.resizing import add_resize
from export.scratch import scratch_beside
from export.verification import check_against_pytorch, compare_with_float32
from serve.classifier import Classifier, file_id
from serve.model_card import HEAT_MAP, DriftRule, Identity, ModelCard, ReviewRule

IMAGES_AGAINST_PYTORCH = 16
MOST_FOLDER_IMAGES = 512
MOST_CALIBRATION_IMAGES = 128


def write_model(
    run_folder: Path,
    out: Path,
    *,
    precision: str,
    target: str | None,
    images: Path | None,
    min_agreement: float,
    opset: int | None,
    min_accuracy: float | None,
    min_recall: Mapping[str, float],
    calibrate_on: Path | None,
    label_column: str | None,
    any_size: bool,
) -> dict[str, Any]:
    run = load_run(run_folder)
    if out.is_dir() or out.suffix.lower() != ".onnx":
        raise InputError(f"'{out}' is no name for an ONNX file; give one such as --out model.onnx")
    if run.model.is_black_box and (precision != "fp32" or opset or any_size):
        raise InputError(
            f"'{run_folder}' holds another program's ONNX file, which is exported as it is; leave out "
            "--precision, --opset and --any-size, or retarget it first"
        )
    target = run.target_name(target)
    own = run.thresholds(target)
    promise = Promise(run.classes, min_accuracy, min_recall, list(own.values()) if own else None)
    spec = run.record.config.spec_of(run.record.config.target_domain(target))
    with explaining_faults("Any earlier file is untouched"):
        check_replaceable(out, "model")
        pixels = _target_pixels(run, target, spec, images, precision)
        calibration = CalibrationImages.of_run(run, target)
        if calibrate_on:
            calibration = CalibrationImages.of_folder(run, target, calibrate_on, label_column)
        # A first rule, from PyTorch's answers, so that a refusal comes before the slow work.
        rule = promise.rule(calibration and calibration.sample) if promise.parts else None
        out.parent.mkdir(parents=True, exist_ok=True)
        with scratch_beside(out) as scratch:
            result = full = Path(scratch, "fp32.onnx")
            card = _write_float32(run, target, spec, pixels, full, opset, rule, promise.thresholds)
            difference = check_against_pytorch(full, run.predictor(target), pixels[:IMAGES_AGAINST_PYTORCH])
            facts: dict[str, Any] = {"precision": precision, "target": target, "difference": difference}
            if precision != "fp32":
                result = Path(scratch, f"{precision}.onnx")
                card = card.model_copy(update={"precision": precision})
                facts |= _reduce(full, result, card, pixels, min_agreement)
            answer = CalibrationImages.through if promise.parts else CalibrationImages.for_a_figure
            sample = calibration and answer(calibration, result, full, spec, promise.decisions())
            if sample and promise.parts:
                rule = promise.rule(sample)
                facts["review"] = promise.effects(rule, sample)
            on = "the images of --calibrate-on" if calibrate_on else run.summary.targets[target].measured_on
            measured = sample and promise.measure(rule, sample, on or SAMPLE)
            today = datetime.datetime.now(datetime.UTC).date()
            identity = Identity(date=today, backbone=_backbone(run), measured=measured)
            if thresholds := promise.decisions(rule).thresholds:
                facts["thresholds"] = dict(zip(run.classes, thresholds, strict=True))
            final = {"identity": identity, "review": rule, "thresholds": thresholds, "any_size": any_size}
            card = card.model_copy(update=final)
            opset = _complete(result, card)
            Classifier(result, "cpu")  # which tries it against its card
            facts |= {"bytes": result.stat().st_size, "opset": opset}
            facts["identity"] = identity.model_dump(mode="json", exclude_none=True) | {"id": file_id(result)}
            put_in_place(result, out, "model")
    return facts


def _write_float32(
    run: Run,
    target: str,
    spec: PixelSpec,
    pixels: np.ndarray,
    path: Path,
    opset: int | None,
    rule: ReviewRule | None,
    thresholds: list[float] | None,
) -> ModelCard:
    predictor, example = run.predictor(target), torch.from_numpy(pixels[:2])
    watches_drift = len(predictor.signature_bias) > 0
    own = next((each for each in predictor.modules() if isinstance(each, OnnxBackbone)), None)
    fold_predictor(predictor, example)
    heat_map = None if own else fit_heat_map(predictor, torch.from_numpy(pixels))
    card = ModelCard(
        classes=run.classes,
        thresholds=thresholds,
        image_size=spec.size,
        channels=1 if spec.channels == 1 else 3,
        resize=spec.resize,
        deep_rule=spec.deep,
        precision="fp32",
        target=target,
        drift=DriftRule(window=WINDOW, threshold=predictor.drift_threshold.item()) if watches_drift else None,
        novelty_threshold=THRESHOLD if predictor.novelty else None,
        heat_map=heat_map is not None,
        sketches=base64.b64encode(run.labelled.sketches.tobytes()).decode(),
        labelled=run.record.labelled,
    )
    claims = rule.claim_thresholds(run.classes) if rule and rule.recalls else None
    module: torch.nn.Module = predictor
    if not heat_map:
        note("The file will give no heat maps, since this backbone's positions cannot be told.")
    else:
        module = (
            WithEveryHeatMap(predictor, heat_map) if thresholds else WithHeatMap(predictor, heat_map, claims)
        )
    try:
        if own:
            model = onnx.load_from_string(own.content())
        else:
            model = to_graph(module, example, [*card.outputs, HEAT_MAP] if heat_map else card.outputs, opset)
    except OnnxExporterError as error:
        reason = str(error.__cause__ or error).partition("\n")[0][:200]
        raise InputError(f"PyTorch cannot export this backbone ({reason}); train with another one") from error
    _save(model, card, path)
    return card


def _reduce(full: Path, result: Path, card: ModelCard, pixels: np.ndarray, least: float) -> dict[str, Any]:
    if card.precision == "int8":
        # The images that set the ranges would flatter the agreement, so it is measured on the others.
        count = min(MOST_CALIBRATION_IMAGES, max(1, len(pixels) // 3))
        to_int8(full, result, pixels[:count])
        pixels = pixels[min(count, len(pixels) - 1) :]
    else:
        to_fp16(full, result)
    _save(onnx.load(result), card, result)
    agreement, time_ratio = compare_with_float32(result, full, pixels)
    if agreement < least:
        raise InputError(
            f"{card.precision} agrees with float32 on {agreement:.1%} of the labels, less than "
            f"{least:.1%}, so nothing was written; export as fp32, or lower --min-agreement"
        )
    size_ratio = result.stat().st_size / full.stat().st_size
    return {"agreement": agreement, "images": len(pixels), "size_ratio": size_ratio, "time_ratio": time_ratio}


def _complete(path: Path, card: ModelCard) -> int:
    """Give the file its final card, and what that card asks of the graph. Returns the opset."""
    model = onnx.load(path)
    if card.review:
        set_claim_thresholds(model.graph, card.review.claim_thresholds(card.classes))
    if card.any_size:
        add_resize(model.graph, card.spec)
    _save(model, card, path)
    return next(each.version for each in model.opset_import if not each.domain)


def _save(model: onnx.ModelProto, card: ModelCard, path: Path) -> None:
    onnx.helper.set_model_props(model, card.to_metadata())
    onnx.save(model, path)


def _target_pixels(run: Run, target: str, spec: PixelSpec, folder: Path | None, precision: str) -> np.ndarray:
    if not folder:
        if len(pixels := run.target_sample(target)):
            return pixels
        if precision != "fp32":
            raise InputError(
                f"an imported run has no images to check {precision} on; give some with --images"
            )
        return patterns(IMAGES_AGAINST_PYTORCH, spec.shape)
    paths = scan_images(folder)
    paths = random.Random(0).sample(paths, min(len(paths), MOST_FOLDER_IMAGES))
    images = collect(folder, paths, spec, RowCache())
    return images.pixels.take(range(len(images))).numpy()


def _backbone(run: Run) -> str:
    """As the user named it, unless that tells of their disk."""
    given = run.record.settings.get("backbone") or "auto"
    is_a_path = PurePath(given).is_absolute() or given.startswith((".", "~")) or given.count("/") > 1
    return run.record.config.backbone.name if is_a_path or given == "auto" else given
