import io
import sys
from importlib.metadata import version

import pytest

from adapt.callback import Terminal
from adapt.command import COMMANDS, main
from adapt.errors import exit_on_input_error


def status(*arguments):
    with pytest.raises(SystemExit) as end:
        main(arguments)
    return end.value.code


def test_the_version_is_the_distributions(capsys):
    assert (status("--version"), capsys.readouterr().out) == (0, f"dwt-mec {version('dwt-mec')}\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_takes_its_own_arguments(name, capsys):
    assert status(name, "--help") == 0 and name in capsys.readouterr().out.splitlines()[0]
    assert status(name) == 2


def test_a_bento_is_not_built_from_a_damaged_model(tmp_path, capsys):
    (tmp_path / "mine.onnx").write_bytes(b"junk")
    assert status("bento", str(tmp_path / "mine.onnx")) == 2 and "mine.onnx" in capsys.readouterr().err


@pytest.mark.parametrize(("encoding", "expected"), [("ascii", rb"\xe9\u732b"), ("cp1252", b"\xe9\\u732b")])
def test_output_survives_a_log_that_is_not_utf8(encoding, expected, monkeypatch):
    monkeypatch.setattr(sys, "stdout", log := io.TextIOWrapper(io.BytesIO(), encoding))
    Terminal().message("info", "é猫")
    with exit_on_input_error():
        print("é猫", flush=True)
    assert log.buffer.getvalue().split() == [expected] * 2
