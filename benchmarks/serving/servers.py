"""A real server in a process of its own, on a free loopback port. The tests use this too."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from serve.settings import PREFIX, PROJECT_ROOT

HOST = "127.0.0.1"
PATIENCE_SECONDS = 120


@dataclass(frozen=True)
class Server:
    process: subprocess.Popen[bytes]
    port: int
    log: Path

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.port}"

    def processes(self) -> list[psutil.Process]:
        supervisor = psutil.Process(self.process.pid)
        return [supervisor, *supervisor.children(recursive=True)]

    def cpu_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in self.processes())

    def resident_megabytes(self) -> float:
        return sum(process.memory_info().rss for process in self.processes()) / 1e6


def our_server(model: Path, port: int | None = None, **variables: str) -> AbstractContextManager[Server]:
    return running(["serve", str(model)], variables, port=port)


@contextmanager
def running(
    module: Sequence[str],
    variables: Mapping[str, str],
    cwd: Path = PROJECT_ROOT,
    python: str = sys.executable,
    port: int | None = None,
) -> Iterator[Server]:
    """Run `python -m MODULE... --port PORT`, wait until it is ready, and stop it afterwards."""
    port = port or free_port()
    command = [python, "-m", *module, "--port", str(port)]
    with tempfile.TemporaryDirectory() as home, open(Path(home, "log"), "wb") as log:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(PREFIX)}
        environment = {**inherited, "BENTOML_HOME": home, "BENTOML_DO_NOT_TRACK": "true", **variables}
        process = subprocess.Popen(command, cwd=cwd, env=environment, stdout=log, stderr=log)
        server = Server(process, port, Path(log.name))
        try:
            _wait_until_ready(server)
            yield server
        finally:
            _stop(server)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


def wait_for_log(server: Server, words: str, times: int = 1) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while server.log.read_text().count(words) < times:
        if server.process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"the server did not say {words!r}:\n{server.log.read_text()[-2000:]}")
        time.sleep(0.05)


def _wait_until_ready(server: Server) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while server.process.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), closing(http.client.HTTPConnection(HOST, server.port, timeout=5)) as client:
            client.request("GET", "/readyz")
            if client.getresponse().status == 200:
                return
        time.sleep(0.1)
    raise RuntimeError(f"the server did not start:\n{server.log.read_text()}")


def _stop(server: Server) -> None:
    if server.process.poll() is not None:
        return
    server.process.terminate()
    try:
        server.process.wait(PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        for process in server.processes():
            process.kill()
        raise
