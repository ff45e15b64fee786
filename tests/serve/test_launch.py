import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse
from pathlib import Path

import psutil
import pytest

from adapt.errors import InputError
from benchmarks.serving.load import classify_request
from benchmarks.serving.servers import HOST, PATIENCE_SECONDS, Server, free_port, our_server, running
from serve import settings
from serve.machine import has_nvidia_gpu
from serve.settings import Settings
from serve.supervisor import warn_if_exposed
from tests.serve.clients import HeldRequest, assert_restarts_with_its_model, classify, command, connect
from tests.serve.tiny_model import picture, write_model


def assert_one_line(result: subprocess.CompletedProcess[str], words: str) -> None:
    assert (result.returncode, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    assert line.startswith("error: ") and words in line


def test_a_busy_port_is_one_line(model: Path) -> None:
    with socket.create_server((HOST, 0)) as taken:
        assert_one_line(command("serve", model, "--port", taken.getsockname()[1]), "already in use")


def test_a_port_that_cannot_exist_is_one_line(model: Path) -> None:
    assert_one_line(command("serve", model, "--port", 70_000), "1 to 65535")


def test_a_foreign_model_is_one_line(tmp_path: Path) -> None:
    foreign = write_model(tmp_path / "foreign.onnx", {})
    assert_one_line(command("serve", foreign, "--port", free_port()), "no model card")


@pytest.mark.skipif(has_nvidia_gpu(), reason="this machine has a GPU")
def test_cuda_without_a_gpu_is_one_line(model: Path) -> None:
    assert_one_line(command("serve", model, "--port", free_port(), "--device", "cuda"), "needs an NVIDIA GPU")


@pytest.mark.parametrize("module", ["serve", "serve.predict"])
def test_help_loads_no_heavy_library(module: str) -> None:
    result = command(module, "--help", PYTHONPROFILEIMPORTTIME="1")
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "--device" in result.stdout and "argparse" in imported
    assert not imported & {"torch", "bentoml", "onnxruntime", "pydantic"}


def test_every_wrong_variable_is_named_and_the_token_is_not_shown(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("DWT_MEC_MODEL", "relative.onnx")
    monkeypatch.setenv("DWT_MEC_TOKEN", "open sesame")
    monkeypatch.setenv("DWT_MEC_MAX_QUEUE", "0")
    with pytest.raises(InputError, match=r"absolute.*DWT_MEC_TOKEN must.*DWT_MEC_MAX_QUEUE is '0'") as error:
        Settings.from_environment()
    assert "sesame" not in str(error.value)


def test_an_empty_token_is_refused_and_a_trailing_newline_is_dropped(monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("DWT_MEC_TOKEN", "secret\n")
    assert Settings.from_environment().token == "secret"
    monkeypatch.setenv("DWT_MEC_TOKEN", "")
    with pytest.raises(InputError, match="DWT_MEC_TOKEN"):
        Settings.from_environment()


@pytest.mark.parametrize(("cores", "workers", "threads"), [(1, 1, 1), (2, 1, 2), (16, 4, 4), (96, 8, 12)])
def test_workers_and_threads_share_out_the_cores(
    monkeypatch: pytest.MonkeyPatch, cores: int, workers: int, threads: int
) -> None:
    monkeypatch.setattr(settings, "usable_cores", lambda: cores)
    assert (Settings().workers, Settings().threads) == (workers, threads)


@pytest.mark.parametrize(
    ("host", "token", "warns"),
    [
        ("0.0.0.0", None, True),
        ("::", None, True),
        ("0.0.0.0", "t", False),
        (HOST, None, False),
        ("::1", None, False),
    ],
)
def test_only_an_open_server_beyond_loopback_gets_a_warning(
    capsys: pytest.CaptureFixture[str], host: str, token: str | None, warns: bool
) -> None:
    warn_if_exposed(host, Settings(token=token))
    assert ("DWT_MEC_TOKEN" in capsys.readouterr().err) == warns


def test_the_server_listens_on_one_loopback_port_alone_and_never_loads_torch(server: Server) -> None:
    sockets = [found for process in server.processes() for found in process.net_connections()]
    assert {tuple(found.laddr) for found in sockets if found.status == "LISTEN"} == {(HOST, server.port)}
    if Path("/proc/self/maps").exists():
        libraries = "".join(Path(f"/proc/{process.pid}/maps").read_text() for process in server.processes())
        assert "onnxruntime" in libraries and "libtorch" not in libraries


def test_sigterm_finishes_the_request_in_flight_and_leaves_nothing(model: Path, tmp_path: Path) -> None:
    home = {"HOME": os.devnull, "BENTOML_HOME": os.devnull}  # it needs neither
    with our_server(model, DWT_MEC_WORKERS="1", TMPDIR=str(tmp_path), **home) as server:
        processes = server.processes()
        with socket.create_connection((HOST, server.port), PATIENCE_SECONDS) as idle:
            held = HeldRequest(server, picture("mirrored"))
            server.process.terminate()
            assert idle.recv(1) == b""  # so the worker has begun to shut down
        with pytest.raises(ConnectionRefusedError):  # and not left to wait for a reset
            socket.create_connection((HOST, server.port))
        status, body = held.finish()
        assert (status, json.loads(body)["label"]) == (200, "mirrored")
        assert server.process.wait(PATIENCE_SECONDS) == 0
    assert not [process for process in processes if process.is_running()]
    assert not list(tmp_path.iterdir())


def test_sigterm_tells_each_busy_client_to_go_and_resets_none(model: Path) -> None:
    def ask(connection: socket.socket) -> HTTPResponse:
        connection.sendall(request)
        (response := HTTPResponse(connection)).begin()
        assert json.loads(response.read())["label"] == "mirrored"
        return response

    request = classify_request(picture("mirrored"))
    with our_server(model, DWT_MEC_WORKERS="1") as server, ExitStack() as stack:
        address = HOST, server.port
        clients = [stack.enter_context(socket.create_connection(address, PATIENCE_SECONDS)) for _ in range(3)]
        assert not any(ask(client).will_close for client in clients)
        server.process.terminate()
        while clients := [client for client in clients if not ask(client).will_close]:
            pass
        assert server.process.wait(PATIENCE_SECONDS) == 0


def test_a_new_worker_has_the_first_model_and_no_kill_leaves_a_copy(tmp_path: Path) -> None:
    model, scratch = write_model(tmp_path / "model.onnx"), tmp_path / "scratch"
    scratch.mkdir()
    with our_server(model, DWT_MEC_WORKERS="1", TMPDIR=str(scratch)) as server:
        assert_restarts_with_its_model(server, model)
        for process in server.processes():
            process.kill()
    assert not list(scratch.rglob("*.onnx"))


def has_ended(process: psutil.Process) -> bool:
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_ends_whole(server: Server, how: signal.Signals) -> None:
    processes, deadline = server.processes(), time.monotonic() + PATIENCE_SECONDS
    server.process.send_signal(how)
    while (left := [each for each in processes if not has_ended(each)]) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in left:
        process.kill()
    assert len(processes) > 1 and not left
    socket.create_server((HOST, server.port)).close()


def test_a_closed_terminal_ends_the_server(model: Path) -> None:
    with hangups(signal.SIG_DFL), our_server(model, DWT_MEC_WORKERS="1") as server:
        assert_ends_whole(server, signal.SIGHUP)


def test_under_nohup_a_server_outlives_its_terminal_but_no_worker_outlives_kill_9(
    model: Path, tmp_path: Path
) -> None:
    with hangups(signal.SIG_IGN), our_server(model, DWT_MEC_WORKERS="1", TMPDIR=str(tmp_path)) as server:
        server.process.send_signal(signal.SIGHUP)
        time.sleep(0.5)  # a stop would have closed the port by now
        with connect(server) as client:
            assert classify(client, picture("upright")).status_code == 200
        assert_ends_whole(server, signal.SIGKILL)


@contextmanager
def hangups(action: signal.Handlers) -> Iterator[None]:
    """A child inherits this, which is how nohup works."""
    before = signal.signal(signal.SIGHUP, action)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def test_sigterm_is_not_lost_on_a_busy_supervisor(model: Path, tmp_path: Path) -> None:
    variables = {"DWT_MEC_WORKERS": "1", "CUE": str(tmp_path / "cue")}
    with running(["tests.serve.busy_supervisor", str(model)], variables) as server:
        (tmp_path / "cue").touch()
        assert server.process.wait(PATIENCE_SECONDS) == 0
