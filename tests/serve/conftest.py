from collections.abc import Iterator
from pathlib import Path

import httpx
import pytest

from benchmarks.serving.servers import Server, our_server, running
from tests.serve.clients import TOKEN, connect
from tests.serve.tiny_model import first_card, write_model


@pytest.fixture(scope="session")
def model(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return write_model(tmp_path_factory.mktemp("model") / "model.onnx")


@pytest.fixture(scope="session")
def server(model: Path, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    """It finds an httptools that cannot work, since uvicorn must never choose that parser."""
    packages = tmp_path_factory.mktemp("packages")
    (packages / "httptools.py").touch()
    with our_server(model, DWT_MEC_WORKERS="1", DWT_MEC_DEVICE="cpu", PYTHONPATH=str(packages)) as started:
        yield started


@pytest.fixture(scope="session")
def strict_server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Server]:
    """A token, tight limits, and a model without drift statistics or a novelty score."""
    model = write_model(tmp_path_factory.mktemp("model") / "model.onnx", first_card().to_metadata())
    limits = {"DWT_MEC_MAX_QUEUE": "4", "DWT_MEC_MAX_MEGABYTES": "1", "DWT_MEC_MAX_MEGAPIXELS": "1"}
    limits["DWT_MEC_CORS_ORIGINS"] = "https://App.example:443/, http://localhost:8080"
    with our_server(model, DWT_MEC_WORKERS="1", DWT_MEC_TOKEN=TOKEN, **limits) as started:
        yield started


@pytest.fixture(scope="session")
def store(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="session")
def keeping_server(model: Path, store: Path) -> Iterator[Server]:
    """A store, a token and a prefix."""
    command = ["serve", str(model), "--keep", str(store), "--prefix", "shop/parts/"]
    with running(command, {"DWT_MEC_WORKERS": "1", "DWT_MEC_TOKEN": TOKEN}) as started:
        yield started


@pytest.fixture
def client(server: Server) -> Iterator[httpx.Client]:
    with connect(server) as connected:
        yield connected


@pytest.fixture
def strict_client(strict_server: Server) -> Iterator[httpx.Client]:
    with connect(strict_server, TOKEN) as connected:
        yield connected
