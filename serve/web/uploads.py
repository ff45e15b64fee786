"""Reads a request's body, within limits and in memory: a form, JSON or a bare image, compressed or not.

BentoML's own reader has no limits, writes uploads to disk, and downloads a file field that holds a URL.
"""

import asyncio
import base64
import binascii
import gzip
import io
import json
import re
import zlib
from collections.abc import AsyncGenerator, Mapping
from typing import NamedTuple

from pydantic import ValidationError
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header
from starlette.datastructures import FormData, Headers, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import Request

from adapt.images.decoding import SIGNATURE_BYTES, identify
from serve.answers import DEFAULT_TOP_K, Feedback, Reason, Refusal
from serve.settings import variable

MAX_IMAGES = 64
OPTIONS = ("top_k", "heat_map")
MOST_JSON_VALUES = 1000  # parsed, each takes many times its bytes
MOST_GZIP_MEMBERS = 10_000  # each takes time, even an empty one
FEEDBACK_BYTES = 16_000
IMAGE_TYPES = ("image/", "application/octet-stream", "application/dicom")
PICKLE = "application/vnd.bentoml+pickle"

_DATA_URL = re.compile(rb"\Adata:[^,]{0,200};base64,", re.IGNORECASE)
_TO_STANDARD_BASE64 = bytes.maketrans(b"-_", b"+/")
NO_FILE_NAME = "/"  # which no file can be called


async def _read_form(
    headers: Headers, body: AsyncGenerator[bytes, None], field: str
) -> tuple[list[bytes | None], Mapping[str, object]]:
    """Each part of the file field, with None for one that is text, and the form."""
    parser = _MemoryParser(headers, body)
    parser.file_fields = [name.encode() for name in _names(field)]
    try:
        form = await parser.parse()
    except (MultiPartException, FormParserError) as error:
        raise Refusal(Reason.BAD_REQUEST, f"the form cannot be read: {error}") from None
    try:
        return [_content(part) for name, part in form.multi_items() if name in _names(field)], form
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
    kind, body = request.headers.get("content-type", "").lower(), _body(request, max_bytes)
    if kind.startswith(PICKLE):  # BentoML refuses it too, but with a traceback in the log
        message = f"a pickle is never read. Send an image, or multipart/form-data. {_example(field)}"
        raise Refusal(Reason.NOT_MULTIPART, message)
    if kind.startswith("multipart/form-data"):
        parts, options = await _read_form(request.headers, body, field.name)
    else:
        parts, options = _read_whole(b"".join([chunk async for chunk in body]), kind, field)
    top_k, heat_map = (_first_set(options.get(name), request.query_params.get(name)) for name in OPTIONS)
    return Upload(_images(parts, field), _top_k(top_k), _heat_map(heat_map))


async def read_feedback(request: Request) -> Feedback:
    """JSON, whatever its stated type."""
    body = b"".join([chunk async for chunk in _body(request, FEEDBACK_BYTES)])
    try:
        return Feedback.model_validate_json(body.removeprefix(b"\xef\xbb\xbf"))  # PowerShell writes this mark
    except ValidationError:
        message = (
            'the body must be one JSON object with two texts, such as {"id": "ID", "label": "cat"}, or with '
            'a list in place of the label, such as "labels": ["cat", "dog"].'
        )
        raise Refusal(Reason.BAD_REQUEST, message) from None


def _body(request: Request, max_bytes: int) -> AsyncGenerator[bytes, None]:
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise _body_too_large(max_bytes)
    stated = ",".join(request.headers.getlist("content-encoding")).lower().replace(",", " ").split()
    match [name for name in stated if name != "identity"]:
        case []:
            return _as_sent(request, max_bytes)
        case ["gzip" | "x-gzip" | "deflate"]:
            return _unpacked(_as_sent(request, max_bytes), max_bytes)
    message = (
        "this Content-Encoding is not read. Compress the body once, with gzip or deflate, or not at all."
    )
    raise Refusal(Reason.UNKNOWN_ENCODING, message, {"Accept-Encoding": "gzip, deflate"})


async def _as_sent(request: Request, max_bytes: int) -> AsyncGenerator[bytes, None]:
    received = 0
    async for chunk in request.stream():
        received += len(chunk)
        if received > max_bytes:
            raise _body_too_large(max_bytes)
        yield chunk


async def _unpacked(chunks: AsyncGenerator[bytes, None], max_bytes: int) -> AsyncGenerator[bytes, None]:
    packed = b"".join([chunk async for chunk in chunks])
    try:
        body = await asyncio.to_thread(_inflate, packed, max_bytes + 1)
    except (zlib.error, OSError, EOFError):
        message = "the body is damaged, or is not compressed as its Content-Encoding says."
        raise Refusal(Reason.BAD_REQUEST, message) from None
    if len(body) > max_bytes:
        raise _body_too_large(max_bytes, " once it is unpacked")
    yield body


def _inflate(packed: bytes, most: int) -> bytes:
    """Clients mix up gzip, zlib's format and bare deflate, so the first bytes decide."""
    if packed.startswith(b"\x1f\x8b"):
        if packed.count(b"\x1f\x8b\x08") > MOST_GZIP_MEMBERS:
            raise zlib.error
        return gzip.GzipFile(fileobj=io.BytesIO(packed)).read(most)
    has_header = int.from_bytes(packed[:2]) % 31 == 0 and int.from_bytes(packed[:1]) % 16 == zlib.DEFLATED
    inflater = zlib.decompressobj(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)
    body = inflater.decompress(packed, most)
    if len(body) < most and not inflater.eof:
        raise EOFError
    return body


def _read_whole(body: bytes, kind: str, field: FileField) -> tuple[list[bytes | None], Mapping[str, object]]:
    """The content counts before its stated type, since curl and fetch state a wrong one by default."""
    if field.most == 1 and ((image := _image_in(body)) or kind.startswith(IMAGE_TYPES)):
        return [image or body], {}
    if kind.partition(";")[0].strip().endswith(("/json", "+json")) or body.startswith(b"{"):
        values = _json_object(body, field)
        given = values.get(field.name, [])
        texts = given if isinstance(given, list) else [given]
        return [
            _from_base64(each.encode(errors="replace")) if isinstance(each, str) else None for each in texts
        ], values
    fields = [each.partition(b"=") for each in body.split(b"&", MOST_JSON_VALUES)]
    form = [(_unquoted(name).decode("latin-1"), value) for name, _, value in fields]
    if parts := [_escaped_image(value) for name, value in form if name in _names(field.name)]:
        return parts, {name: _unquoted(value).decode("latin-1") for name, value in form if name in OPTIONS}
    lone = "an image, " * (field.most == 1)
    message = f"the body must be {lone}multipart/form-data, or base64 in JSON or a form. {_example(field)}"
    raise Refusal(Reason.NOT_MULTIPART, message)


def _names(field: str) -> tuple[str, str]:
    return field, f"{field}[]"  # as PHP, jQuery and axios name a list


def _escaped_image(text: bytes) -> bytes | None:
    """Among a file's own bytes a plus is a space. In base64 it is one that `curl -d` has left unescaped."""
    content = _unquoted(text.replace(b"+", b" "))
    return content if identify(content[:SIGNATURE_BYTES]) else _image_in(_unquoted(text))


def _unquoted(text: bytes) -> bytes:
    """urllib would take seconds for megabytes."""
    return binascii.a2b_qp(text.replace(b"=", b"=3D").replace(b"%", b"="))


def _json_object(body: bytes, field: FileField) -> dict[str, object]:
    try:
        values = json.loads(body) if sum(map(body.count, b",[{")) <= MOST_JSON_VALUES else None
    except (ValueError, RecursionError):
        values = None
    if not isinstance(values, dict):
        example = '"BASE64"' if field.most == 1 else f'["BASE64"], with up to {field.most} images'
        raise Refusal(Reason.BAD_REQUEST, f'the JSON must be one object, whose "{field.name}" is {example}.')
    return values


def _image_in(content: bytes) -> bytes | None:
    """The content, if it is an image, or else the image that it spells in base64."""
    if not identify(content[:SIGNATURE_BYTES]):
        content = _from_base64(content) or b""
    return content if identify(content[:SIGNATURE_BYTES]) else None


def _from_base64(text: bytes) -> bytes | None:
    """In either alphabet, with or without line ends, padding, and the head of a data URL."""
    letters = _DATA_URL.sub(b"", text).translate(_TO_STANDARD_BASE64, b" \t\r\n")
    try:
        return base64.b64decode(letters + b"=" * (-len(letters) % 4), validate=True)
    except ValueError:
        return None


def _images(parts: list[bytes | None], field: FileField) -> list[bytes]:
    images = [part for part in parts if part is not None]
    if not parts:
        raise Refusal(Reason.BAD_REQUEST, f"the request has no field `{field.name}`. {_example(field)}")
    if len(images) < len(parts):
        message = (
            f"`{field.name}` holds neither a file nor an image in base64; URLs and paths are never opened. "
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


def _body_too_large(max_bytes: int, when: str = "") -> Refusal:
    remedy = (
        "Send one id and its label."
        if max_bytes == FEEDBACK_BYTES
        else f"Send smaller images or fewer at a time, or raise {variable('max_megabytes')}."
    )
    return Refusal(Reason.BODY_TOO_LARGE, f"the request is larger than {max_bytes:,} bytes{when}. {remedy}")


def _too_many_images() -> Refusal:
    message = f"too many images: /classify takes one, and /classify_batch up to {MAX_IMAGES}."
    return Refusal(Reason.TOO_MANY_IMAGES, message)


class _MemoryParser(MultiPartParser):
    spool_max_size = 0  # to a SpooledTemporaryFile, zero means that it never moves to disk
    file_fields: list[bytes]
    _ended = False

    def on_part_begin(self) -> None:
        if len(self.items) >= MAX_IMAGES + len(OPTIONS):
            raise _too_many_images()
        super().on_part_begin()

    def on_headers_finished(self) -> None:
        # Many clients give bytes no file name, and Starlette would then spoil them by reading them as text.
        _, options = parse_options_header(self._current_part.content_disposition)
        if options.get(b"name") in self.file_fields and b"filename" not in options:
            named = b'form-data; name="%s"; filename="%s"' % (options[b"name"], NO_FILE_NAME.encode())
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
    is_text = part.filename == NO_FILE_NAME and b"\0" not in content[:SIGNATURE_BYTES]
    return _image_in(content) or (None if is_text else content)
