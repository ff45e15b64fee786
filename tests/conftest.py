import os

import pytest

# Two test processes share two cores, and the exporter's tests import ONNX Runtime themselves.
os.environ |= {"OMP_NUM_THREADS": "1", "ORT_DISABLE_TELEMETRY": "1"}

from tests.several import write_several
from tests.shift import write_domain, write_shift


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ["DWT_MEC_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def shift(tmp_path_factory):
    return write_shift(tmp_path_factory.mktemp("shift"))


@pytest.fixture(scope="session")
def trained(shift, tmp_path_factory):
    """A finished run of the default recipe. Tests that change it work on a copy."""
    out = tmp_path_factory.mktemp("trained") / "run"
    shift.train(out, steps=60, eval=shift.test)
    return out


@pytest.fixture(scope="session")
def grainy(shift, tmp_path_factory):
    """The same, for a target as grainy as the test images, so that those are not unfamiliar."""
    root = tmp_path_factory.mktemp("grainy")
    target = write_domain(root / "target", 40, seed=3, low=170, high=200, labelled=False, grain=0.17)
    shift.train(root / "run", target=target, steps=60, eval=shift.test, score_unadapted=False)
    return root / "run"


@pytest.fixture(scope="session")
def tiny_transformer(tmp_path_factory):
    """A local folder with a small DINOv2 of random weights."""
    import torch
    from transformers import Dinov2Config, Dinov2Model

    torch.manual_seed(0)
    sizes = {
        "hidden_size": 32,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "image_size": 32,
        "patch_size": 4,
    }
    folder = tmp_path_factory.mktemp("transformer")
    Dinov2Model(Dinov2Config(**sizes, initializer_range=0.2)).save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="session")
def several(tmp_path_factory):
    return write_several(tmp_path_factory.mktemp("several"))


@pytest.fixture(scope="session")
def trained_on_sets(several, tmp_path_factory):
    """A finished run with several labels an image."""
    out = tmp_path_factory.mktemp("sets") / "run"
    several.train(out, steps=40, eval=several.test, score_unadapted=False)
    return out
