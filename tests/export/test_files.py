import os
import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from adapt import InputError, files
from export import pipeline
from export.onnx import export_onnx, main
from export.scratch import scratch_beside
from serve.classifier import file_id

HOLD = """
import sys
from pathlib import Path
from export.scratch import scratch_beside
with scratch_beside(Path(sys.argv[1])) as folder:
    (folder / "fp32.onnx").write_text("half a model")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def start(pytestconfig):
    """Starts a process that stays in a scratch folder until its input ends."""
    processes = []

    def start(folder, hang_up=signal.SIG_DFL):
        program = f"import signal; signal.signal(signal.SIGHUP, signal.{hang_up.name})\n{HOLD}"
        line, pipe = [sys.executable, "-c", program, folder / "model.onnx"], subprocess.PIPE
        processes.append(
            process := subprocess.Popen(line, stdin=pipe, stdout=pipe, cwd=pytestconfig.rootpath)
        )
        assert process.stdout.readline()
        return process

    yield start
    for process in processes:
        process.communicate()


def scratch_folders(folder):
    return set(folder.glob(".export-*"))


def test_only_an_unchanged_model_of_ours_is_replaced(trained, shift, tmp_path, monkeypatch):
    run = shutil.copytree(trained, tmp_path / "run")
    (foreign := tmp_path / "foreign.onnx").write_text("another program's")
    files.write(changed := tmp_path / "changed.onnx", b"ours", "model")
    changed.write_text("ours, and then edited")
    files.write(predictions := tmp_path / "predictions.onnx", b"path,label", "predictions")
    precious = [
        run / "model.safetensors",
        run / "summary.json",
        shutil.copy(next(shift.target.iterdir()), run),
    ]
    links = [tmp_path / f"{number}.onnx" for number in range(len(precious))]
    for link, path in zip(links, precious, strict=True):
        link.symlink_to(path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.delattr(pipeline, "_target_pixels")  # a refusal comes before any work
    for out in (foreign, changed, predictions, *links, *precious, run):
        with pytest.raises(InputError, match=r"is kept, since|is no name for an ONNX file"):
            export_onnx(run, out)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_file_that_appears_during_the_export_is_kept(trained, tmp_path, monkeypatch):
    def fold_meanwhile(*given, fold=pipeline.fold_predictor):
        (tmp_path / "model.onnx").write_text("the user's")
        fold(*given)

    monkeypatch.setattr(pipeline, "fold_predictor", fold_meanwhile)
    with ThreadPoolExecutor() as thread, pytest.raises(InputError, match="is kept"):
        thread.submit(export_onnx, trained, tmp_path / "model.onnx").result()  # any thread may export
    assert [path.read_text() for path in tmp_path.iterdir()] == ["the user's"]


def test_an_export_replaces_our_earlier_file_and_prints_the_id_of_the_new_one(trained, tmp_path, capsys):
    files.write(out := tmp_path / "model.onnx", b"an earlier export", "model")
    handlers = [signal.getsignal(kind) for kind in signal.Signals]
    main([str(trained), "--out", str(out)])
    assert re.findall(r"\b[0-9a-f]{12}\b", capsys.readouterr().out) == [file_id(out)]
    assert out.stat().st_size > 1000 and files.is_untouched(out, "model")
    assert [signal.getsignal(kind) for kind in signal.Signals] == handlers and not scratch_folders(tmp_path)


def test_a_terminated_export_leaves_only_the_earlier_file(trained, tmp_path, pytestconfig):
    files.write(out := tmp_path / "model.onnx", b"an earlier export", "model")
    line = [sys.executable, "-m", "export.onnx", trained, "--out", out]
    with subprocess.Popen(line, cwd=pytestconfig.rootpath) as process:
        while process.poll() is None and not list(tmp_path.glob(".export-*/dwt-mec-scratch")):
            time.sleep(0.02)
        process.terminate()
    assert process.returncode == -signal.SIGTERM
    assert not scratch_folders(tmp_path) and out.read_bytes() == b"an earlier export"


@pytest.mark.parametrize(("hang_up", "status"), [(signal.SIG_DFL, -signal.SIGHUP), (signal.SIG_IGN, 0)])
def test_a_closed_terminal_leaves_nothing_and_ends_no_export_under_nohup(start, tmp_path, hang_up, status):
    (process := start(tmp_path, hang_up)).send_signal(signal.SIGHUP)
    process.communicate()
    assert process.returncode == status and not os.listdir(tmp_path)


def test_the_next_export_removes_what_a_killed_one_left_and_nothing_else(start, tmp_path):
    start(tmp_path)
    (tmp_path / ".export-notes").mkdir()
    (tmp_path / ".export-notes" / "fp32.onnx").write_text("the user's")
    others = scratch_folders(tmp_path)
    (killed := start(tmp_path)).kill()
    killed.wait()
    assert len(others) == 2 and len(scratch_folders(tmp_path)) == 3
    with scratch_beside(tmp_path / "another.onnx"):
        pass
    assert scratch_folders(tmp_path) == others and all((each / "fp32.onnx").exists() for each in others)
