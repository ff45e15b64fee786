"""Reads the images of a request, within limits and in memory: a form, a bare image, or base64 in JSON.

BentoML's own reader has no limits, writes uploads to disk, and downloads a file field that holds a URL.
"""

import base64
import json
import re
from collections.abc import AsyncGenerator, Mapping
from typing import NamedTuple

from python_multipart.multipart import parse_options_header
from starlette.datastructures import FormData, Headers, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from adapt.images.decoding import SIGNATURE_BYTES, identify
from serve.answers import DEFAULT_TOP_K, Reason, Refusal

MAX_IMAGES = 64
OPTIONS = ("top_k", "heat_map")
MOST_JSON_VALUES = 1000  # parsed, each takes many times its bytes
IMAGE_TYPES = ("image/", "application/octet-stream", "application/dicom")
PICKLE = "application/vnd.bentoml+pickle"

_DATA_URL = re.compile(r"\Adata:[^,]{0,200};base64,", re.IGNORECASE)
_TO_STANDARD_BASE64 = bytes.maketrans(b"-_", b"+/")
NO_FILE_NAME = "/"  # which no file can be called


async def _read_form(
    headers: Headers, body: AsyncGenerator[bytes, None], field: str
) -> tuple[list[bytes | None], Mapping[str, object]]:
    """Each part of the file field, with None for one that is text, and the form."""
    parser = _MemoryParser(headers, body)
    parser.file_field = field.encode()
    try:
        form = await parser.parse()
    except MultiPartException as error:
        raise Refusal(Reason.BAD_REQUEST, f"the form cannot be read: {error.message}") from None
    try:
        return [_content(part) for part in form.getlist(field)], form
    finally:
        await form.close()


class FileField(NamedTuple):
    name: str
    most: int


FILE_FIELDS = {"/classify": FileField("image", 1), "/classify_batch": FileField("images", MAX_IMAGES)}


class Upload(NamedTuple):
    images: list[bytes]
    top_k: int
    heat_map: bool


async def read_upload(request: Request, field: FileField, max_bytes: int) -> Upload:
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise _body_too_large(max_bytes)
    kind, body = request.headers.get("content-type", "").lower(), _limited_body(request, max_bytes)
    if kind.startswith(PICKLE):  # BentoML refuses it too, but with a traceback in the log
        message = f"a pickle is never read. Send an image, or multipart/form-data. {_example(field)}"
        raise Refusal(Reason.NOT_MULTIPART, message)
    if kind.startswith("multipart/form-data"):
        parts, options = await _read_form(request.headers, body, field.name)
    elif field.most == 1:
        parts, options = _lone_image(b"".join([chunk async for chunk in body]), kind, field)
    else:
        raise Refusal(Reason.NOT_MULTIPART, f"the body must be multipart/form-data. {_example(field)}")
    top_k, heat_map = (_first_set(options.get(name), request.query_params.get(name)) for name in OPTIONS)
    return Upload(_images(parts, field), _top_k(top_k), _heat_map(heat_map))


async def _limited_body(request: Request, max_bytes: int) -> AsyncGenerator[bytes, None]:
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > max_bytes:
            raise _body_too_large(max_bytes)
        yield chunk


def _lone_image(body: bytes, kind: str, field: FileField) -> tuple[list[bytes | None], Mapping[str, object]]:
    """The content counts before its stated type, since curl and fetch state a wrong one by default."""
    if identify(body[:SIGNATURE_BYTES]) or kind.startswith(IMAGE_TYPES):
        return [body], {}
    if kind.partition(";")[0].strip().endswith(("/json", "+json")) or body.startswith(b"{"):
        values = _json_object(body)
        return [_from_base64(values[field.name])] if field.name in values else [], values
    message = f"the body must be an image, JSON with one in base64, or multipart/form-data. {_example(field)}"
    raise Refusal(Reason.NOT_MULTIPART, message)


def _json_object(body: bytes) -> dict[str, object]:
    try:
        values = json.loads(body) if sum(map(body.count, b",[{")) <= MOST_JSON_VALUES else None
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        raise Refusal(Reason.BAD_REQUEST, 'the JSON must be one object, such as {"image": "BASE64"}.')
    return values


def _from_base64(text: object) -> bytes | None:
    """In either alphabet, with or without line ends, padding, and the head of a data URL."""
    if not isinstance(text, str):
        return None
    try:
        letters = _DATA_URL.sub("", text).encode("ascii").translate(_TO_STANDARD_BASE64, b" \t\r\n")
        return base64.b64decode(letters + b"=" * (-len(letters) % 4), validate=True)
    except ValueError:
        return None


def _images(parts: list[bytes | None], field: FileField) -> list[bytes]:
    images = [part for part in parts if part is not None]
    if not parts:
        raise Refusal(Reason.BAD_REQUEST, f"the request has no field `{field.name}`. {_example(field)}")
    if len(images) < len(parts):
        message = (
            f"`{field.name}` holds neither a file nor, in JSON, base64; URLs and paths are never opened. "
            f"{_example(field)}"
        )
        raise Refusal(Reason.BAD_REQUEST, message)
    if len(images) > field.most:
        raise _too_many_images()
    return images


def _first_set(*given: object) -> object:
    """A browser sends an empty field for one left blank."""
    return next((value for value in given if value not in (None, "")), None)


def _heat_map(value: object) -> bool:
    word = "false" if value is None else str(value).lower()
    if word not in ("true", "1", "on", "false", "0"):  # a checkbox sends "on"
        raise Refusal(Reason.BAD_REQUEST, "`heat_map` must be true or false.")
    return word not in ("false", "0")


def _top_k(value: object) -> int:
    if value is None:
        return DEFAULT_TOP_K
    try:
        top_k = int(str(value)) if isinstance(value, str | int) else 0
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


class _MemoryParser(MultiPartParser):
    spool_max_size = 0  # to a SpooledTemporaryFile, zero means that it never moves to disk
    file_field: bytes
    _ended = False

    def on_part_begin(self) -> None:
        if len(self.items) >= MAX_IMAGES + len(OPTIONS):
            raise _too_many_images()
        super().on_part_begin()

    def on_headers_finished(self) -> None:
        # Many clients give bytes no file name, and Starlette would then spoil them by reading them as text.
        _, options = parse_options_header(self._current_part.content_disposition)
        if options.get(b"name") == self.file_field and b"filename" not in options:
            named = b'form-data; name="%s"; filename="%s"' % (self.file_field, NO_FILE_NAME.encode())
            self._current_part.content_disposition = named
        super().on_headers_finished()

    def on_end(self) -> None:
        self._ended = True

    async def parse(self) -> FormData:
        form = await super().parse()
        if not self._ended:  # Starlette would drop the unfinished image, and a batch would come back short
            raise MultiPartException("It stops before its closing boundary.")
        return form


def _content(part: UploadFile | str) -> bytes | None:
    if isinstance(part, str):
        return None
    content = part.file.read()
    start = content[:SIGNATURE_BYTES]
    is_text = part.filename == NO_FILE_NAME and b"\0" not in start and identify(start) is None
    return None if is_text else content
