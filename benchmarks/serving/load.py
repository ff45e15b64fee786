"""An HTTP client that costs almost nothing, since it shares its cores with the server."""

import asyncio
import re
import time
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.serving.servers import HOST, PATIENCE_SECONDS

BOUNDARY = b"dwt-mec-benchmark-boundary"


class Answer(NamedTuple):
    request: bytes
    status: int
    head: bytes
    body: bytes
    seconds: float


def form_request(route: str, field: str, contents: list[bytes], *, as_files: bool = True) -> bytes:
    file = b'; filename="photo.jpg"\r\nContent-Type: image/jpeg' if as_files else b""
    start = b'--%b\r\nContent-Disposition: form-data; name="%b"%b\r\n\r\n' % (BOUNDARY, field.encode(), file)
    body = b"".join(start + content + b"\r\n" for content in contents) + b"--%b--\r\n" % BOUNDARY
    head = (
        f"POST {route} HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: {len(body)}\r\n"
        f"Content-Type: multipart/form-data; boundary={BOUNDARY.decode()}\r\n\r\n"
    )
    return head.encode() + body


def classify_request(image: bytes) -> bytes:
    return form_request("/classify", "image", [image])


def send_all(port: int, requests: Iterator[bytes], clients: int) -> list[Answer]:
    """Each client keeps one connection, and sends the next request as soon as it has its answer."""
    answers = []

    async def client() -> None:
        reader, writer = await asyncio.open_connection(HOST, port)
        for request in requests:
            start = time.perf_counter()
            writer.write(request)
            async with asyncio.timeout(PATIENCE_SECONDS):
                status, head, body = await _read_response(reader)
            answers.append(Answer(request, status, head, body, time.perf_counter() - start))
        writer.close()
        await writer.wait_closed()

    async def all_clients() -> None:
        await asyncio.gather(*(client() for _ in range(clients)))

    asyncio.run(all_clients())
    return answers


async def _read_response(reader: asyncio.StreamReader) -> tuple[int, bytes, bytes]:
    head = await reader.readuntil(b"\r\n\r\n")
    (length,) = re.findall(rb"(?i)\ncontent-length: *(\d+)", head)
    return int(head.split()[1]), head, await reader.readexactly(int(length))
