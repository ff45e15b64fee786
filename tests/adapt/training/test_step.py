from functools import partial

import pytest
import torch
from torch._functorch import config as functorch_config
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from adapt import Settings
from adapt.config.recipes import METHODS, RECIPES
from adapt.data.domains import Data
from adapt.hardware import launch
from adapt.nn.backbones import Backbone, load_backbone
from adapt.nn.classifier import ModelConfig
from adapt.nn.networks import AdaptedTransformer, build
from adapt.training import step
from adapt.training.sampler import Batch, Images
from adapt.training.state import State
from adapt.training.step import Learner
from tests.families import publish

BACKBONES = {
    "small": Backbone(library="small", name="digits", image_size=16),
    "cnn": Backbone(library="timm", name="test_resnet", image_size=16),
    "frozen": Backbone(library="small", name="digits", image_size=16),
    "paper-digits": Backbone(library="small", name="digits", image_size=16),
}


def learner_and_batch(method="dwt-mec", recipe="small", device="cpu", precision="fp32", steps=10):
    torch.manual_seed(0)
    given = Settings(source="s", target="t", out="o", method=method, batch_size=4)
    settings = given.over(METHODS[method].settings).over(RECIPES[recipe])
    domains = {"classes": ["a", "b"], "sources": ["s"], "targets": ["t"]}
    model = build(ModelConfig(backbone=BACKBONES[recipe], frozen=settings.freeze, **domains)).to(device)
    rows = (
        torch.rand(2, 4, 100) if settings.freeze else torch.randint(256, (2, 4, 16, 16, 3), dtype=torch.uint8)
    )
    source, target, labels, pseudo_labels, mix = (
        tensor.to(device)
        for tensor in (*rows, torch.tensor([0, 1, 0, 1]), torch.full((4, 2), 0.5), torch.full((2,), 0.5))
    )
    used = slice(None if METHODS[method].loss else 0)
    fabric = launch(torch.device("cuda" if device == "cuda" else "cpu"), precision)
    batch = Batch([Images(source, labels)], [Images(target, labels - 1, pseudo_labels)][used], mix)
    return Learner(State(model, Data([], []), settings, steps, fabric)), batch


class OnDeviceOnly(TorchDispatchMode):
    """Meta tensors have no values, so reading one fails by itself. This catches the remaining faults."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        assert "check_errors" not in operator.name(), "this makes the host wait"
        result = operator(*args, **kwargs or {})
        strays = [
            leaf
            for leaf in tree_leaves(result)
            if isinstance(leaf, torch.Tensor) and leaf.ndim and not leaf.is_meta
        ]
        assert not strays, f"{operator.name()} made a tensor on the wrong device"
        return result


@pytest.mark.parametrize(
    ("method", "recipe"),
    [(method, "small") for method in METHODS] + [("dwt-mec", recipe) for recipe in BACKBONES],
)
def test_a_step_reads_no_value_and_stays_on_its_device(method, recipe, monkeypatch):
    # Fused optimizers refuse the meta device, and PyTorch promises that they do not wait for the host.
    monkeypatch.setattr(
        step,
        "OPTIMIZERS",
        dict.fromkeys(step.OPTIMIZERS, lambda groups, **_: torch.optim.SGD(groups)),
    )
    learner, batch = learner_and_batch(method, recipe, "meta")
    with OnDeviceOnly():
        assert learner.step(batch, 3).is_meta


@pytest.fixture(params=["siglip", "dinov2"])
def transformer(request, tiny_transformer, tmp_path):
    publish("siglip", tmp_path)
    return str(tmp_path) if request.param == "siglip" else tiny_transformer


def with_adapters(transformer, device="cpu"):
    description, backbone = load_backbone(transformer, None)
    settings = Settings(source="s", target="t", out="o").over(RECIPES["adapters"])
    domains = {"classes": ["a", "b"], "sources": ["s"], "targets": ["t"]}
    config = ModelConfig(backbone=description, frozen=True, group_size=settings.group_size, **domains)
    model = AdaptedTransformer(config, backbone).with_adapters(settings).to(device)
    for name, parameter in model.named_parameters():
        if name.endswith(".up"):
            torch.nn.init.normal_(parameter, std=0.1)
    source, target = torch.randint(256, (2, 4, *config.spec.shape), dtype=torch.uint8, device=device)
    labels, even = torch.tensor([0, 1, 0, 1], device=device), torch.full((4, 2), 0.5, device=device)
    batch = Batch([Images(source, labels)], [Images(target, labels - 1, even)], even[0])
    return Learner(State(model, Data([], []), settings, 10, launch(torch.device("cpu"), "fp32"))), batch


def test_a_step_with_adapters_compiles_with_no_graph_break_and_learns_the_same(transformer):
    # 2.11 cannot trace Fabric's wrapper, and would merge like draws of `uniform_` and `normal_`.
    is_old = torch.__version__ < "2.14"

    @functorch_config.patch(cse=not is_old)
    def after_a_step(prepare):
        torch.manual_seed(0)
        learner, batch = with_adapters(transformer)
        if is_old:
            learner.wrapped = learner.network
        losses = prepare(learner.losses)(batch)
        gradients = torch.autograd.grad(losses.sum(), list(learner.network.parameters()))
        return losses, gradients, list(learner.network.buffers())

    # By default a second size of image would be traced with symbolic shapes, which takes minutes.
    compiled = after_a_step(partial(torch.compile, backend="aot_eager", fullgraph=True, dynamic=False))
    torch.testing.assert_close(compiled, after_a_step(lambda losses: losses), atol=1e-4, rtol=1e-3)


def test_off_the_cpu_a_step_with_adapters_reads_no_value_and_enters_no_mode(transformer, monkeypatch):
    monkeypatch.setitem(step.OPTIMIZERS, "adamw", lambda groups, **_: torch.optim.SGD(groups))
    learner, batch = with_adapters(transformer, "meta")
    monkeypatch.setattr(TorchFunctionMode, "__enter__", lambda _: pytest.fail("it slows every call"))
    with OnDeviceOnly():
        assert learner.step(batch, 3).is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("precision", ["fp32", "bf16"])
def test_a_step_on_cuda_never_synchronises(precision):
    learner, batch = learner_and_batch(recipe="cnn", device="cuda", precision=precision)
    learner.step(batch, 0)
    torch.cuda.set_sync_debug_mode("error")
    try:
        losses = learner.step(batch, 1)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert losses.isfinite().all()


def test_the_three_batches_take_one_forward_pass():
    (learner, batch), sizes = learner_and_batch(), []
    learner.network.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    learner.step(batch, 0)
    assert sizes == [12]


def test_the_teacher_is_a_moving_average_and_the_outcome():
    learner, batch = learner_and_batch("dwt-mec-mt", steps=1000)
    old = learner.teacher.network.head[0].weight.clone()
    learner.step(batch, 200)
    new = learner.network.head[0].weight
    assert not torch.equal(old, new)
    torch.testing.assert_close(
        learner.outcome.network.head[0].weight, 0.99 * old + 0.01 * new, atol=1e-7, rtol=0
    )


def test_the_papers_rate_drops_tenfold_after_50_and_90_of_120_epochs():
    learner, batch = learner_and_batch(recipe="paper-digits", steps=120)
    rates = []
    for epoch in (49, 50, 89, 90):
        learner.step(batch, epoch)
        rates.append(learner.optimizer.inner.param_groups[0]["lr"])
    assert rates == pytest.approx([1e-3, 1e-4, 1e-4, 1e-5])


@pytest.mark.parametrize(
    ("recipe", "steps", "share"), [("small", 10, 0.04), ("cnn", 10, 4 / 9), ("small", 4000, 0.25)]
)
def test_the_target_loss_is_ramped_in(recipe, steps, share, monkeypatch):
    learner, batch = learner_and_batch(recipe=recipe, steps=steps)
    losses = torch.ones(2, requires_grad=True)
    monkeypatch.setattr(learner, "losses", lambda _: losses)
    learner.step(batch, steps // 5 - 1)  # a fifth of the way
    assert losses.grad.tolist() == pytest.approx([1, share])


def test_a_cnn_keeps_its_first_weights_and_adapts_their_statistics():
    learner, batch = learner_and_batch(recipe="cnn")
    backbone = learner.network.body.backbone
    before = {name: value.clone() for name, value in backbone.state_dict().items()}
    learner.step(batch, 3)
    moved = {name for name, value in backbone.state_dict().items() if not torch.equal(value, before[name])}
    assert {"bn1.running_mean", "layer4.0.conv1.weight"} <= moved
    assert not {"conv1.0.weight", "bn1.weight"} & moved


def test_without_the_evenness_weight_neither_pseudo_labels_nor_prior_count():
    learner, batch = learner_and_batch(recipe="cnn")
    swayed = batch._replace(
        targets=[batch.targets[0]._replace(pseudo_labels=torch.tensor([[1.0, 0.0]] * 4))],
        prior=torch.tensor([0.9, 0.1]),
    )

    def target_loss(batch, weight):
        torch.manual_seed(0)
        return learner.losses(batch._replace(targets=[batch.targets[0]._replace(evenness_weight=weight)]))[
            1
        ].item()

    assert target_loss(swayed, 0.0) == target_loss(batch, 0.0)
    assert target_loss(swayed, 1.0) != target_loss(batch, 1.0)
