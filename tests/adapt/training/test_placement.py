"""Whole commands on a stand-in for a GPU."""

import pytest
import timm
import torch
from lightning_fabric import Fabric

from adapt.evaluate import evaluate
from adapt.retarget import retarget
from tests.shift import write_domain
from tests.stand_in import DEVICE, StandIn

# The first plots a small number of images. The second feeds SciPy, and bounds its images too.
MAY_STAY_ON_THE_HOST = "pictures.py: feature_maps", "near_copies.py", "novelty.py"


def test_the_stand_in_refuses_what_cuda_refuses():
    with StandIn() as device:
        host, there = torch.ones(20, 20), torch.ones(20, 20).to(DEVICE)
        for mistake in (lambda: there + host, lambda: there.T.numpy(), lambda: host[there[0].long()]):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                mistake()
        assert (there @ there)[torch.tensor([0])].cpu().numpy().sum() == 400 and not device.heavy_on_host
        torch.linalg.eigh(host)
        assert device.heavy_on_host


@pytest.mark.parametrize(
    ("kind", "has_float64"), [("small", True), ("cnn", True), ("frozen", True), ("cnn", False)]
)
def test_train_retarget_and_evaluate_keep_their_work_on_the_device(
    kind, has_float64, tiny_transformer, shift, tmp_path, monkeypatch
):
    settings = {"refresh_steps": 2, "second_backbone": "" if kind == "small" else tiny_transformer}
    if kind == "cnn":
        torch.save(timm.create_model("test_resnet").state_dict(), tmp_path / "weights.pth")
        settings |= {"backbone": "test_resnet", "weights": tmp_path / "weights.pth"}
    if kind == "frozen":
        settings |= {"backbone": tiny_transformer}
    for module in ("pipeline.plan_training", "pipeline.plan_retargeting", "evaluation.answers"):
        monkeypatch.setattr(f"adapt.{module}.choose_device", lambda _: DEVICE)
    monkeypatch.setattr(Fabric, "device", DEVICE)
    # The stand-in hides the CPU, whose bf16 kernels leave garbage that only a known CPU has cleared.
    monkeypatch.setattr("adapt.pipeline.plan_retargeting.fastest_precision", lambda _: "fp32")
    monkeypatch.setattr("adapt.nn.whitening.WITHOUT_FLOAT64", set() if has_float64 else {DEVICE.type})
    monkeypatch.setenv("DWT_MEC_CACHE", str(tmp_path / "cache"))

    heavy = set()
    for command in (
        lambda: shift.train(tmp_path / "run", eval=shift.test, **settings),
        lambda: retarget(tmp_path / "run", shift.test, tmp_path / "again", steps=2, labels=shift.test),
        lambda: evaluate(tmp_path / "again", write_domain(tmp_path / "new", 5, seed=9, grain=0.3)),
    ):
        with StandIn(has_float64) as device:
            command()
        assert device.calls_on_device
        heavy |= {each for each in device.heavy_on_host if not each.startswith(MAY_STAY_ON_THE_HOST)}
    assert bool(heavy) != has_float64, heavy  # as on Apple's GPU, the algebra then goes to the host
