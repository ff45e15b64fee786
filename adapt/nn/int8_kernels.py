"""A frozen network's linear layers in eight-bit integers, on oneDNN's kernels for x86 processors.

Each token has a range of its own (Yao et al., NeurIPS 2022), and the sums are exact, so an image's features
do not depend on the others in its batch. A few channels are far larger than the rest, and part of that
difference moves into the weights (SmoothQuant: Xiao et al., ICML 2023).
"""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

MIGRATION = 0.5  # SmoothQuant's α
MOST_ERROR = 0.05  # of a layer's outputs, beside their spread. One that errs more stays in float32
LEAST_TOKENS = 16  # of an image. A layer that sees fewer costs little, and is near the answer
USUAL_ROWS = 1024  # a hint for oneDNN's layout; any number of rows works


class Int8Kernels(TorchFunctionMode):
    """Within this context, linear layers with these `weights` run in integers, with no gradient.

    The first pass within it is exact, and calibrates: each layer takes its channels' scales from that batch.
    """

    def __init__(self, weights: Iterable[Tensor], bits: int, images: int) -> None:
        """`bits` are those of a weight, and `images` is the size of the first batch."""
        super().__init__()
        self._bits, self._least_rows = bits, LEAST_TOKENS * images
        self._waiting, self._layers = {id(weight) for weight in weights}, dict[int, _Int8Linear]()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is F.linear:
            return self._linear(*args, **kwargs or {})
        if func is F.gelu:  # the tanh form takes five times as long, and differs by far less than rounding
            return F.gelu(args[0])
        return func(*args, **kwargs or {})

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if layer := self._layers.get(id(weight)):
            return layer(input, bias)
        if id(weight) in self._waiting and len(rows := input.flatten(0, -2)) >= self._least_rows:
            layer, exact = _Int8Linear(weight, rows, self._bits), F.linear(rows, weight)
            errors = (layer(rows, None) - exact).norm(dim=1) / (exact - exact.median(0).values).norm(dim=1)
            if errors.nanmedian() <= MOST_ERROR:
                self._layers[id(weight)] = layer
            self._waiting.discard(id(weight))
            return (exact if bias is None else exact + bias).view(*input.shape[:-1], -1)
        self._waiting.discard(id(weight))
        return F.linear(input, weight, bias)


class _Int8Linear:
    def __init__(self, weight: Tensor, usual: Tensor, bits: int) -> None:
        """`weight` is [outputs, D], and `usual` some inputs [rows, D]."""
        mean = usual.mean(0)
        spread = _floored((usual - mean).square().mean(0).sqrt())
        factors = spread**MIGRATION / _floored(weight.square().mean(0).sqrt()) ** (1 - MIGRATION)
        # The mean passes through the exact weights, so their rounding moves no image in the same direction.
        self.gain, self.offset, self.of_mean = 1 / factors, -mean / factors, weight @ mean
        weight = weight * factors
        self.steps = weight.abs().amax(1).clamp_min(1e-12) / (2 ** (bits - 1) - 1)
        whole = weight.div_(self.steps[:, None]).round_()
        self.sums, self.zeros = whole.sum(1) * self.steps, torch.zeros(len(whole), dtype=torch.int64)
        self.packed = torch.ops.onednn.qlinear_prepack(whole.to(torch.int8), [USUAL_ROWS, whole.shape[1]])

    def __call__(self, input: Tensor, bias: Tensor | None) -> Tensor:
        rows = torch.addcmul(self.offset, input.flatten(0, -2), self.gain)
        low = rows.amin(1, keepdim=True)
        step = (rows.amax(1, keepdim=True) - low).div_(255).clamp_min_(1e-12)
        signed = torch.addcmul(-128 - low / step, rows, 1 / step, out=rows).round_().to(torch.int8)
        # Only unsigned inputs have a quick kernel, and only signed ones a quick conversion from floats.
        unsigned = signed.view(torch.uint8).bitwise_xor_(128)
        products = torch.ops.onednn.qlinear_pointwise(
            unsigned, 1.0, 0, self.packed, self.steps, self.zeros, None, 1.0, 0, torch.float32, "none", [], ""
        )
        constant = self.of_mean if bias is None else self.of_mean + bias
        output = torch.addcmul(constant, products, step, out=products).addcmul_(low, self.sums)
        return output.view(*input.shape[:-1], -1)


@cache
def weight_bits() -> int | None:
    """None where there are no such kernels. Without VNNI, eight bits would overflow the sums of pairs."""
    can = torch.cpu.get_capabilities()
    if not can.get("avx2"):
        return None
    for bits in (8, 7) if can.get("avx512_vnni") or can.get("avx_vnni") else (7,):
        inputs, weight = torch.ones(2, 64), torch.ones(16, 64)
        inputs[:, 0] = 0
        try:
            layer = _Int8Linear(weight, torch.zeros(2, 64), bits)
            if torch.allclose(layer(inputs, None), F.linear(inputs, weight), rtol=1e-3):
                return bits
        except (AttributeError, RuntimeError):  # these operators are private, and some builds lack them
            break
    return None


def _floored(sizes: Tensor) -> Tensor:
    """Only the outliers count. A channel that a few images leave quiet may be loud in others."""
    return sizes.clamp_min(max(sizes.square().mean().sqrt().item(), 1e-8))
