"""Reads a multipart form, in memory."""

from collections.abc import AsyncGenerator, Mapping

from python_multipart.multipart import parse_options_header
from starlette.datastructures import FormData, Headers, UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from adapt.images.formats import SIGNATURE_BYTES, identify
from serve.refusals import Reason, Refusal

NO_FILE_NAME = "/"  # which no file can be called


async def read_form(
    headers: Headers, body: AsyncGenerator[bytes, None], field: str, most_parts: int
) -> tuple[list[bytes | None], Mapping[str, object]]:
    """Each part of the file field, with None for one that is text, and the form. Stops past `most_parts`."""
    parser = _MemoryParser(headers, body)
    parser.file_field, parser.most_parts = field.encode(), most_parts
    try:
        form = await parser.parse()
    except MultiPartException as error:
        raise Refusal(Reason.BAD_REQUEST, f"the form cannot be read: {error.message}") from None
    try:
        return [_content(part) for part in form.getlist(field)], form
    finally:
        await form.close()


class TooManyParts(Exception):
    pass


class _MemoryParser(MultiPartParser):
    spool_max_size = 0  # to a SpooledTemporaryFile, zero means that it never moves to disk
    file_field: bytes
    most_parts: int
    _ended = False

    def on_part_begin(self) -> None:
        if len(self.items) >= self.most_parts:
            raise TooManyParts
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
