"""oneDNN's kernels: quicker ones for weights that never change, and a mend for its convolutions.

Some run in eight-bit integers, on x86 processors.
A few channels are far larger than the rest, so inputs and weights are first rotated by Hadamard matrices,
which spread them out (QuaRot: Ashkboos et al., NeurIPS 2024). Each token then has a scale of its own (Yao et
al., NeurIPS 2022). So nothing is calibrated, and an image's features depend on no other image.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from scipy.linalg import hadamard
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

USUAL_ROWS = 1024  # a hint for oneDNN's layout; any number of rows works
BLOCK = 32  # channels that are rotated together
LEAST_TOKENS = 16  # of an image. A layer that sees fewer costs little, and is near the answer
LARGEST_WEIGHT = 127


class Replacing(TorchFunctionMode):
    """Within this context, each of some functions of PyTorch gives way to another, which may call it."""

    def __init__(self, others: dict[object, Callable[..., Any]]) -> None:
        super().__init__()
        self._others = others

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self._others.get(func, func)(*args, **kwargs or {})


def cpu_kernels(weights: Iterable[Tensor]) -> Replacing:
    """Within this context, linear layers with these `weights` use oneDNN in both directions.

    On AMD processors that is up to twice as fast as the default. Keep the object, since it packs each weight
    once. Autocast keeps its own kernels, but would convert each weight anew at every call.
    """
    frozen = {id(weight): weight for weight in weights if weight.ndim == 2}
    packed = cache(lambda key, backward: pack(frozen[key].T if backward else frozen[key]))
    converted = cache(lambda key, dtype: frozen[key].to(dtype))

    def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if not input.is_cpu or id(weight) not in frozen:
            return F.linear(input, weight, bias)
        if torch.is_autocast_enabled("cpu"):
            return F.linear(input, converted(id(weight), torch.get_autocast_dtype("cpu")), bias)
        if input.dtype == torch.float32 and _has_onednn():
            return _FrozenLinear.apply(input, partial(packed, id(weight)), bias)
        return F.linear(input, weight, bias)

    return Replacing({F.linear: linear, F.scaled_dot_product_attention: _attention})


class _FrozenLinear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, packed: Callable[..., Tensor], bias: Tensor | None) -> Tensor:
        ctx.packed = packed
        return multiply(x, packed(backward=False), bias)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, None, None]:
        return multiply(dy, ctx.packed(backward=True), None), None, None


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
    """In bfloat16 the CPU's fused kernel is slow, and its backward pass takes a third of a step."""
    slow = query.is_cpu and query.dtype == torch.bfloat16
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


def int8_kernels(weights: Iterable[Tensor]) -> Replacing:
    """Within this context, linear layers with these `weights` run in integers, with no gradient.

    Keep the object, since it converts each weight once. Threads may share it.
    """
    suited = {id(each) for each in weights if each.ndim == 2 and each.shape[1] % BLOCK == 0}
    layers, latest = dict[int, _Int8Linear](), threading.local()

    def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if id(weight) not in suited or input.shape[1:-1].numel() < LEAST_TOKENS:
            return F.linear(input, weight, bias)
        if id(weight) not in layers:
            layers[id(weight)] = _Int8Linear(_rotated(weight), input.shape[:-1].numel())
        # Queries, keys and values have one input, which is rounded once.
        if getattr(latest, "input", None) is not input or latest.version != input._version:
            latest.input, latest.version = input, input._version
            latest.tokens = _Tokens.rounding(_rotated(input.flatten(0, -2)))
        return layers[id(weight)](latest.tokens, bias).view(*input.shape[:-1], -1)

    def attend(query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any) -> Any:
        if key is value:
            key = value = key.contiguous()  # or each token is projected by itself, at half the speed
        return F.multi_head_attention_forward(query, key, value, *args, **options)

    # GELU's tanh form takes five times as long, and differs by far less than rounding.
    return Replacing(
        {F.linear: linear, F.gelu: lambda x, **_: F.gelu(x), F.multi_head_attention_forward: attend}
    )


class _Tokens(NamedTuple):
    """Each row is `lowest + steps * whole`."""

    whole: Tensor  # uint8 [rows, D]
    steps: Tensor  # [rows, 1]
    lowest: Tensor  # [rows, 1]

    @classmethod
    def rounding(cls, rows: Tensor) -> "_Tokens":
        """The kernel for embedding tables does it in one pass, and appends two floats to each row."""
        whole, tail = torch.ops.quantized.embedding_bag_byte_prepack(rows).split([rows.shape[1], 8], dim=1)
        return cls(whole.contiguous(), *tail.contiguous().view(torch.float32).split(1, dim=1))


class _Int8Linear:
    def __init__(self, weight: Tensor, rows: int) -> None:
        """`weight` is [outputs, D]. It is laid out for inputs of so many `rows`."""
        # Without VNNI, two neighbouring products are added in 16 bits, so their weights' sum must fit too.
        largest = torch.cat([weight, weight[:, ::2] + weight[:, 1::2]], dim=1).abs().amax(1)
        self._steps = (largest / LARGEST_WEIGHT).clamp_min(1e-12)
        whole = (weight / self._steps[:, None]).round_()
        self._sums, self._zeros = whole.sum(1) * self._steps, torch.zeros(len(whole), dtype=torch.int64)
        self._packed = torch.ops.onednn.qlinear_prepack(whole.to(torch.int8), [rows, whole.shape[1]])

    def __call__(self, tokens: _Tokens, bias: Tensor | None) -> Tensor:
        weight = self._packed, self._steps, self._zeros
        products = torch.ops.onednn.qlinear_pointwise(
            tokens.whole, 1.0, 0, *weight, None, 1.0, 0, torch.float32, "none", [], ""
        )
        torch.addcmul(torch.zeros(()) if bias is None else bias, products, tokens.steps, out=products)
        return products.addcmul_(tokens.lowest, self._sums)


@cache
def has_int8_kernels() -> bool:
    """These operators are private, and some builds lack them. The trial has the largest sums there can be."""
    if not torch.cpu.get_capabilities().get("avx2"):
        return False
    rows, weight = torch.ones(2, BLOCK), torch.ones(16, BLOCK)
    rows[:, -1], weight[1:, 1::2], weight[2:, ::4] = 0, 0, -1
    try:
        found = _Int8Linear(weight, len(rows))(_Tokens.rounding(rows), None)
        _rotated(rows)
    except (AttributeError, RuntimeError):
        return False
    return torch.allclose(found, F.linear(rows, weight), rtol=0.02, atol=0.01)


def _rotated(rows: Tensor) -> Tensor:
    """The rotation is orthogonal, so products of rotated rows are those of the rows."""
    return multiply(rows.reshape(-1, BLOCK), _rotation(), None).view(rows.shape)


@cache
def _rotation() -> Tensor:
    return pack(torch.tensor(hadamard(BLOCK) / BLOCK**0.5, dtype=torch.float32))
