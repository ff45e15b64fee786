"""Reads the form of a request, within limits and in memory.

BentoML's own reader has no limits, writes uploads to disk, and downloads a file field that holds a URL.
"""

import asyncio
from collections.abc import AsyncGenerator
from dataclasses import dataclass

from starlette.datastructures import FormData
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from serve.refusals import Reason, Refusal

DEFAULT_TOP_K = 5
MAX_IMAGES = 64
UPLOAD_SECONDS = 60


@dataclass(frozen=True)
class FileField:
    name: str
    most: int


FILE_FIELDS = {"/classify": FileField("image", 1), "/classify_batch": FileField("images", MAX_IMAGES)}


@dataclass(frozen=True)
class Upload:
    images: list[bytes]
    top_k: int


class _MemoryParser(MultiPartParser):
    spool_max_size = 0  # to a SpooledTemporaryFile, zero means that it never moves to disk
    _ended = False

    def on_part_begin(self) -> None:
        if len(self.items) > MAX_IMAGES:  # a full batch and top_k have come already
            raise _too_many_images()
        super().on_part_begin()

    def on_end(self) -> None:
        self._ended = True

    async def parse(self) -> FormData:
        form = await super().parse()
        if not self._ended:  # Starlette would drop the unfinished image, and a batch would come back short
            raise MultiPartException("It stops before its closing boundary.")
        return form


async def read_upload(request: Request, field: FileField, max_bytes: int) -> Upload:
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise _body_too_large(max_bytes)
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        raise Refusal(Reason.NOT_MULTIPART, f"the body must be multipart/form-data. {_example(field)}")
    try:
        async with asyncio.timeout(UPLOAD_SECONDS):
            form = await _MemoryParser(request.headers, _limited_body(request, max_bytes)).parse()
    except MultiPartException as error:
        raise Refusal(Reason.BAD_REQUEST, f"the form cannot be read: {error.message}") from None
    except TimeoutError:
        message = f"the upload took more than {UPLOAD_SECONDS} seconds. Send less at a time."
        raise Refusal(Reason.SLOW_UPLOAD, message, {"Connection": "close"}) from None
    try:
        return Upload(_images(form, field), _top_k(form))
    finally:
        await form.close()


async def _limited_body(request: Request, max_bytes: int) -> AsyncGenerator[bytes, None]:
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > max_bytes:
            raise _body_too_large(max_bytes)
        yield chunk


def _images(form: FormData, field: FileField) -> list[bytes]:
    parts = form.getlist(field.name)
    files = [part for part in parts if not isinstance(part, str)]
    if not parts:
        raise Refusal(Reason.BAD_REQUEST, f"the form has no field `{field.name}`. {_example(field)}")
    if len(files) < len(parts):
        message = f"`{field.name}` holds text; URLs and paths are never opened. {_example(field)}"
        raise Refusal(Reason.BAD_REQUEST, message)
    if len(files) > field.most:
        raise _too_many_images()
    return [part.file.read() for part in files]


def _top_k(form: FormData) -> int:
    text = form.get("top_k") or str(DEFAULT_TOP_K)  # a browser sends an empty field for one left blank
    try:
        top_k = int(text) if isinstance(text, str) else 0
    except ValueError:
        top_k = 0
    if top_k < 1:
        raise Refusal(Reason.BAD_REQUEST, "`top_k` must be a whole number, 1 or more.")
    return top_k


def _example(field: FileField) -> str:
    return f"Upload a file, as in `curl -F {field.name}=@photo.jpg`."


def _body_too_large(max_bytes: int) -> Refusal:
    message = f"the request is larger than {max_bytes:,} bytes. Send smaller images, or fewer at a time."
    return Refusal(Reason.BODY_TOO_LARGE, message)


def _too_many_images() -> Refusal:
    message = f"too many images: /classify takes one, and /classify_batch up to {MAX_IMAGES}."
    return Refusal(Reason.TOO_MANY_IMAGES, message)
