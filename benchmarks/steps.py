"""What whitening costs: a training step and the layer alone, each against its baseline, taking turns."""

import argparse
import itertools
import re
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from adapt.config.recipes import RECIPES
from adapt.hardware import choose_device, fastest_precision, tuned_for_speed
from adapt.images import sides
from adapt.nn.backbones import Backbone
from adapt.nn.convert import convert, fix_first_layers
from adapt.nn.whitening import DomainWhitening, split_batch, whitening_layers
from adapt.tasks.losses import mec_loss
from benchmarks.reference import whiten_by_the_equations
from export.verification import interleaved_seconds

# name -> the backbone, the paper's m, and how many turns each side gets
NETWORKS = {
    "digits": (Backbone(library="small", name="digits", image_size=28, channels=1), 64, 100),
    "resnet18": (Backbone(library="timm", name="resnet18", image_size=128), 20, 5),
    "resnet50": (Backbone(library="timm", name="resnet50", image_size=224), 8, 3),
}
LAYER_SHAPES = [(60, 64, 64, 64), (60, 64, 32, 32), (24, 256, 56, 56)]
CLASSES = 10


def make_step(
    backbone: Backbone, count: int, whiten: bool, device: torch.device, precision: str, fixed_share: float = 0
) -> Callable[[], None]:
    """Forward, both losses, backward and AdamW on 3m images, channels-last. `count` is m."""
    torch.manual_seed(0)
    network = nn.Sequential(backbone.build(), nn.LazyLinear(CLASSES))
    images = torch.randn(3 * count, backbone.channels, *sides(backbone.image_size))
    network(images[:2])
    if whiten:
        convert(network, images[:4], whitened_layers=2 if backbone.library == "small" else None)
        fix_first_layers(network, fixed_share)
        for layer in whitening_layers(network):
            layer.shares = (1, 2)
    network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    images, labels = (
        images.to(device, memory_format=torch.channels_last),
        torch.randint(CLASSES, (count,)).to(device),
    )
    optimizer = torch.optim.AdamW(network.parameters(), 1e-4, fused=True)

    def step() -> None:
        with torch.autocast(device.type, torch.bfloat16, enabled=precision == "bf16"):
            source, first, second = network(images).float().chunk(3)
        (F.cross_entropy(source, labels) + 0.1 * mec_loss(first, second)).backward()
        optimizer.step()
        optimizer.zero_grad()
        _wait_for(device)

    return step


def resnet18_operations(device: torch.device, precision: str) -> list[int]:
    """In a step with BatchNorm, with whitening, and with whitening and the recipe's fixed layers."""
    backbone, counts = Backbone(library="timm", name="resnet18", image_size=64), []
    for whiten, fixed_share in ((False, 0.0), (True, 0.0), (True, RECIPES["cnn"]["fixed_share"])):
        step = make_step(backbone, 2, whiten, device, precision, fixed_share)
        step()  # the first one also sets up the optimizer
        with _Operations() as operations:
            step()
        counts.append(operations.count)
    return counts


class _Operations(TorchDispatchMode):
    """Counts all but views, allocations and bookkeeping, which launch nothing."""

    IDLE = re.compile(r"aten::(_unsafe_view|promote_types|(new_)?empty)|profiler::")
    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not (func.is_view or self.IDLE.match(func.name()))
        return func(*args, **kwargs or {})


def peak_bytes(step: Callable[[], None], device: torch.device) -> int:
    """The most memory that tensors made during one step take at once."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        step()
        return torch.cuda.max_memory_allocated() - before
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True
    ) as profile:
        step()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]  # type: ignore[union-attr]
    return max(
        itertools.accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns()))
    )


def layer_seconds(shape: tuple[int, ...], device: torch.device, precision: str) -> list[float]:
    """Forward and backward, for our layer, the equations under autograd, and BatchNorm."""
    dtype = torch.bfloat16 if precision == "bf16" else torch.float32
    x, dy = (torch.randn(shape).to(device, dtype, memory_format=torch.channels_last) for _ in range(2))
    layer, norm = DomainWhitening(shape[1]).to(device), nn.BatchNorm2d(shape[1]).to(device)
    x.requires_grad_()

    def both_ways(forward: Callable[[Tensor], Tensor], owner: nn.Module) -> Callable[[], None]:
        def call() -> None:
            torch.autograd.grad(forward(x), [x, *owner.parameters()], dy)
            _wait_for(device)

        return call

    with split_batch(layer, (1, 2)):
        direct = both_ways(lambda x: whiten_by_the_equations(layer, x), layer)
        return interleaved_seconds([both_ways(layer, layer), direct, both_ways(norm, norm)], rounds=9)


def _wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help=f"any of: layer, operations, {', '.join(NETWORKS)} (default: all)"
    )
    parser.add_argument("--device", choices=["auto", "cpu", "cuda"], default="auto")
    flags = parser.parse_args()
    device, parts = choose_device(flags.device), flags.parts or [*NETWORKS, "layer", "operations"]
    precisions = list(dict.fromkeys(["fp32", fastest_precision(device)]))
    print(f"{device}, {torch.get_num_threads()} threads\n")
    with tuned_for_speed():
        print("| Network | Precision | BatchNorm step | Time ratio | Memory ratio |\n" + "| --- " * 5 + "|")
        for name, precision in itertools.product([part for part in parts if part in NETWORKS], precisions):
            steps = [make_step(*NETWORKS[name][:2], whiten, device, precision) for whiten in (True, False)]
            ours, plain = interleaved_seconds(steps, NETWORKS[name][2])
            memory = peak_bytes(steps[0], device) / peak_bytes(steps[1], device)
            print(
                f"| {name} | {precision} | {1e3 * plain:.0f} ms | {ours / plain:.2f} | {memory:.2f} |",
                flush=True,
            )
        if "operations" in parts:
            print("\n| Operations | BatchNorm | Whitening | With fixed layers |\n" + "| --- " * 4 + "|")
            for precision in ("fp32", "bf16"):
                print("| {} | {} | {} | {} |".format(precision, *resnet18_operations(device, precision)))
        if "layer" in parts:
            print("\n| Shape | Precision | Times faster than the equations | Time over BatchNorm's |")
            print("| --- | --- | --- | --- |")
            for shape, precision in itertools.product(LAYER_SHAPES, precisions):
                ours, direct, norm = layer_seconds(shape, device, precision)
                size = " x ".join(map(str, shape))
                print(f"| {size} | {precision} | {direct / ours:.1f} | {ours / norm:.1f} |", flush=True)


if __name__ == "__main__":
    main()
