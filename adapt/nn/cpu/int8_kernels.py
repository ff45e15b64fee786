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

from adapt.nn.cpu.kernels import multiply, pack

BLOCK = 32  # channels that are rotated together
LEAST_TOKENS = 16  # of an image. A layer that sees fewer costs little, and is near the answer
LARGEST_WEIGHT = 127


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
            self._layers[id(weight)] = _Int8Linear(_rotated(weight), input.shape[:-1].numel())
        return self._layers[id(weight)](self._tokens(input), bias).view(*input.shape[:-1], -1)

    def _tokens(self, input: Tensor) -> "_Tokens":
        """Queries, keys and values have one input, which is rounded once."""
        latest = self._latest
        if getattr(latest, "input", None) is not input or latest.version != input._version:
            latest.input, latest.version = input, input._version
            latest.tokens = _Tokens.rounding(_rotated(input.flatten(0, -2)))
        return latest.tokens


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
