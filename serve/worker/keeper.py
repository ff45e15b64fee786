"""One worker's use of the store: it puts answers in, and takes corrections, all off the event loop."""

import asyncio
import io
import json
import logging
import os
import re
import sqlite3
import threading
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from PIL import Image

from adapt.errors import InputError
from adapt.images import ImageError, PixelSpec, decode, probe
from serve.answers import Correction, Feedback, Prediction, Queue, Reason, Refusal, Waiting
from serve.decisions import as_text
from serve.settings import variable
from serve.store import AlreadyCorrected, Answered, FullOfCorrections, NotKept, Store, digest_of
from serve.worker.batcher import Batcher

UNSURE_BELOW = 0.8
MOST_WAITING_BYTES = 64_000_000
PAUSE_SECONDS = 0.2  # between writes, so that a busy server stores many images in each
ARRIVAL_SECONDS = 5  # within which any worker has stored an answer
MOST_CALLS = 32
QUEUE_SHOWN = 24
PICTURE_SIDE = 512
STORE_ERRORS = OSError, sqlite3.Error, InputError

Result = TypeVar("Result")
logger = logging.getLogger(__name__)


def new_id(digest: str | None = None) -> str:
    """The image's digest, the time, a random part and a checksum: no table of all answers is needed."""
    start = f"{digest or os.urandom(10).hex()}{int(time.time()):09x}{os.urandom(4).hex()[:7]}"
    return start + _checksum(start)


def read_id(text: str) -> tuple[str, int]:
    """The image's digest, and the answer's time."""
    if not re.fullmatch("[0-9a-f]{44}", text) or _checksum(text[:36]) != text[36:]:
        raise Refusal(Reason.UNKNOWN_ID, "no answer has this id. Send the `id` of an answer, as it came.")
    return text[:20], int(text[20:29], 16)


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


class Keeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._writer = Batcher(self._write, max_batch=1024, lanes=1)
        self._waiting_bytes, self._counting = 0, threading.Lock()
        self._failing = False
        self._caller, self._calls = ThreadPoolExecutor(1, "store"), 0

    async def keep(self, image: bytes, answer: Prediction, model: str) -> None:
        """Gives the answer its id. It waits only if the disk falls behind: to skip would bias the sample."""
        digest = await asyncio.to_thread(digest_of, image) if len(image) > 10**6 else digest_of(image)
        answer.id = new_id(digest)
        doubtful = bool(answer.unfamiliar or answer.review or answer.confidence < UNSURE_BELOW)
        text = answer.model_dump_json(exclude_none=True, exclude={"heat_map", "overlay", "heat_maps"})
        with self._counting:
            self._waiting_bytes += len(image)
        written = self._writer.submit(Answered(image, time.time(), doubtful, answer.id, text, model))
        if self._waiting_bytes > MOST_WAITING_BYTES:
            await asyncio.shield(asyncio.wrap_future(written))

    async def correct(self, feedback: Feedback) -> Correction:
        await self._call(feedback.id, self._store.correct, feedback.names, feedback.replace)
        return Correction(id=feedback.id, label=feedback.label, labels=feedback.labels)

    async def picture(self, answer_id: str, spec: PixelSpec) -> bytes:
        """A small JPEG, since a browser reads few formats, and must never be handed a client's own bytes."""
        return await self._call(answer_id, lambda digest: _small_jpeg(self._store.picture(digest), spec))

    async def queue(self) -> Queue:
        count, rows = await self._in_thread(self._store.awaiting_review, QUEUE_SHOWN)
        latest = [
            Waiting(**json.loads(row["answer"]), model=row["model"], time=row["answered"]) for row in rows
        ]
        return Queue(waiting=count, answers=latest)

    def close(self) -> None:
        self._writer.close()
        self._caller.shutdown()
        self._store.close()

    def _write(self, answers: list[Answered]) -> list[None]:
        try:
            self._store.add(answers)
            self._failing = False
        except STORE_ERRORS as error:  # a full disk costs images of the store, and no answers
            if not self._failing:
                logger.warning("Cannot keep images in %s: %s", self._store.folder, error)
            self._failing = True
        finally:
            with self._counting:
                self._waiting_bytes -= sum(len(each.image) for each in answers)
        time.sleep(PAUSE_SECONDS)
        return [None] * len(answers)

    async def _call(self, answer_id: str, method: Callable[..., Result], *arguments: Any) -> Result:
        """With the digest of the answer's image, which some worker may be just about to store."""
        digest, answered = read_id(answer_id)
        deadline = min(answered + 1, time.time()) + ARRIVAL_SECONDS
        while True:
            try:
                return await self._in_thread(method, digest, *arguments)
            except (NotKept, ImageError):
                if self._failing:
                    raise _store_failed() from None
                if time.time() > deadline:
                    message = (
                        "the image of this answer is no longer kept. Send it again, and use the new answer's "
                        f"id. {variable('keep_images')} and {variable('keep_megabytes')} bound what is kept."
                    )
                    raise Refusal(Reason.EVICTED, message) from None
            await asyncio.sleep(PAUSE_SECONDS / 4)

    async def _in_thread(self, method: Callable[..., Result], *arguments: Any) -> Result:
        if self._calls >= MOST_CALLS:
            message = (
                f"{MOST_CALLS} requests to the store are waiting. Send fewer at a time, and this one again."
            )
            raise Refusal(Reason.FLOOD, message, {"Retry-After": "1"})
        self._calls += 1
        try:
            return await asyncio.wrap_future(self._caller.submit(method, *arguments))
        except AlreadyCorrected as error:
            label = as_text(error.args[0])
            message = f'this image already has the label "{label}". To change it, add "replace": true.'
            raise Refusal(Reason.REPEAT, message) from None
        except FullOfCorrections:
            room = self._store.room_for_corrections
            message = (
                f"the store is full of corrections, which may take {room.images:,} images and "
                f"{room.bytes:,} bytes, so this one is not recorded. Raise {variable('keep_images')} and "
                f"{variable('keep_megabytes')}, or give --keep a new folder."
            )
            raise Refusal(Reason.STORE_FULL, message) from None
        except STORE_ERRORS as error:
            logger.warning("Cannot use the store in %s: %s", self._store.folder, error)
            raise _store_failed() from None
        finally:
            self._calls -= 1


def _store_failed() -> Refusal:
    message = "the store cannot be used, as when its disk is full, so nothing is recorded. Try again later."
    return Refusal(Reason.STORE_FAILED, message)


def _small_jpeg(image: bytes, spec: PixelSpec) -> bytes:
    header, file = probe(image), io.BytesIO()
    scale = min(PICTURE_SIDE / max(header.width, header.height), 1)
    size = max(round(scale * header.height), 1), max(round(scale * header.width), 1)
    Image.fromarray(decode(image, PixelSpec(size, 3, spec.deep))).save(file, "JPEG", quality=85)
    return file.getvalue()
