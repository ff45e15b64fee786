"""Which requests get a place in a worker's queue, and how long an upload may keep one."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

from starlette.requests import Request
from starlette.types import Message

from serve.refusals import Reason, Refusal

UPLOAD_SECONDS = 60
STALL_SECONDS = 5
SLOWEST_BYTES_PER_SECOND = 10_000


class Admission:
    """Counts the uploads under way and the images that wait or run. It belongs to one event loop."""

    def __init__(self, places: int) -> None:
        self._places = places
        self._images = 0
        self._stalls_at: dict[asyncio.Timeout, float] = {}  # one entry for each upload

    @asynccontextmanager
    async def uploading(self, request: Request) -> AsyncIterator[Request]:
        """Hold one place while the body is read from the request that this gives."""

        async def receive() -> Message:
            message = await request.receive()
            if upload in self._stalls_at:
                # Bytes earn time, so that neither a trickle nor an early burst keeps the place for long.
                earned = self._stalls_at[upload] + len(message.get("body", b"")) / SLOWEST_BYTES_PER_SECOND
                self._stalls_at[upload] = min(earned, time.monotonic() + STALL_SECONDS)
            return message

        self._find_room()
        upload = asyncio.timeout(UPLOAD_SECONDS)
        self._stalls_at[upload] = time.monotonic() + STALL_SECONDS
        try:
            async with upload:
                yield Request(request.scope, receive)
        except TimeoutError:
            message = (
                f"the upload took more than {UPLOAD_SECONDS} seconds. Send less at a time."
                if upload in self._stalls_at
                else "the upload stalled while others were waiting. Send it again."
            )
            raise Refusal(Reason.SLOW_UPLOAD, message, {"Connection": "close"}) from None
        finally:
            self._stalls_at.pop(upload, None)

    @contextmanager
    def classifying(self, images: int) -> Iterator[None]:
        # One free place admits a whole batch, or a batch larger than the queue could never run.
        self._find_room()
        self._images += images
        try:
            yield
        finally:
            self._images -= images

    def _find_room(self) -> None:
        """A stalled upload is given up only when its place is needed, since a poor link may yet recover."""
        if self._is_full():
            now = time.monotonic()
            for upload in [upload for upload, moment in self._stalls_at.items() if moment <= now]:
                del self._stalls_at[upload]
                if not upload.expired():
                    upload.reschedule(0)
        if self._is_full():
            raise Refusal(Reason.QUEUE_FULL, "the queue is full. Try again shortly.", {"Retry-After": "1"})

    def _is_full(self) -> bool:
        return self._images + len(self._stalls_at) >= self._places
