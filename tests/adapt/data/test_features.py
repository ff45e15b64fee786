import shutil

import pytest
import torch

from adapt.callback import reporting_to
from adapt.console import Terminal
from adapt.data import features
from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.datasets import scan_images
from adapt.nn.backbones import load_backbone
from adapt.nn.classifier import ModelConfig, as_inputs
from adapt.nn.networks import build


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
    hook = model.encoder.register_forward_pre_hook(lambda _, inputs: counts.append(len(inputs[0])))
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


def test_a_damaged_cache_is_bypassed_with_a_note(model, shift, tmp_path, capsys):
    encoded(model, shift.test)
    next((tmp_path / "cache").glob("*.sqlite")).write_bytes(b"no database" * 100)
    assert encoded(model, shift.test) == 45
    assert "feature cache cannot be used" in capsys.readouterr().err


def memory_for(model, most):
    def refuse(_, inputs):
        if len(inputs[0]) > most:
            raise torch.OutOfMemoryError("CUDA out of memory")

    return model.encoder.register_forward_pre_hook(refuse)


def test_the_batch_shrinks_until_the_memory_holds_it(model, shift):
    images = collect(shift.test, scan_images(shift.test), model.config.spec, RowCache())
    with memory_for(model, 0), pytest.raises(torch.OutOfMemoryError):
        features.inputs_for(model, images.pixels, RowCache(), torch.device("cpu"))
    with memory_for(model, 3):
        features.inputs_for(model, images.pixels, RowCache(), torch.device("cpu"))
    assert encoded(model, shift.test) == 0


def test_features_are_never_computed_in_tf32(model, shift):
    allowed, pixels = [], collect(shift.test, scan_images(shift.test), model.config.spec, RowCache()).pixels
    model.encoder.register_forward_pre_hook(lambda *_: allowed.append(torch.backends.cudnn.allow_tf32))
    features.inputs_for(model, pixels, RowCache(), torch.device("cpu"))
    assert set(allowed) == {False} and torch.backends.cudnn.allow_tf32
