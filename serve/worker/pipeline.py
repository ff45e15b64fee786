"""One worker's path from an upload's bytes to its answer, with all heavy work off the event loop."""

import asyncio
import hashlib
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from adapt.images import ImageError, ImageTooLarge, decode
from serve.answers import Prediction
from serve.classifier import NOT_FINITE, Classifier, Outputs
from serve.refusals import Reason, Refusal
from serve.sessions import CPU, MAX_BATCH
from serve.settings import Settings
from serve.worker import metrics
from serve.worker.batcher import Batcher
from serve.worker.drift import DriftWindow

ANSWER_SECONDS = 60
CPU_BATCH = 4  # a CPU gains nothing from more, and every request waits for its whole batch
LANES = 2  # the second fills the gaps in which the first waits for a thread or copies to the GPU


class Pipeline:
    """Loads and warms the model. `shared` is a folder that all workers of this server have in common."""

    def __init__(self, settings: Settings, shared: Path) -> None:
        self.classifier = Classifier(
            settings.model,
            settings.device,
            threads=settings.threads,
            novelty_threshold=settings.novelty_threshold,
        )
        with settings.model.open("rb") as file:
            self.model_id = hashlib.file_digest(file, "sha256").hexdigest()[:12]
        card = self.classifier.card
        max_batch = CPU_BATCH if self.classifier.provider == CPU else MAX_BATCH
        self.classifier.warm_up(max_batch)
        signature = self.classifier.warm_up(1).signature

        self.drift: DriftWindow | None = None
        if card.drift and signature is not None:
            self.drift = DriftWindow(shared, card.drift, signature.shape[1])
            metrics.record_drift(self.drift.report())
        metrics.start_at_zero(card.classes)

        self._limits = settings.limits
        self._decoders = ThreadPoolExecutor(settings.threads, "decoder")
        self._batcher = Batcher(self._run_model, max_batch, LANES)

    async def classify(self, image: bytes, top_k: int) -> Prediction | Refusal:
        """A refusal is returned, not raised, so that one bad image never fails its neighbours."""
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                decoding = self._decoders.submit(decode, image, self.classifier.spec, self._limits)
                pixels = await asyncio.wrap_future(decoding)
                outputs, row = await asyncio.wrap_future(self._batcher.submit(pixels))
        except ImageError as error:
            reason = Reason.TOO_MANY_PIXELS if isinstance(error, ImageTooLarge) else Reason.BAD_IMAGE
            return _refuse(reason, _in_plain_words(error))
        except TimeoutError:
            return _refuse(Reason.SLOW_ANSWER, f"no answer within {ANSWER_SECONDS} seconds. Try again later.")
        if (prediction := self.classifier.answer(outputs, row, top_k)) is None:
            return _refuse(Reason.NOT_FINITE, NOT_FINITE)
        metrics.record_prediction(prediction)
        return prediction

    def close(self) -> None:
        self._decoders.shutdown()
        self._batcher.close()

    def _run_model(self, images: list[NDArray[np.uint8]]) -> list[tuple[Outputs, int]]:
        outputs = self.classifier.run(np.stack(images))
        metrics.BATCH_SIZE.observe(len(images))
        if self.drift and outputs.signature is not None:
            self.drift.add(outputs.signature)
            metrics.record_drift(self.drift.report())
        return [(outputs, row) for row in range(len(images))]


def _in_plain_words(error: ImageError) -> str:
    """An error that a decoder caused quotes it in brackets, which tells a client nothing but our insides."""
    return re.sub(r" \(.*\)", "", str(error)) if error.__cause__ else str(error)


def _refuse(reason: Reason, message: str) -> Refusal:
    metrics.record_refusal(reason)
    return Refusal(reason, message)
