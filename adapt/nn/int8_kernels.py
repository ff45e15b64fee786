"""A frozen network's linear layers in eight-bit integers, on oneDNN's kernels for x86 processors.

A few channels are far larger than the rest, so inputs and weights are first rotated by Hadamard matrices,
which spread them out (QuaRot: Ashkboos et al., NeurIPS 2024). Each token then has a scale of its own (Yao et
al., NeurIPS 2022). So nothing is calibrated, and an image's features depend on no other image.
"""

import threading
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from scipy.linalg import hadamard
from torch import Tensor
from torch.overrides import TorchFunctionMode

from adapt.nn.cpu_kernels import multiply, pack

BLOCK = 32  # channels that are rotated together
LEAST_TOKENS = 16  # of an image. A layer that sees fewer costs little, and is near the answer
LARGEST, ZERO_POINT = 127, 128
# A float32 this large has no fraction, so adding it rounds, and leaves the result in the lowest byte.
ROUNDER = 2.0**23
POINTWISE = [1, 1], [0, 0], [1, 1], 1  # a convolution's stride, padding, dilation and groups


class Int8Kernels(TorchFunctionMode):
    """Within this context, linear layers with these `weights` run in integers, with no gradient.

    Keep the object, since it converts each weight once. Threads may share it.
    """

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__()
        self._suited = {id(each) for each in weights if each.ndim == 2 and each.shape[1] % BLOCK == 0}
        self._layers = dict[int, _Int8Linear]()
        self._latest = threading.local()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is F.linear:
            return self._linear(*args, **kwargs or {})
        if func is F.gelu:  # the tanh form takes five times as long, and differs by far less than rounding
            return F.gelu(args[0])
        if func is F.multi_head_attention_forward and args[1] is args[2]:
            keys = args[1].contiguous()  # or each token is projected by itself, at half the speed
            args = args[0], keys, keys, *args[3:]
        return func(*args, **kwargs or {})

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if id(weight) not in self._suited or input.shape[1:-1].numel() < LEAST_TOKENS:
            return F.linear(input, weight, bias)
        if id(weight) not in self._layers:
            self._layers[id(weight)] = _Int8Linear(_rotated(weight))
        return self._layers[id(weight)](self._tokens(input), bias).view(*input.shape[:-1], -1)

    def _tokens(self, input: Tensor) -> "_Tokens":
        """Queries, keys and values have one input, which is rounded once."""
        latest = self._latest
        if getattr(latest, "input", None) is not input or latest.version != input._version:
            latest.input, latest.version = input, input._version
            latest.tokens = _Tokens.rounding(_rotated(input.flatten(0, -2)))
        return latest.tokens


class _Tokens(NamedTuple):
    whole: Tensor  # uint8 [rows, D]
    steps: Tensor  # [rows, 1]

    @classmethod
    def rounding(cls, rows: Tensor) -> "_Tokens":
        """It overwrites `rows`."""
        steps = _steps(rows)
        return cls(rows.div_(steps).add_(ROUNDER + ZERO_POINT).view(torch.int32).to(torch.uint8), steps)


class _Int8Linear:
    """As a 1 x 1 convolution, since without VNNI oneDNN's own linear layer packs its weights on each call."""

    def __init__(self, weight: Tensor) -> None:
        """`weight` is [outputs, D]."""
        # Without VNNI, two neighbouring products are added in 16 bits, so their weights' sum must fit too.
        steps = _steps(weight).maximum(_steps(weight[:, ::2] + weight[:, 1::2]))
        whole = (weight / steps).round_()
        self._steps, self._zeros = steps.flatten(), torch.zeros(len(whole), dtype=torch.int64)
        self._shift = -ZERO_POINT * whole.sum(1) * self._steps
        self._packed = torch.ops.onednn.qconv_prepack(
            whole.to(torch.int8)[..., None, None], self._steps, 1.0, 0, *POINTWISE, None
        )

    def __call__(self, tokens: _Tokens, bias: Tensor | None) -> Tensor:
        image = tokens.whole[None, None].permute(0, 3, 1, 2)
        weight = self._packed, self._steps, self._zeros, self._shift
        products = torch.ops.onednn.qconv_pointwise(
            image, 1.0, 0, *weight, *POINTWISE, 1.0, 0, torch.float32, "none", [], ""
        )[0, :, 0].T
        if bias is None:
            return products.mul_(tokens.steps)
        return torch.addcmul(bias, products, tokens.steps, out=products)


@cache
def has_int8_kernels() -> bool:
    """These operators are private, and some builds lack them. The trial has the largest sums there can be."""
    if not torch.cpu.get_capabilities().get("avx2"):
        return False
    rows, weight = torch.ones(2, BLOCK), torch.ones(16, BLOCK)
    weight[1:, 1::2], weight[2:, ::4] = 0, -1
    try:
        found = _Int8Linear(weight)(_Tokens.rounding(rows.clone()), None)
        _rotated(rows)
    except (AttributeError, RuntimeError):
        return False
    return torch.allclose(found, F.linear(rows, weight), rtol=0.02, atol=0.01)


def _steps(rows: Tensor) -> Tensor:
    """For each row, the value of 1 among its integers. Two passes are quicker than abs() or aminmax()."""
    return rows.amax(1, keepdim=True).maximum(-rows.amin(1, keepdim=True)).div_(LARGEST).clamp_min_(1e-12)


def _rotated(rows: Tensor) -> Tensor:
    """The rotation is orthogonal, so products of rotated rows are those of the rows."""
    return multiply(rows.reshape(-1, BLOCK), _rotation(), None).view(rows.shape)


@cache
def _rotation() -> Tensor:
    return pack(torch.tensor(hadamard(BLOCK) / BLOCK**0.5, dtype=torch.float32))
