import json
import shutil

import pytest

from adapt import InputError
from adapt.runs.run import load_run


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-5] ^= 1
    path.write_bytes(content)


def edit(path, change):
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


DAMAGE = {
    "no run folder": lambda run: (run / "run.json").unlink(),
    "has not finished.*--resume": lambda run: (run / "summary.json").unlink(),
    r"run\.json' is missing or damaged": lambda run: (run / "run.json").write_text("{"),
    r"json' is missing or damaged \(Error": lambda run: edit(
        run / "run.json", lambda r: r["blueprint"].update(group_size=2)
    ),
    r"model\.safetensors' is missing or damaged": lambda run: (run / "model.safetensors").write_bytes(b"cut"),
    "its checksum is wrong": lambda run: flip_a_bit(run / "model.safetensors"),
    "format version 99.*upgrade": lambda run: edit(
        run / "run.json", lambda r: r.update(format_version=99, config=1)
    ),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_or_newer_run_gets_one_clear_line(trained, tmp_path, message):
    run = shutil.copytree(trained, tmp_path / "run")
    DAMAGE[message](run)
    with pytest.raises(InputError, match=message) as caught:
        load_run(run)
    assert "\n" not in str(caught.value)
