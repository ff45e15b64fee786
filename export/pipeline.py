"""From a run folder to a verified ONNX file. Nothing takes the final name until it has passed its checks."""

import random
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch.onnx import OnnxExporterError

from adapt.assessment.drift import WINDOW
from adapt.assessment.novelty import THRESHOLD
from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.datasets import scan_images
from adapt.errors import InputError
from adapt.images import PixelSpec
from adapt.runs.files import explaining_faults, write_bytes
from adapt.runs.run import Run, load_run
from export.folding import fold_predictor
from export.graph import to_graph
from export.precision import to_fp16, to_int8
from export.verification import check_against_pytorch, compare_with_float32
from serve.model_card import DriftRule, ModelCard, Precision

IMAGES_AGAINST_PYTORCH = 16
MOST_FOLDER_IMAGES = 512
MOST_CALIBRATION_IMAGES = 128


def write_model(
    run_folder: Path,
    out: Path,
    precision: Precision,
    target: str | None,
    images: Path | None,
    min_agreement: float,
    opset: int | None,
) -> dict[str, Any]:
    run = load_run(run_folder)
    if out.is_dir() or out.suffix.lower() != ".onnx":
        raise InputError(f"'{out}' is no name for an ONNX file; give one such as --out model.onnx")
    spec = run.record.config.spec_of(run.record.config.target_domain(target))
    with explaining_faults("Any earlier file is untouched"):
        pixels = run.target_sample(target) if images is None else _some_images(images, spec)
        out.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=out.parent) as scratch:
            result = full = Path(scratch, "fp32.onnx")
            card = _write_float32(run, target, spec, pixels, full, opset)
            difference = check_against_pytorch(full, run.predictor(target), pixels[:IMAGES_AGAINST_PYTORCH])
            facts: dict[str, Any] = {"precision": precision, "target": card.target, "difference": difference}
            if precision != "fp32":
                result = Path(scratch, f"{precision}.onnx")
                facts |= _reduce(full, result, card.model_copy(update={"precision": precision}), pixels)
                if facts["agreement"] < min_agreement:
                    raise InputError(
                        f"{precision} gives float32's label for {facts['agreement']:.1%} of the images, "
                        f"less than {min_agreement:.1%}, so nothing was written; export as fp32, or lower "
                        "--min-agreement"
                    )
            write_bytes(out, result.read_bytes())
    (written,) = (each.version for each in onnx.load(out).opset_import if not each.domain)
    return facts | {"bytes": out.stat().st_size, "opset": written}


def _write_float32(
    run: Run, target: str | None, spec: PixelSpec, pixels: np.ndarray, path: Path, opset: int | None
) -> ModelCard:
    predictor, example = run.predictor(target), torch.from_numpy(pixels[:2])
    watches_drift = len(predictor.signature_bias) > 0
    card = ModelCard(
        classes=run.classes,
        image_size=spec.size,
        channels=1 if spec.channels == 1 else 3,
        resize=spec.resize,
        deep_rule=spec.deep,
        labelled=run.record.labelled,
        precision="fp32",
        target=run.target_name(target),
        drift=DriftRule(window=WINDOW, threshold=predictor.drift_threshold.item()) if watches_drift else None,
        novelty_threshold=THRESHOLD if predictor.novelty else None,
    )
    fold_predictor(predictor, example)
    try:
        model = to_graph(predictor, example, card.outputs, opset)
    except OnnxExporterError as error:
        reason = str(error.__cause__ or error).partition("\n")[0][:200]
        raise InputError(f"PyTorch cannot export this backbone ({reason}); train with another one") from error
    _save(model, card, path)
    return card


def _reduce(full: Path, result: Path, card: ModelCard, pixels: np.ndarray) -> dict[str, Any]:
    if card.precision == "int8":
        # The images that set the ranges would flatter the agreement, so it is measured on the others.
        count = min(MOST_CALIBRATION_IMAGES, max(1, len(pixels) // 3))
        to_int8(full, result, pixels[:count])
        pixels = pixels[min(count, len(pixels) - 1) :]
    else:
        to_fp16(full, result)
    _save(onnx.load(result), card, result)
    agreement, time_ratio = compare_with_float32(result, full, pixels)
    size_ratio = result.stat().st_size / full.stat().st_size
    return {"agreement": agreement, "images": len(pixels), "size_ratio": size_ratio, "time_ratio": time_ratio}


def _save(model: onnx.ModelProto, card: ModelCard, path: Path) -> None:
    onnx.helper.set_model_props(model, card.to_metadata())
    onnx.save(model, path)


def _some_images(folder: Path, spec: PixelSpec) -> np.ndarray:
    paths = scan_images(folder)
    paths = random.Random(0).sample(paths, min(len(paths), MOST_FOLDER_IMAGES))
    images = collect(folder, paths, spec, RowCache())
    return images.pixels.take(range(len(images))).numpy()
