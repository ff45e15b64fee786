"""One worker's path from an upload's bytes to its answer, with all heavy work off the event loop."""

import asyncio
import re
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from adapt.images import ImageError, ImageTooLarge, decode
from serve.answers import Prediction, Reason, Refusal
from serve.classifier import NO_HEAT_MAP, Classifier, NotFinite, Outputs
from serve.sessions import CPU, MAX_BATCH
from serve.settings import Settings
from serve.worker import metrics
from serve.worker.batcher import Batcher
from serve.worker.drift import DriftWindow

ANSWER_SECONDS = 60
CPU_BATCH = 4  # a CPU gains little from more, and every request waits for its whole batch
GPU_RUNS = 2  # at once. The second fills the gaps in which the first copies to the GPU


class Job(NamedTuple):
    image: bytes
    top_k: int
    heat_map: bool


class Pipeline:
    """Loads and warms the model. `shared` is a folder that all workers of this server have in common.

    There is a lane for each of the worker's cores, which decodes a batch and then runs the model on it.
    """

    def __init__(self, settings: Settings, shared: Path) -> None:
        self.classifier = self._on_one_core = Classifier(
            settings.model,
            settings.device,
            threads=settings.threads,
            novelty_threshold=settings.novelty_threshold,
        )
        on_cpu = self.classifier.provider == CPU
        self._lanes = settings.threads if on_cpu else max(settings.threads, GPU_RUNS)
        self._runs = threading.Semaphore(self._lanes if on_cpu else GPU_RUNS)
        if on_cpu and settings.threads > 1:
            # The threads of one run wait for each other, which wastes cores that other lanes could use.
            self._on_one_core = Classifier(settings.model, "cpu", threads=1)
        max_batch = CPU_BATCH if on_cpu else MAX_BATCH
        self._on_one_core.warm_up(max_batch)
        signature = self.classifier.warm_up(1).signature

        card = self.classifier.card
        self.drift: DriftWindow | None = None
        if card.drift and signature is not None:
            self.drift = DriftWindow(shared, card.drift, signature.shape[1])
        self.record_drift()
        metrics.start_at_zero(self.classifier.rule.outcomes)

        self._limits = settings.limits
        self._batcher = Batcher(self._classify_batch, max_batch, self._lanes)

    async def classify(self, image: bytes, top_k: int, heat_map: bool = False) -> Prediction | Refusal:
        """A refusal is returned, not raised, so that one bad image never fails its neighbours."""
        answer = await self._in_a_lane(Job(image, top_k, heat_map))
        if isinstance(answer, Refusal):
            metrics.record_refusal(answer.reason)
        else:
            metrics.record_prediction(answer)
        return answer

    def record_drift(self) -> None:
        metrics.record_drift(self.drift.report() if self.drift else None)

    def close(self) -> None:
        self._batcher.close()
        del self._batcher  # it refers back to this, and would keep the model in memory

    async def _in_a_lane(self, job: Job) -> Prediction | Refusal:
        if job.heat_map and not self.classifier.card.heat_map:
            return Refusal(Reason.BAD_REQUEST, NO_HEAT_MAP)
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                return await asyncio.wrap_future(self._batcher.submit(job))
        except TimeoutError:
            return Refusal(Reason.SLOW_ANSWER, f"no answer within {ANSWER_SECONDS} seconds. Try again later.")

    def _classify_batch(self, jobs: list[Job]) -> list[Prediction | Refusal]:
        decoded = [self._decode(job.image) for job in jobs]
        if readable := [pixels for pixels in decoded if not isinstance(pixels, Refusal)]:
            outputs = self._run_model(np.stack(readable), any(job.heat_map for job in jobs))
        rows = iter(range(len(readable)))
        return [
            pixels if isinstance(pixels, Refusal) else self._answer(job, outputs, next(rows))
            for job, pixels in zip(jobs, decoded, strict=True)
        ]

    def _decode(self, image: bytes) -> NDArray[np.uint8] | Refusal:
        try:
            return decode(image, self.classifier.spec, self._limits)
        except ImageError as error:
            return _refusal(error)

    def _run_model(self, pixels: NDArray[np.uint8], heat_map: bool) -> Outputs:
        cores_are_idle = 2 * self._batcher.load <= self._lanes
        with self._runs:
            outputs = (self.classifier if cores_are_idle else self._on_one_core).run(pixels, heat_map)
        metrics.BATCH_SIZE.observe(len(pixels))
        if self.drift and outputs.signature is not None:
            metrics.record_drift(self.drift.add(outputs.signature))
        return outputs

    def _answer(self, job: Job, outputs: Outputs, row: int) -> Prediction | Refusal:
        try:
            return self.classifier.answer(outputs, row, job.top_k, job.image if job.heat_map else None)
        except NotFinite as error:
            return Refusal(Reason.NOT_FINITE, str(error))
        except ImageError as error:
            return _refusal(error)


def _refusal(error: ImageError) -> Refusal:
    reason = Reason.TOO_MANY_PIXELS if isinstance(error, ImageTooLarge) else Reason.BAD_IMAGE
    # An error that a decoder caused quotes it in brackets, which tells a client nothing but our insides.
    return Refusal(reason, re.sub(r" \(.*\)", "", str(error)) if error.__cause__ else str(error))
