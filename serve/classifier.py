"""An exported model, checked against its card and ready to run."""

import logging
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from joblib import cpu_count as usable_cores
from numpy.typing import NDArray

from adapt.errors import InputError
from adapt.files import sha256_of
from adapt.images import ImageError
from adapt.images.decoding import Source
from adapt.images.overlay import map_and_overlay
from serve.answers import ClassProbability, Explanation, Prediction
from serve.decisions import as_text, decision_rule
from serve.machine import DEVICES, Device, has_nvidia_gpu
from serve.model_card import HEAT_MAP, INPUT, MAX_SIGNATURE_SIZE, ModelCard
from serve.sessions import FixedBatches, cpu_session, gpu_session, largest_batch, trial_pixels

if TYPE_CHECKING:
    from onnxruntime import InferenceSession

logger = logging.getLogger(__name__)

NO_HEAT_MAP = "this model's file holds no heat map. Export its run again, with this version of dwt-mec."


class NotFinite(ImageError):
    pass


class Outputs(NamedTuple):
    probabilities: NDArray[np.float32]  # [N, classes]
    signature: NDArray[np.float32] | None = None  # [N, D], when the card has a drift rule
    novelty: NDArray[np.float32] | None = None  # [N], when the card has a threshold for it
    heat_map: NDArray[np.float32] | None = None  # [N, h, w] or [N, classes, h, w], when it was asked for


class Classifier:
    """Runs one ONNX file written by `export.onnx`. Safe to share between threads.

    Device `auto` takes CUDA where it works and the CPU otherwise. A GPU asked for by name that does not
    work is an `InputError`, as is a damaged, foreign or newer file. `novelty_threshold` replaces the card's.
    """

    def __init__(
        self,
        path: str | Path,
        device: Device = "auto",
        *,
        threads: int | None = None,
        novelty_threshold: float | None = None,
    ) -> None:
        if device not in DEVICES:
            raise InputError(f"unknown device {device!r}. Choose from {', '.join(DEVICES)}.")
        path, threads = Path(path), threads or usable_cores()
        before = stamp(path)
        # The CPU comes first, so that a bad file is never blamed on the GPU.
        self._session: InferenceSession | FixedBatches = (on_cpu := cpu_session(path, threads))
        self.id, metadata = file_id(path), on_cpu.get_modelmeta().custom_metadata_map
        self.card = ModelCard.from_metadata(metadata, str(path), self.id)
        self.spec, self.identity = self.card.spec, self.card.identity
        self.rule = decision_rule(self.card.classes, self.card.thresholds, self.card.review)
        self.novelty_threshold = _threshold(self.card, novelty_threshold, path)
        self._batch = largest_batch(path, self.card)
        self._try_out(path)
        if device in ("cuda", "tensorrt"):
            self._session = gpu_session(path, self.card, device, threads)
        elif device == "auto" and has_nvidia_gpu():
            try:
                self._session = gpu_session(path, self.card, "cuda", threads)
            except InputError as error:
                logger.warning("Running on the CPU: %s", error)
        if stamp(path) != before:  # or the id could be of other bytes than the session's
            raise changed_while_loading(path)

    @property
    def provider(self) -> str:
        """The execution provider really in use."""
        return self._session.get_providers()[0]

    def run(self, pixels: NDArray[np.uint8], heat_map: bool = False) -> Outputs:
        """Classify uint8 pixels [N, H, W, C], as `adapt.images.decode` gives them for `spec`."""
        names = self.card.outputs + [HEAT_MAP] * heat_map
        runs = [
            self._session.run(names, self.card.feed(pixels[start : start + self._batch]))
            for start in range(0, len(pixels), self._batch)
        ]
        return Outputs(**dict(zip(names, map(np.concatenate, zip(*runs, strict=True)), strict=True)))

    def answer(self, outputs: Outputs, row: int, top_k: int, explained: Source | None = None) -> Prediction:
        """For one image of a run, with a heat map over any `explained` file. May raise `ImageError`."""
        probabilities, classes = outputs.probabilities[row], self.card.classes
        novelty = None if outputs.novelty is None else float(outputs.novelty[row])
        if not (np.isfinite(probabilities).all() and math.isfinite(novelty or 0)):
            raise NotFinite(
                "the model's output for this image is not finite. If it is fp16, export it as fp32."
            )
        order = np.argsort(-probabilities, kind="stable")  # stable, so that ties go as in argmax
        rule, threshold = self.rule, self.novelty_threshold
        unfamiliar = None if novelty is None or threshold is None else novelty > threshold
        decided = rule.decide(probabilities[None], np.array([bool(unfamiliar)]))
        top = rule.top(order, top_k, given := decided.given[0])
        answer = Prediction(
            label=as_text([classes[index] for index in given.nonzero()[0]]),
            labels=rule.listed(given),
            confidence=decided.confidence[0],
            top=[ClassProbability(label=classes[index], probability=probabilities[index]) for index in top],
            unfamiliar=unfamiliar,
            novelty=novelty,
            review=bool(decided.review[0]) if self.card.review else None,
        )
        if explained is not None and outputs.heat_map is not None:
            whole, each = rule.heat(outputs.heat_map[row], given)
            answer.heat_map, answer.overlay = map_and_overlay(whole, explained, self.spec)
            if each is not None:
                answer.heat_maps = {name: self._explain(own, explained) for name, own in each.items()}
        return answer

    def _explain(self, heat: NDArray[np.floating], picture: Source) -> Explanation:
        heat_map, overlay = map_and_overlay(heat, picture, self.spec)
        return Explanation(heat_map=heat_map, overlay=overlay)

    def warm_up(self, count: int) -> Outputs:
        """Run a batch of this size, which makes the provider allocate its memory and choose its kernels."""
        return self.run(trial_pixels(self.card, count))

    def _try_out(self, path: Path) -> None:
        # Output shapes are often symbolic, and a batch size can be baked into a node: only a run tells.
        try:
            fits = _fits_card(self._session, self.card)
            outputs = self.run(trial_pixels(self.card, 2), self.card.heat_map) if fits else None
        except Exception:
            outputs = None
        if outputs is None or not _has_promised_shapes(outputs, self.card, self.rule.maps_shape):
            raise InputError(f"the graph in {path} does not match its model card. Export it again.")
        if not all(output is None or np.isfinite(output).all() for output in outputs):
            raise InputError(
                f"the outputs of {path} are not finite, even for a plain picture. Export it again, as fp32."
            )


def file_id(path: Path) -> str:
    """The start of the file's SHA-256."""
    return sha256_of(path)[:12]


def stamp(path: str | Path) -> tuple[int, int, int] | None:
    """It changes when the file does, even if a copy keeps the size and the time of modification."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def changed_while_loading(path: Path) -> InputError:
    return InputError(f"{path} changed while it was being loaded. Try again once it is whole.")


def _has_promised_shapes(of_two: Outputs, card: ModelCard, maps_shape: tuple[int, ...]) -> bool:
    probabilities, signature, novelty, heat_map = of_two
    return (
        probabilities.shape == (2, len(card.classes))
        and (signature is None or (signature.ndim == 2 and 0 < signature.shape[1] <= MAX_SIGNATURE_SIZE))
        and (novelty is None or novelty.shape == (2,))
        and (heat_map is None or (heat_map.shape[:-2] == (2, *maps_shape) and heat_map.size > 0))
    )


def _threshold(card: ModelCard, given: float | None, path: Path) -> float | None:
    if given is None:
        return card.novelty_threshold
    if not math.isfinite(given):
        raise InputError(f"a novelty threshold cannot be {given}. Give a number such as 1.5.")
    if card.novelty_threshold is None:
        raise InputError(
            f"{path} gives no novelty score, so a threshold does not apply. Leave it out, or retarget the "
            "run and export it again."
        )
    return given


def _fits_card(session: "InferenceSession", card: ModelCard) -> bool:
    inputs = [(node.name, node.type, node.shape[1:]) for node in session.get_inputs()]
    outputs = [(node.name, node.type) for node in session.get_outputs()]
    promised = [(name, "tensor(float)") for name in card.outputs]
    height, width, channels = card.spec.shape
    sides = inputs[0][2][:2] if card.any_size else [height, width]
    return inputs == [(INPUT, "tensor(uint8)", [*sides, channels])] and outputs[: len(promised)] == promised
