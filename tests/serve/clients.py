"""Ways to talk to a server, and to run a command, as a user would."""

import hashlib
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPResponse
from pathlib import Path
from typing import Any

import httpx
import psutil
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.serving.load import classify_request
from benchmarks.serving.servers import HOST, PATIENCE_SECONDS, Server
from serve.settings import PROJECT_ROOT
from tests.serve.tiny_model import CLASSES, card, picture, write_model

TOKEN = "s3cret-token"


def connect(server: Server, token: str | None = None) -> httpx.Client:
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=server.url, headers=headers, timeout=PATIENCE_SECONDS, trust_env=False)


def classify(client: httpx.Client, image: bytes, **fields: Any) -> httpx.Response:
    return client.post("/classify", files={"image": image}, data=fields)


def classify_batch(client: httpx.Client, images: list[bytes], **fields: Any) -> httpx.Response:
    return client.post("/classify_batch", files=[("images", image) for image in images], data=fields)


def metric(client: httpx.Client, name: str, **labels: str) -> float:
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = [sample for family in families for sample in family.samples]
    (value,) = [sample.value for sample in samples if (sample.name, sample.labels) == (name, labels)]
    return value


def without_id(response: httpx.Response) -> dict:
    (answer := response.json()).pop("id")
    return answer


@contextmanager
def paused(process: psutil.Process) -> Iterator[None]:
    process.suspend()
    try:
        yield
    finally:
        process.resume()


def id_of(model: Path) -> str:
    return hashlib.sha256(model.read_bytes()).hexdigest()[:12]


def assert_restarts_with_its_model(server: Server, model: Path) -> None:
    """Overwrites the file and kills the one worker."""
    first_id = id_of(model)
    write_model(model, card(classes=CLASSES[::-1]).to_metadata())
    server.processes()[-1].kill()
    with connect(server) as client:  # the supervisor holds the port until a new worker answers
        answer, info = classify(client, picture("mirrored")), client.get("/info").json()
    assert (answer.json()["label"], info["classes"]) == ("mirrored", CLASSES)
    assert answer.headers["Model-Id"] == info["model_id"] == first_id != id_of(model)


def command(
    *arguments: object, cwd: Path = PROJECT_ROOT, **variables: str
) -> subprocess.CompletedProcess[str]:
    """Run `python -m ...` to its end."""
    return subprocess.run(
        [sys.executable, "-m", *map(str, arguments)],
        cwd=cwd,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )


class HeldRequest:
    """A request whose headers are sent and whose body is held back until `finish`."""

    def __init__(self, server: Server, image: bytes) -> None:
        head, self._body = classify_request(image).split(b"\r\n\r\n", 1)
        self.socket = socket.create_connection((HOST, server.port), PATIENCE_SECONDS)
        self.socket.sendall(
            head + f"\r\nAuthorization: Bearer {TOKEN}\r\nExpect: 100-continue\r\n\r\n".encode()
        )
        # The server says 100 once it has admitted the request and starts to read its body.
        self.first_status = int(self.socket.recv(1024).split()[1])

    def finish(self) -> tuple[int, bytes]:
        with self.socket, HTTPResponse(self.socket) as response:
            self.socket.sendall(self._body)
            response.begin()
            return response.status, response.read()
