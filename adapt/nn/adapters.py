"""Low-rank adapters (Hu et al., ICLR 2022) around a pretrained backbone, which itself never changes.

They sit in a twin of the backbone, which shares its weights. It is made of plain modules, so `torch.compile`
and CUDA graphs can take it.
"""

import copy
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from torch.utils.hooks import RemovableHandle

from adapt.errors import InputError
from adapt.images import Size, sides
from adapt.nn.cpu import Replacing, cpu_kernels


class Adapted(nn.Module):
    """Images [N, C, H, W] to features [N, D], at first the same as `backbone` gives.

    Its parameters and its state are the adapters alone. Deep copies share the backbone, and so its device.
    `kept_patches` is the share that training sees, where the backbone can do without the others.
    `fixed_share` of the layers, from the input on, get no adapter and so need no backward pass.
    """

    def __init__(
        self,
        backbone: nn.Module,
        image_size: Size,
        rank: int = 8,
        kept_patches: float = 1.0,
        fixed_share: float = 0.0,
    ) -> None:
        super().__init__()
        self._frozen, self.kept_patches = _Frozen(backbone, image_size), kept_patches
        names = self._frozen.adaptable
        self.names = names[math.floor(fixed_share * len(names)) :]
        if not self.names:
            raise InputError("this backbone has no linear layer to adapt; leave out --no-freeze")
        self.adapters: Any = nn.ModuleList(Adapter(backbone.get_parameter(name), rank) for name in self.names)
        self.at_once: int | None = None  # the most images whose activations are kept
        self._make_twins()

    @property
    def drops_patches(self) -> bool:
        return self.kept_patches < 1 and self._frozen.dropout is not None

    def forward(self, images: Tensor) -> Tensor:
        if self.at_once is None or len(images) <= self.at_once:
            return self._features(images)
        parts = images.split(self.at_once)
        return torch.cat([checkpoint(self._features, part, use_reentrant=False) for part in parts])

    def fit_to_memory(self, images: Tensor) -> None:
        """If a step on so many images does not fit, later ones go in parts, which are computed twice.

        The batch stays whole for the losses and the statistics, so a small card trains by the same recipe.
        """
        count = len(images)
        while True:
            try:
                torch.autograd.grad(self._features(images[:count]).sum(), list(self.parameters()))
                break
            except torch.OutOfMemoryError:
                if count == 1:
                    raise
            self.at_once = count = count // 2

    def _features(self, images: Tensor) -> Tensor:
        is_eager_cpu = images.is_cpu and not torch.compiler.is_compiling()
        with self._frozen.kernels if is_eager_cpu else nullcontext():
            features = self._twins[1 if self.training else 0](images)
        # A class token is a strided view, which would keep all tokens in memory.
        return features.contiguous()

    @torch.no_grad()
    def merged(self) -> nn.Module:
        """A plain copy of the backbone, with the adapters added into its weights."""
        backbone = copy.deepcopy(self._frozen.backbone)
        for name, adapter in zip(self.names, self.adapters, strict=True):
            backbone.get_parameter(name).add_((adapter.down @ adapter.up).T)
        return backbone

    def _make_twins(self) -> None:
        """One for evaluation, and one for training, which may drop patches."""
        backbone, dropout = self._frozen.backbone, self._frozen.dropout
        layers = [backbone.get_submodule(name.removesuffix(".weight")) for name in self.names]
        others: dict[nn.Module, nn.Module] = {
            layer: AdaptedLinear(layer, adapter) for layer, adapter in zip(layers, self.adapters, strict=True)
        }
        whole = _twin(backbone, others)
        if dropout and self.drops_patches:
            for each in dropout.blocks:
                block = others[each] = _twin(each, others)
                block._forward_pre_hooks = copy.copy(block._forward_pre_hooks)
                block.register_forward_pre_hook(_unmasked)
            replace(dropout, blocks=[others[each] for each in dropout.blocks]).keeping(self.kept_patches)
        self._twins = whole, _twin(backbone, others)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_twins": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._make_twins()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`to` and its kin move the backbone too, though it is no submodule."""
        self._frozen.backbone._apply(fn)
        return super()._apply(fn, recurse)


class Adapter(nn.Module):
    """Adds x · down · up to a linear layer's output. `up` starts at zero, so at first nothing changes."""

    def __init__(self, weight: Tensor, rank: int) -> None:
        super().__init__()
        outputs, inputs = weight.shape
        self.down = nn.Parameter(weight.new_empty(inputs, rank).uniform_(-1, 1) / math.sqrt(inputs))
        self.up = nn.Parameter(weight.new_zeros(rank, outputs))

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        # With its long side contiguous, a CPU multiplies so thin a matrix several times as fast.
        low = x.reshape(-1, x.shape[-1]) @ self.down.T.contiguous().T
        return torch.addmm(y.reshape(-1, y.shape[-1]), low, self.up).view(y.shape)


class AdaptedLinear(nn.Module):
    def __init__(self, layer: nn.Module, adapter: Adapter) -> None:
        super().__init__()
        self.layer, self.adapter = layer, adapter

    def forward(self, x: Tensor) -> Tensor:
        if not x.is_meta and torch.is_autocast_enabled(x.device.type):  # once, and not for each of the two
            x = x.to(torch.get_autocast_dtype(x.device.type))
        return self.adapter(x, self.layer(x))

    @property
    def weight(self) -> Tensor:
        """For a model that reads it without calling the layer."""
        return self.layer.weight + (self.adapter.down @ self.adapter.up).T  # type: ignore[operator]

    def __getattr__(self, name: str) -> Any:
        return self._modules[name] if name in self._modules else getattr(self._modules["layer"], name)


def _twin(module: nn.Module, others: dict[nn.Module, nn.Module]) -> nn.Module:
    """With `others` in place of some submodules. It shares the parameters, the buffers and the hooks."""
    if module in others:
        return others[module]
    twin = copy.copy(module)
    twin._modules = {name: child and _twin(child, others) for name, child in module._modules.items()}
    if hasattr(twin, "qkv_bias_separate"):  # timm's BEiT and EVA then call the layer, which is quicker
        twin.qkv_bias_separate = True  # type: ignore[assignment]
    return twin


def _unmasked(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
    """Compiled by PyTorch 2.11, transformers gives a block a mask of all the patches, which hides none."""
    return tuple(None if isinstance(each, Tensor) and each.dtype == torch.bool else each for each in inputs)


class _Frozen:
    """The backbone and what is known of it. As no module, it stays out of checkpoints and in `eval` mode."""

    def __init__(self, backbone: nn.Module, image_size: Size) -> None:
        self.backbone = backbone.eval().requires_grad_(False)
        images = torch.randn(1, 3, *sides(image_size), generator=torch.Generator().manual_seed(0))
        images = images.to(next(backbone.parameters()))
        self.adaptable, self.dropout = _adaptable(backbone, images), PatchDropout.of(backbone, images)
        self.kernels = cpu_kernels(backbone.parameters())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


@torch.enable_grad()
def _adaptable(backbone: nn.Module, images: Tensor) -> list[str]:
    """The names of the weights to adapt, in the order of their use.

    Layers that narrow are left out, as their adapters cost the most. So are those that the features do not
    depend on, such as an unused pooler, since distributed training waits for every gradient.
    """
    layers = [(name, each) for name, each in backbone.named_modules() if isinstance(each, nn.Linear)]
    names, probes = {id(layer.weight): f"{name}.weight" for name, layer in layers}, dict[str, Tensor]()

    def probe(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        y = F.linear(input, weight, bias)
        if id(weight) not in names or y.shape[-1] < input.shape[-1]:
            return y
        return y + probes.setdefault(names[id(weight)], y.new_zeros((), requires_grad=True))

    with Replacing({F.linear: probe}):
        features = backbone(images)
    if features.requires_grad:
        features.sum().backward()
    return [name for name, each in probes.items() if each.grad is not None]


@dataclass(frozen=True)
class PatchDropout:
    """Train a vision transformer on a random share of each image's patches (Liu et al., WACV 2023)."""

    blocks: list[nn.Module]  # the input of the first already holds the positions
    patches: int  # the last tokens; those before them are class tokens and registers

    @classmethod
    @torch.no_grad()
    def of(cls, backbone: nn.Module, images: Tensor) -> Self | None:
        """None unless the blocks treat the patches as a set, which is tried on `images`.

        Windows, convolutions and relative or rotary positions need the whole grid.
        """
        stacks = [each for each in backbone.modules() if isinstance(each, nn.ModuleList | nn.Sequential)]
        stem = next((each for each in backbone.modules() if isinstance(each, nn.Conv2d)), None)
        if stem is None or not any(map(len, stacks)):
            return None
        blocks = max(stacks, key=lambda stack: sum(each.numel() for each in stack.parameters()))
        patches = (images.shape[2] // stem.stride[0]) * (images.shape[3] // stem.stride[1])
        dropout = cls(list(blocks), patches)
        whole = backbone(images)
        try:
            with dropout._changing(lambda patches: patches.roll(1, 1)):
                moved = backbone(images)
            with dropout._changing(lambda patches: patches[:, 1:]):
                backbone(images)
        except (RuntimeError, ValueError, IndexError, AssertionError):
            return None
        return dropout if (moved - whole).norm() < 1e-4 * whole.norm() else None

    def keeping(self, share: float) -> RemovableHandle:
        def some(patches: Tensor) -> Tensor:
            order = torch.rand(patches.shape[:2], device=patches.device).argsort(1)
            return patches.take_along_dim(order[:, : max(1, round(share * self.patches)), None], 1)

        return self._changing(some)

    def _changing(self, change: Callable[[Tensor], Tensor]) -> RemovableHandle:
        def hook(_: nn.Module, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
            tokens, *others = inputs  # [N, tokens, D]
            if tokens.ndim != 3 or tokens.shape[1] < self.patches:
                raise ValueError("the first block takes no list of patches")
            special, patches = tokens[:, : -self.patches], tokens[:, -self.patches :]
            return torch.cat([special, change(patches)], 1), *others

        return self.blocks[0].register_forward_pre_hook(hook)
