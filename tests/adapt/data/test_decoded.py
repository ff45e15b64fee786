import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image

from adapt.callback import Terminal, reporting_to
from adapt.data import collection, store
from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.images import PixelSpec, decode
from adapt.images.datasets import scan_images

SPEC = PixelSpec(40, 1)

# Both wait until both have started, so that they meet at the cache.
COUNTED_COLLECT = """
import sys
from adapt.data import collection, rows
from adapt.images import PixelSpec, decode
from adapt.images.datasets import scan_images
collection.decode = lambda path, spec: (sys.stdout.write(path + "\\n"), decode(path, spec))[1]
print("ready", flush=True)
input()
paths = scan_images(sys.argv[1])
found = collection.collect(sys.argv[1], paths, PixelSpec(40, 1), rows.RowCache(0), (), collection.into_cache)
print(found.fingerprint)
"""


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DWT_MEC_CACHE", str(tmp_path / "cache"))
    collection._trim_at_exit.cache_clear()
    return tmp_path / "cache"


@pytest.fixture
def decodings(monkeypatch):
    seen = []
    monkeypatch.setattr(collection, "decode", lambda path, spec: seen.append(path) or decode(path, spec))
    return seen


def read(folder, spec=SPEC, decoder=collection.into_cache):
    return collect(folder, scan_images(folder), spec, RowCache(), decoder=decoder)


def test_on_demand_only_new_files_are_decoded_and_no_pixels_reach_the_disk(shift, tmp_path, cache, decodings):
    folder = shutil.copytree(shift.target, tmp_path / "images")
    first = read(folder, decoder=collection.on_demand)
    wanted = first.pixels.take(range(120))
    Image.new("L", (4, 4), 7).save(folder / "new.png")
    again = read(folder, decoder=collection.on_demand)
    assert len(decodings) == 121 and not (cache / store.PIXELS).exists()
    assert again.pixels.take(range(120)).equal(wanted) and again.fingerprint == read(folder).fingerprint
    shutil.copy(folder / "new.png", again.paths[0])
    with pytest.raises(InputError, match="it has changed"):
        again.pixels.take([0])


def test_room_is_checked_before_any_image_is_decoded(shift, decodings, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(OSError, match="GB are needed"):
        collect(shift.test, scan_images(shift.test), SPEC, RowCache(0), decoder=collection.into_cache)
    assert decodings == []


def test_two_processes_decode_each_image_once(shift, pytestconfig):
    options = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "text": True,
        "cwd": pytestconfig.rootpath,
    }
    command = [sys.executable, "-c", COUNTED_COLLECT, shift.source]
    both = [subprocess.Popen(command, **options) for _ in range(2)]
    assert [process.stdout.readline() for process in both] == ["ready\n"] * 2
    for process in both:
        print(file=process.stdin, flush=True)
    first, second = (process.communicate()[0].splitlines() for process in both)
    assert first.pop() == second.pop() == read(shift.source).fingerprint
    assert sorted(first + second) == sorted(scan_images(shift.source))


def test_pixels_are_kept_until_a_file_the_spec_or_the_cache_changes(tmp_path, cache, decodings):
    (folder := tmp_path / "images").mkdir()
    (folder / "a.png").write_text("404")
    Image.new("L", (4, 4), 7).save(folder / "b.png")
    first, again = read(folder), read(folder)
    assert sorted(Path(each).name for each in decodings) == ["a.png", "a.png", "b.png"]
    assert (again.fingerprint, again.skipped) == (first.fingerprint, first.skipped)
    with sqlite3.connect(cache / store.PIXELS) as database:
        assert database.execute("UPDATE entries SET value = ?", [bytes(1600)]).rowcount == 1
    assert read(folder).fingerprint == first.fingerprint
    assert read(folder, PixelSpec(8, 3)).pixels.take([0]).shape == (1, 8, 8, 3)
    Image.new("L", (5, 5), 9).save(folder / "b.png")
    assert np.all(read(folder).pixels.take([0]).numpy() == 9)


def test_what_is_past_the_bound_lasts_only_as_long_as_the_process(shift, cache, decodings, monkeypatch):
    monkeypatch.setenv("DWT_MEC_CACHE_GIGABYTES", "0")
    images = collect(shift.test, scan_images(shift.test), SPEC, RowCache(0), decoder=collection.into_cache)
    wanted = images.pixels.take(range(45))
    assert len(decodings) == 45 and (cache / store.PIXELS).stat().st_mode & 0o077 == 0
    store.Store(store.PIXELS).trim()
    assert images.pixels.take(range(45)).equal(wanted) and len(decodings) == 90


def test_a_bound_that_is_no_number_is_refused(shift, monkeypatch):
    monkeypatch.setenv("DWT_MEC_CACHE_GIGABYTES", "lots")
    with pytest.raises(InputError, match="number of gigabytes"):
        read(shift.test)


def test_a_look_up_does_not_wait_for_a_writer(cache, monkeypatch, capsys):
    dict(store.computed_once([b"key"], lambda _: [b"value"]))
    monkeypatch.setattr(store, "SECONDS_TO_WAIT", 0)
    monkeypatch.setattr(store, "SECONDS_FRESH", -10)
    with sqlite3.connect(cache / store.FILE) as writer, reporting_to(Terminal()):
        writer.execute("BEGIN IMMEDIATE")
        assert dict(store.computed_once([b"key"], lambda _: [b"again"])) == {b"key": b"value"}
    assert capsys.readouterr().err == ""


def test_a_cache_that_cannot_be_written_only_costs_time(shift, cache, capsys):
    cache.touch()
    with reporting_to(Terminal()):
        assert len(read(shift.test)) == 45 and "image cache cannot be used" in capsys.readouterr().err
