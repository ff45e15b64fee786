import shutil
import sqlite3
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from adapt.callback import Terminal, reporting_to
from adapt.config import Settings
from adapt.data import features, store
from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.images.datasets import scan_images
from adapt.nn import engines
from adapt.nn.backbones import load_backbone
from adapt.nn.classifier import ModelConfig, as_inputs
from adapt.nn.cpu import has_int8_kernels
from adapt.nn.networks import build
from adapt.pipeline import stages
from adapt.pipeline.load import load
from adapt.pipeline.plan import Job
from adapt.pipeline.plan_training import plan_training
from adapt.runs.run import load_run


@pytest.fixture
def model(tiny_transformer, tmp_path, monkeypatch):
    monkeypatch.setenv("DWT_MEC_CACHE", str(tmp_path / "cache"))
    backbone, module = load_backbone(tiny_transformer, 16)
    return build(
        ModelConfig(backbone=backbone, classes=["a", "b"], sources=["s"], targets=["t"], frozen=True), module
    )


def encoded(model, folder):
    """How many images went through the encoder, after checking their features."""
    images, counts = collect(folder, scan_images(folder), model.config.spec, RowCache()), []
    hook = model.encoder.register_forward_pre_hook(
        lambda _, given: counts.append(len(given[0].unique(dim=0)))
    )
    with reporting_to(Terminal()):
        found = features.inputs_for(model, images.pixels, RowCache(), torch.device("cpu"))
    hook.remove()
    rows = range(len(images))
    wanted = model.encoder(as_inputs(images.pixels.take(rows)))
    torch.testing.assert_close(found.take(rows), wanted, atol=1e-4, rtol=0)
    return sum(counts)


def test_features_are_cached_by_content_not_by_name(model, shift, tmp_path):
    assert encoded(model, shift.target) == 120
    moved = shutil.copytree(shift.target, tmp_path / "moved")
    shutil.copy(next(shift.source.glob("*/*")), moved / "000.png")
    assert encoded(model, moved) == 1


def test_other_weights_get_their_own_features(model, shift):
    encoded(model, shift.test)
    next(model.encoder.parameters()).add_(1)
    assert encoded(model, shift.test) == 45


def cut_off(file, monkeypatch):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def bit_flipped(file, monkeypatch):
    content, random = bytearray(file.read_bytes()), np.random.default_rng(0)
    for place in random.integers(8192, len(content), 20):
        content[place] ^= 64
    file.write_bytes(content)


def overwritten(file, monkeypatch):
    file.write_bytes(b"no database" * 100)


def read_only(file, monkeypatch):
    """Through SQLite, since permissions do not bind root."""
    with sqlite3.connect(file) as database:
        database.execute("DELETE FROM entries WHERE rowid % 3 = 0")
    monkeypatch.setattr(
        sqlite3, "connect", lambda path, **_: sqlite3.Connection(f"file:{path}?mode=ro", uri=True)
    )


def full(file, monkeypatch):
    def connect(path, **_):
        (database := sqlite3.Connection(path)).execute("PRAGMA max_page_count = 8")
        return database

    file.unlink()
    monkeypatch.setattr(sqlite3, "connect", connect)


def unreachable(file, monkeypatch):
    monkeypatch.setenv("DWT_MEC_CACHE", str(file / "cache"))


@pytest.mark.parametrize("fault", [cut_off, bit_flipped, overwritten, read_only, full, unreachable])
def test_a_faulty_cache_gives_the_same_weights(fault, model, shift, tiny_transformer, tmp_path, monkeypatch):
    def weights(name):
        settings = {"backbone": tiny_transformer, "image_size": 16, "steps": 5, "cache_megabytes": 0}
        given = Settings(source=shift.source, target=shift.target, out=tmp_path / name, **settings)
        stages.run(Job(given))
        return load_run(tmp_path / name).model.state_dict()

    sound = weights("sound")
    fault(tmp_path / "cache" / store.FILE, monkeypatch)
    torch.testing.assert_close(weights("faulty"), sound, atol=0, rtol=0)
    if fault in (cut_off, bit_flipped, overwritten):  # and the cache has been mended
        assert encoded(model, shift.target) == 0


def test_the_least_recently_used_go_at_the_bound(model, monkeypatch):
    def missing(*keys):
        asked = []
        dict(store.computed_once(keys, lambda new: asked.extend(new) or [bytes(100_000)] * len(new)))
        clock[0] += 2 * store.SECONDS_FRESH
        return asked

    monkeypatch.setattr(store.time, "time", lambda: clock[0])
    monkeypatch.setenv("DWT_MEC_CACHE_GIGABYTES", "0.00035")  # three of these values
    clock = [0]
    assert [missing(key) for key in (b"a", b"b", b"c", b"a", b"d")] == [[b"a"], [b"b"], [b"c"], [], [b"d"]]
    assert missing(b"a", b"b", b"c", b"d") == [b"b"]


needs_integers = pytest.mark.skipif(not has_int8_kernels(), reason="this processor has no integer kernels")


@pytest.fixture
def pixels(model, shift):
    return collect(shift.test, scan_images(shift.test), model.config.spec, RowCache()).pixels


def features_of(model, pixels, fast):
    return features.inputs_for(model, pixels, RowCache(), model.device, fast=fast).take(range(len(pixels)))


@needs_integers
def test_integers_give_nearly_the_exact_features_whatever_the_batch(model, pixels):
    exact, fast = (features_of(model, pixels, each) for each in (False, True))
    assert 0 < (fast - exact).norm() < 0.03 * exact.norm()
    (alone,) = engines.IntegerEngine(model.encoder, model.device).each([pixels.take([7])])
    assert torch.equal(alone, fast[7:8])


@needs_integers
def test_each_core_takes_its_own_batches_and_they_come_back_in_order(model, pixels):
    batches, before, threads = pixels.take(range(45)).split(8), torch.get_num_threads(), set()
    in_turn, together = features_of(model, pixels, True), threading.Barrier(2, timeout=60)

    def meet(*_):
        threads.add(torch.get_num_threads())
        together.wait()

    model.encoder.register_forward_pre_hook(meet)
    torch.set_num_threads(2)
    try:
        found = torch.cat(list(engines.IntegerEngine(model.encoder, model.device).each(batches)))
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)
    assert threads == {1} and torch.equal(found, in_turn)


@needs_integers
def test_the_images_that_measure_a_model_get_the_features_that_it_serves(shift, tiny_transformer, tmp_path):
    labelled = scan_images(shift.test)[::9]
    (sheet := tmp_path / "labels.csv").write_text(
        "path,label\n" + "".join(f"{path},{Path(path).parent.name}\n" for path in labelled)
    )
    folders = {"source": shift.source, "target": shift.test, "eval": shift.test, "out": tmp_path / "run"}
    plan = plan_training(
        Settings(**folders, labels=sheet, backbone=tiny_transformer, image_size=16, fast_features=True)
    )
    data = features.with_inputs(plan.model, load(plan), plan.settings)

    def exact_paths(domain):
        exact = features_of(plan.model, domain.images.pixels, False)
        same = (domain.inputs.take(range(len(exact))) == exact).all(1)
        return {path for path, is_same in zip(domain.images.paths, same, strict=True) if is_same}

    assert exact_paths(data.targets[0]) == set(labelled) and not exact_paths(data.sources[0])
    assert exact_paths(data.evaluation) == set(scan_images(shift.test))


def test_what_overflows_in_half_precision_is_computed_again():
    encoder = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3, 1))
    torch.nn.init.constant_(encoder[1].weight, 60_000)
    white = torch.full((1, 1, 1, 3), 255, dtype=torch.uint8)
    (found,) = engines.HalfEngine(encoder, torch.device("cpu")).each([white])
    assert found.item() == pytest.approx(180_000, abs=1)
    assert engines.engine_for(torch.device("cuda"), fast=True) is engines.HalfEngine


def memory_for(model, most):
    def refuse(_, inputs):
        if len(inputs[0]) > most:
            raise torch.OutOfMemoryError("CUDA out of memory")

    return model.encoder.register_forward_pre_hook(refuse)


def test_the_batch_shrinks_until_the_memory_holds_it(model, pixels, shift):
    for fast in (True, False) if has_int8_kernels() else (False,):
        with memory_for(model, 0), pytest.raises(torch.OutOfMemoryError):
            features_of(model, pixels, fast)
        with memory_for(model, 3):
            features_of(model, pixels, fast)
    assert encoded(model, shift.test) == 0


def test_features_are_never_computed_in_tf32(model, shift, request):
    kinds = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    for kind in kinds:
        request.addfinalizer(partial(setattr, kind, "fp32_precision", kind.fp32_precision))
        kind.fp32_precision = "tf32"
    allowed, pixels = [], collect(shift.test, scan_images(shift.test), model.config.spec, RowCache()).pixels
    model.encoder.register_forward_pre_hook(lambda *_: allowed.extend(kind.fp32_precision for kind in kinds))
    features.inputs_for(model, pixels, RowCache(), torch.device("cpu"))
    assert set(allowed) == {"ieee"} and {kind.fp32_precision for kind in kinds} == {"tf32"}
