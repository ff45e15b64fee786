"""Nothing is lost: real processes are killed, stopped and starved."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import torch

from adapt import InputError
from adapt.config.recipes import RECIPES
from adapt.runs.files import read_tensors
from adapt.runs.folder import RunFolder
from adapt.training.step import Learner
from tests.shift import write_domain

LONG = {"steps": 120, "refresh_steps": 25, "checkpoint_seconds": 0}


def step_of(run):
    return read_tensors(run / "checkpoint.safetensors")[1]["step"]


def assert_same_weights(*runs):
    torch.testing.assert_close(*(read_tensors(run / "model.safetensors")[0] for run in runs), atol=0, rtol=0)


def interrupt_at(monkeypatch, step, fault):
    real = Learner.step

    def stepping(self, batch, index):
        if index == step:
            fault(self)
        return real(self, batch, index)

    monkeypatch.setattr(Learner, "step", stepping)


def throw(error):
    raise error


def test_a_killed_process_resumes_to_the_weights_of_an_unbroken_run(shift, tmp_path, pytestconfig):
    killed, config = tmp_path / "killed", tmp_path / "settings.toml"
    given = shift.settings(killed, **LONG).model_dump(exclude_unset=True, exclude={"source", "target", "out"})
    config.write_text("".join(f"{name} = {value!r}\n" for name, value in given.items()))
    command = [sys.executable, "-m", "adapt.train", *shift.flags(killed), "--config", config]
    with subprocess.Popen(command, cwd=pytestconfig.rootpath) as process:
        while not (killed / "candidate-48.safetensors").exists():
            assert process.poll() is None
            time.sleep(0.005)
        process.kill()
    assert 0 < step_of(killed) < 120
    shift.train(killed, resume=True, **LONG)
    shift.train(tmp_path / "unbroken", **LONG)
    assert_same_weights(killed, tmp_path / "unbroken")


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (signal.SIGINT, {"method": "dwt-mec-mt"}),
        (signal.SIGTERM, {"recipe": "paper-digits", "optimizer": "sgd"}),
        (signal.SIGTERM, {"backbone": "resnet18.a1_in1k", "image_size": 32, "refresh_steps": 5}),
    ],
)
def test_ctrl_c_and_sigterm_save_and_then_exit(shift, tmp_path, monkeypatch, kind, changes):
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as caught:
        interrupt_at(patch, 6, lambda _: signal.raise_signal(kind))
        shift.train(tmp_path / "stopped", steps=15, **changes)
    assert caught.value.code == 128 + kind and step_of(tmp_path / "stopped") == 7
    shift.train(tmp_path / "stopped", steps=15, resume=True, **changes)
    shift.train(tmp_path / "unbroken", steps=15, **changes)
    assert_same_weights(tmp_path / "stopped", tmp_path / "unbroken")


@pytest.mark.parametrize("message", ["the disk is full", "stopped being finite", "memory ran out"])
def test_a_fault_is_explained_and_leaves_the_last_checkpoint_whole(shift, tmp_path, monkeypatch, message):
    with monkeypatch.context() as patch, pytest.raises(InputError, match=message):
        full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        faults = {
            "the disk is full": lambda _: patch.setattr(os, "fsync", lambda _: throw(full)),
            "stopped being finite": lambda learner: learner.network.head[0].weight.data.fill_(torch.nan),
            "memory ran out": lambda _: torch.empty(1 << 55),
        }
        interrupt_at(patch, 12, faults[message])
        shift.train(tmp_path, steps=20, checkpoint_seconds=0)
    assert step_of(tmp_path) == 12 and not list(tmp_path.glob("*.partial"))
    assert shift.train(tmp_path, steps=20, resume=True)["steps"] == 20


def test_a_run_resumes_with_its_own_recipe_after_the_default_has_changed(shift, tmp_path, monkeypatch):
    shift.train(tmp_path / "unbroken", steps=15)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        interrupt_at(patch, 5, lambda _: signal.raise_signal(signal.SIGTERM))
        shift.train(tmp_path / "stopped", steps=15)
    monkeypatch.setitem(RECIPES, "small", RECIPES["small"] | {"learning_rate": 0.1, "bottleneck": 8})
    shift.train(tmp_path / "stopped", steps=15, resume=True)
    assert_same_weights(tmp_path / "unbroken", tmp_path / "stopped")


def test_resuming_names_what_differs(shift, trained, tmp_path):
    run = shutil.copytree(trained, tmp_path / "run")
    with pytest.raises(InputError, match="seed was 0 and is now 1; steps was 60 and is now 61"):
        shift.train(run, resume=True, steps=61, seed=1)
    with pytest.raises(InputError, match="the images of the target washed have changed"):
        shift.train(run, resume=True, steps=60, target=write_domain(tmp_path / "a" / "washed", 5, seed=9))
    moved = shutil.copytree(shift.target, tmp_path / "b" / "washed")
    assert shift.train(run, resume=True, steps=60, target=moved)["eval_accuracy"] > 0.9


def test_two_runs_cannot_share_a_folder(shift, tmp_path):
    with RunFolder(tmp_path).locked(), pytest.raises(InputError, match="another run is writing"):
        shift.train(tmp_path)


def test_overwriting_is_asked_for_and_removes_only_what_a_run_wrote(shift, trained, tmp_path):
    run = shutil.copytree(trained, tmp_path / "run")
    (run / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"--resume.*--overwrite"):
        shift.train(run)
    with pytest.raises(InputError, match="unknown backbone"):
        shift.train(run, overwrite=True, backbone="typo")
    assert step_of(run) == 60
    assert shift.train(run, overwrite=True)["steps"] == step_of(run) == 4
    assert (run / "notes.txt").read_text() == "mine"


def test_a_strangers_file_with_a_name_of_ours_is_never_replaced(shift, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(InputError, match="not part of a readable run"):
        shift.train(tmp_path, overwrite=True)
    assert (tmp_path / "report.html").read_text() == "mine"
