"""oneDNN's kernels: quicker ones for weights that never change, and a mend for its convolutions."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

USUAL_ROWS = 1024  # a hint for oneDNN's layout; any number of rows works


class CpuKernels(TorchFunctionMode):
    """Within this context, linear layers with these `weights` use oneDNN in both directions.

    On AMD processors that is up to twice as fast as the default. Keep the object, since it packs each weight
    once. Other devices and autocast keep their own linear kernels.
    """

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__()
        self._packed = {id(weight): _Packed(weight) for weight in weights if weight.ndim == 2}

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        own: dict[object, Callable[..., Any]] = {
            F.linear: self._linear,
            F.scaled_dot_product_attention: _attention,
        }
        return own.get(func, func)(*args, **kwargs or {})

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        in_float32 = input.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if input.is_cpu and in_float32 and id(weight) in self._packed and _has_onednn():
            return _FrozenLinear.apply(input, self._packed[id(weight)], bias)
        return F.linear(input, weight, bias)


class _Packed:
    """A weight in oneDNN's layout, for each direction that is used."""

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight

    @cached_property
    def forward(self) -> Tensor:
        return pack(self.weight)

    @cached_property
    def backward(self) -> Tensor:
        return pack(self.weight.T)


class _FrozenLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: _Packed, bias: Tensor | None) -> Tensor:
        ctx.weight = weight
        return multiply(x, weight.forward, bias)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, None, None]:
        return multiply(dy, ctx.weight.backward, None), None, None


def pack(weight: Tensor) -> Tensor:
    return torch.ops.mkldnn._reorder_linear_weight(weight.detach().contiguous(), USUAL_ROWS)


def multiply(x: Tensor, packed: Tensor, bias: Tensor | None) -> Tensor:
    # The result may be a view, and autograd would then forbid an in-place activation after it.
    return torch.ops.mkldnn._linear_pointwise(x.contiguous(), packed, bias, "none", [], "").detach()


@cache
def _has_onednn() -> bool:
    """These operators are private, and some builds lack them."""
    try:
        multiply(torch.ones(2, 2), pack(torch.ones(2, 2)), None)
    except (AttributeError, RuntimeError):
        return False
    return True


def _attention(query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any) -> Tensor:
    """In bfloat16 the backward pass of the CPU's fused kernel takes a third of a step."""
    slow = query.is_cpu and query.dtype == torch.bfloat16 and torch.is_grad_enabled()
    extras = [*args, *(each for name, each in options.items() if name != "scale")]
    if not slow or any(isinstance(each, Tensor) or each for each in extras):
        return F.scaled_dot_product_attention(query, key, value, *args, **options)
    scale = options.get("scale") or 1 / math.sqrt(query.shape[-1])
    return (query * scale @ key.mT).softmax(-1) @ value


class IdleTaps:
    """On a tiny map, some taps meet only padding. oneDNN may leave garbage as their gradient."""

    def __init__(self, network: nn.Module) -> None:
        self._unseen = [
            each for each in network.modules() if isinstance(each, nn.Conv2d) and each.weight.is_cpu
        ]
        self._idle: dict[nn.Conv2d, Tensor] = {}

    @contextmanager
    def cleared(self) -> Iterator[None]:
        """Around a forward and a backward pass. The first finds the taps."""
        with ExitStack() as hooks:
            while self._unseen:
                hooks.enter_context(self._unseen.pop().register_forward_pre_hook(self._find))
            yield
        for layer, idle in self._idle.items():
            if layer.weight.grad is not None:
                layer.weight.grad.masked_fill_(idle, 0)

    def _find(self, layer: nn.Conv2d, inputs: tuple[Tensor, ...]) -> None:
        if not isinstance(layer.padding, str) and any(layer.padding):
            ones = torch.ones(1, 1, *inputs[0].shape[2:])
            met = F.unfold(ones, layer.kernel_size, layer.dilation, layer.padding, layer.stride).sum(2)
            if not met.all():
                self._idle[layer] = met.view(layer.kernel_size) == 0
