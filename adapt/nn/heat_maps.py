"""Heat maps of what in a picture speaks for a class, from the forward pass alone.

A network pools its positions into one vector, and the rest of it is nearly linear. `fit_heat_map` measures
that rest once, as each logit's mean gradient on a few images. A position's heat is then its part of the
logit. After average pooling this is the class activation map (Zhou et al., CVPR 2016). Where a class token or
a probe pools by attention, it is read from the position's value vector, weighted by its attention.

A model here takes pixels, uint8 [N, H, W, C], and returns a tuple that starts with the probabilities.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

MOST_IMAGES, MOST_GRADIENTS = 16, 512  # to fit on. An image costs one gradient for each class
MOST_SPECIAL_TOKENS = 8  # class tokens and registers, which come before the patches
BATCH = 8

Grid = tuple[int, int]


class Attention(NamedTuple):
    query: Tensor  # [N, heads, queries, D]
    key: Tensor  # [N, heads, tokens, D]
    value: Tensor
    mask: Tensor | None
    scale: float
    output: Tensor  # as the query


class Trace(TorchFunctionMode):
    """Runs the model. It keeps the outputs, the last attention, and each named module's last map or tokens.

    With `gradients`, the outputs can be differentiated with respect to those.
    """

    def __init__(
        self, model: nn.Module, pixels: Tensor, names: Iterable[str], gradients: bool = False
    ) -> None:
        super().__init__()
        self.maps: dict[str, Tensor] = {}  # in the order in which they were made
        self.attention: Attention | None = None
        self._sigmoid: tuple[Tensor, Tensor] | None = None  # the last one's input and output
        self._gradients = gradients
        with ExitStack() as hooks, self:
            for name in names:
                hooks.enter_context(
                    model.get_submodule(name).register_forward_hook(partial(self._keep, name))
                )
            self.outputs: tuple[Tensor, ...] = model(pixels)

    def logits(self) -> Tensor:
        """Those of a softmax less their mean, since what raises them all speaks for no class."""
        if self._sigmoid and self._sigmoid[1] is self.outputs[0]:
            return self._sigmoid[0]  # a probability that rounds to 1 would have no gradient
        logits = self.outputs[0].clamp(min=1e-30).log()
        return logits - logits.mean(1, keepdim=True)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is F.multi_head_attention_forward:
            with self:  # to see its attention, which is one call only if nobody asks for the weights
                return _undispatched(func)(*args, **kwargs | {"need_weights": False})
        output = func(*args, **kwargs)
        if func in (torch.sigmoid, Tensor.sigmoid):
            self._sigmoid = args[0], output
        if func is F.scaled_dot_product_attention:
            given = dict(zip(("query", "key", "value", "attn_mask"), args, strict=False)) | kwargs
            query, key, value, output = given["query"], given["key"], given["value"], self._watched(output)
            scale = given.get("scale") or query.shape[-1] ** -0.5
            self.attention = Attention(query, key, value, given.get("attn_mask"), scale, output)
        return output

    def _keep(self, name: str, module: nn.Module, inputs: Any, output: Any) -> Any:
        if isinstance(output, Tensor) and output.ndim in (3, 4) and output.is_floating_point():
            self.maps.pop(name, None)
            self.maps[name] = output = self._watched(output)
        return output

    def _watched(self, values: Tensor) -> Tensor:
        # The copy allows an activation in place.
        return (
            values.detach().requires_grad_().clone()
            if self._gradients and not values.requires_grad
            else values
        )


def _undispatched(function: Any) -> Callable[..., Any]:
    """A function of torch.nn.functional that runs its own body under a mode, which then sees its calls."""
    names = function.__globals__ | {"has_torch_function": lambda _: False}
    return FunctionType(function.__code__, names, argdefs=function.__defaults__)


class HeatMap(nn.Module):
    """A trace and one class for each image, to [N, h, w].

    As it is, for a network that flattens its last map, so that each position has weights of its own.
    """

    weight: Tensor  # [classes, ...]
    bias: Tensor  # [classes, 1, 1]

    def __init__(self, grid: Grid, modules: list[str]) -> None:
        super().__init__()
        self.grid, self.traced = grid, modules

    def forward(self, trace: Trace, classes: Tensor) -> Tensor:
        return (self.site(trace) * self.weight[classes]).sum(1) + self.bias[classes] / math.prod(self.grid)

    def of_every_class(self, trace: Trace) -> Tensor:
        """[N, classes, h, w]."""
        return self.heat_of_tokens(trace)[:, :, -math.prod(self.grid) :].reshape(
            -1, len(self.bias), *self.grid
        )

    def heat_of_tokens(self, trace: Trace) -> Tensor:
        """[N, classes, tokens]."""
        heat = self.site(trace).flatten(2).permute(2, 0, 1) @ self.weight.flatten(2).permute(2, 1, 0)
        return heat.permute(1, 2, 0) + self.bias[:, 0] / math.prod(self.grid)

    def fit(self, model: nn.Module, pixels: Tensor) -> Self:
        gradients, sites, logits = [], [], []
        for batch in pixels.split(BATCH):
            trace = Trace(model, batch, self.traced, gradients=True)
            site, own = self.site(trace), trace.logits()
            each = [self.summed(torch.autograd.grad(one, site, retain_graph=True)[0]) for one in own.sum(0)]
            gradients.append(torch.stack(each))
            sites.append(self.pooled(site.detach()))
            logits.append(own.detach())
        weight = torch.stack(gradients).sum(0) / len(pixels)
        bias = torch.cat(logits).mean(0) - (weight * torch.cat(sites).mean(0)).flatten(1).sum(1)
        self.register_buffer("weight", weight.contiguous())
        self.register_buffer("bias", bias.view(-1, 1, 1))
        return self

    def site(self, trace: Trace) -> Tensor:
        """The values on which the logits are taken to depend linearly."""
        return trace.maps[self.traced[0]]

    def pooled(self, site: Tensor) -> Tensor:
        """What of it the weights multiply, for each image."""
        return site

    def summed(self, gradient: Tensor) -> Tensor:
        """A gradient of the site, as one of `pooled`, and summed over the images."""
        return self.pooled(gradient).sum(0)

    def on_grid(self, heat: Tensor) -> Tensor:
        """From [N, 1, tokens], of which the last are the patches."""
        return heat[:, :, -math.prod(self.grid) :].reshape(-1, *self.grid)


class AttentionMap(HeatMap):
    """For a network whose first query, in its last attention, gathers the picture."""

    def forward(self, trace: Trace, classes: Tensor) -> Tensor:
        attention, value = self.gathered(trace)
        evidence = (value @ self.weight[classes]).squeeze(3) + self.bias[classes] / value.shape[1]
        return self.on_grid((attention * evidence).sum(1, keepdim=True))

    def heat_of_tokens(self, trace: Trace) -> Tensor:
        attention, value = self.gathered(trace)
        evidence = value @ self.weight[..., 0].permute(1, 2, 0) + self.bias.flatten() / value.shape[1]
        return (attention.unsqueeze(3) * evidence).sum(1).mT

    def gathered(self, trace: Trace) -> tuple[Tensor, Tensor]:
        """The first query's attention [N, heads, tokens], and the values."""
        assert trace.attention is not None
        query, key, value, mask, scale, _ = trace.attention
        scores = key @ (query[:, :, :1] * scale).mT  # [N, heads, tokens, 1]
        if mask is not None and mask.is_floating_point():  # a bias for the positions
            scores = scores + mask[..., :1, :].mT
        return scores.squeeze(3).softmax(2), value

    def site(self, trace: Trace) -> Tensor:
        assert trace.attention is not None
        return trace.attention.output

    def pooled(self, site: Tensor) -> Tensor:
        return site[:, :, :1].mT  # [N, heads, D, 1]


class ActivationMap(HeatMap):
    """For a network that averages its last map or tokens."""

    def __init__(self, grid: Grid, module: str, channels_first: bool) -> None:
        super().__init__(grid, [module])
        self.channels_first = channels_first

    def forward(self, trace: Trace, classes: Tensor) -> Tensor:
        positions = self.positions(self.site(trace))
        return self.on_grid((self.weight[classes] @ positions + self.bias[classes]) / positions.shape[2])

    def heat_of_tokens(self, trace: Trace) -> Tensor:
        positions = self.positions(self.site(trace))
        return (positions.mT @ self.weight[:, 0].T + self.bias.flatten()).mT / positions.shape[2]

    def positions(self, site: Tensor) -> Tensor:
        """[N, D, positions]."""
        return site.flatten(2) if self.channels_first else site.flatten(1, -2).mT

    def pooled(self, site: Tensor) -> Tensor:
        return self.positions(site).mean(2)[:, None]

    def summed(self, gradient: Tensor) -> Tensor:
        return self.positions(gradient).sum((0, 2))[None]


@torch.enable_grad()
def fit_heat_map(model: nn.Module, sample: Tensor) -> HeatMap | None:
    """From some of the target's pixels. None if the network has no positions that can be told."""
    trace = Trace(model, sample[:1], dict(model.named_modules()), gradients=True)
    count = min(MOST_IMAGES, max(1, MOST_GRADIENTS // trace.outputs[0].shape[1]))
    heat_map = _choose(model, trace, (sample.shape[1], sample.shape[2]))
    return heat_map and heat_map.fit(model, sample[:count])


def heat_maps(model: nn.Module, pixels: Tensor, sample: Tensor, classes: Tensor) -> Tensor | None:
    """[N, h, w], as an export gives them: for each image's own one of `classes`."""
    if (heat_map := fit_heat_map(model, sample)) is None:
        return None
    maps = []
    with torch.no_grad():
        for rows in torch.arange(len(pixels)).split(BATCH):
            trace = Trace(model, pixels[rows], heat_map.traced)
            maps.append(heat_map(trace, classes[rows]))
    return torch.cat(maps)


def _choose(model: nn.Module, trace: Trace, picture: Grid) -> HeatMap | None:
    """By a trace of every module, on one image."""
    logit = trace.logits().max()

    def reaches(values: Tensor) -> Tensor:
        return torch.autograd.grad(logit, values, retain_graph=True, materialize_grads=True)[0] != 0

    convolved = [own for name, own in trace.maps.items() if isinstance(model.get_submodule(name), nn.Conv2d)]
    sizes = [picture, *((own.shape[2], own.shape[3]) for own in convolved)]
    if (last := trace.attention) and last.output.ndim == 4 and len(last.output) == 1:
        queries, tokens = reaches(last.output).any((0, 1, 3)), last.key.shape[2]
        gathers = queries[0] and (len(queries) == 1 or not queries[-1])
        if gathers and (grid := _grid_of(tokens, sizes)):
            return AttentionMap(grid, [])
    widths = {module.in_features for module in model.modules() if isinstance(module, nn.Linear)}
    for name, values in reversed(trace.maps.items()):
        if len(values) > 1 or 1 in (values.shape[1], values.shape[-1]) or not reaches(values).any():
            continue
        if values.ndim == 3:
            if grid := _grid_of(values.shape[1], sizes):
                return ActivationMap(grid, name, channels_first=False)
        elif _is_shaped_like(grid := (values.shape[2], values.shape[3]), picture):
            dense = values.numel() in widths and not _is_averaged(logit, values)
            return HeatMap(grid, [name]) if dense else ActivationMap(grid, name, channels_first=True)
        elif _is_shaped_like(grid := (values.shape[1], values.shape[2]), picture):
            return ActivationMap(grid, name, channels_first=False)
    return None


def _is_averaged(logit: Tensor, values: Tensor) -> bool:
    gradient = torch.autograd.grad(logit, values, retain_graph=True)[0]
    return torch.allclose(gradient, gradient[..., :1, :1])


def _grid_of(tokens: int, sizes: list[Grid]) -> Grid | None:
    """Patches are cut by a convolution, and may then be merged in twos."""
    grids = [(-(-height // 2**n), -(-width // 2**n)) for height, width in sizes for n in range(6)]
    fitting = [grid for grid in grids if 0 <= tokens - math.prod(grid) <= MOST_SPECIAL_TOKENS]
    return max((grid for grid in fitting if math.prod(grid) > 1), key=math.prod, default=None)


def _is_shaped_like(grid: Grid, picture: Grid) -> bool:
    """Up to the two rows or columns that rounding and unpadded convolutions cost."""
    return abs(grid[0] * picture[1] - grid[1] * picture[0]) <= 2 * max(picture)
