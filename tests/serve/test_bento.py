import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks.serving.servers import HOST, free_port, running
from export.bento import BENTOFILE
from serve.settings import PROJECT_ROOT
from tests.serve.clients import assert_restarts_with_its_model, classify, command, connect
from tests.serve.tiny_model import picture

# Usage reports are allowed here, and BentoML's debugging switch logs each instead of sending it.
REPORTS_LOGGED = {"BENTOML_DO_NOT_TRACK": "false", "__BENTOML_DEBUG_USAGE": "true"}


@pytest.fixture
def project(tmp_path: Path) -> Path:
    root = tmp_path / "project"
    for package in ("adapt", "serve"):
        shutil.copytree(PROJECT_ROOT / package, root / package)
    for file in ("bentofile.yaml", "pyproject.toml"):
        shutil.copy(PROJECT_ROOT / file, root)
    return root


def bentoml(project: Path, *arguments: object) -> subprocess.CompletedProcess[str]:
    home = str(project.parent / "home")
    return command("bentoml", *arguments, cwd=project, BENTOML_HOME=home, **REPORTS_LOGGED)


def test_a_bento_stands_alone_without_torch_or_usage_reports(model: Path, tmp_path: Path) -> None:
    (tmp_path / "my model.onnx").symlink_to(model)
    variables = {"BENTOML_HOME": "home", "PYTHONPATH": str(PROJECT_ROOT), **REPORTS_LOGGED}
    built = command("adapt.command", "bento", "my model.onnx", cwd=tmp_path, **variables)
    assert built.returncode == 0, built.stderr

    (bento,) = tmp_path.glob("home/bentos/dwt_mec/*/src/..")
    assert f"bentoml serve dwt_mec:{bento.resolve().name}" in built.stdout
    requirements = (bento / "env/python/requirements.txt").read_text()
    assert "onnxruntime-gpu[cuda,cudnn]" in requirements and "torch" not in requirements
    assert all(name in requirements for name in ("tifffile", "imagecodecs", "pydicom"))
    assert {path.name for path in (bento / "src/adapt").iterdir()} == {
        "__init__.py",
        "errors.py",
        "files.py",
        "images",
    }
    assert "BENTOML_HOST=0.0.0.0" in (bento / "env/docker/Dockerfile").read_text()

    variables = {"BENTOML_HOME": str(tmp_path / "home"), "PYTHONPATH": "", **REPORTS_LOGGED}
    with (
        running(["bentoml", "serve", "dwt_mec:latest"], variables, tmp_path) as server,
        connect(server) as client,
    ):
        assert classify(client, picture("mirrored")).json()["label"] == "mirrored"
        assert "Choose images" in client.get("/").text
        listening = [found for found in server.processes()[0].net_connections() if found.status == "LISTEN"]
        assert {tuple(found.laddr) for found in listening} == {(HOST, server.port)}
        assert_restarts_with_its_model(server, bento / "src/model.onnx")
        assert client.get("/info", headers={"Host": "other.example"}).status_code == 403
        assert "Tracking Payload" not in built.stdout + built.stderr + server.log.read_text()


def test_the_package_holds_a_real_copy_of_the_bentofile() -> None:
    assert not BENTOFILE.is_symlink()
    assert BENTOFILE.read_text() == (PROJECT_ROOT / "bentofile.yaml").read_text()


@pytest.mark.parametrize(("linked", "words"), [(False, "model.onnx is not a file"), (True, "is a link")])
def test_a_build_without_a_real_model_file_says_so(
    project: Path, model: Path, linked: bool, words: str
) -> None:
    if linked:
        (project / "model.onnx").symlink_to(model)
    result = bentoml(project, "build")
    assert result.returncode != 0
    assert words in result.stderr and "Traceback" not in result.stderr


def test_bentoml_serve_warns_of_an_open_host_and_stops_at_a_damaged_model(project: Path) -> None:
    (project / "model.onnx").write_bytes(b"junk")
    result = bentoml(project, "serve", ".", "--host", "0.0.0.0", "--port", free_port())
    warning, error = result.stderr.splitlines()
    assert result.returncode != 0
    assert "without a token" in warning and "model.onnx is damaged" in error
