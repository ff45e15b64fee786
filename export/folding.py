"""Fold each frozen whitening layer, x ↦ Ax + b, into a neighbouring convolution or linear layer."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor, nn

from adapt.nn.small import GlobalAverage
from adapt.nn.whitening import DomainWhitening
from adapt.runs.run import Predictor

# Other subclasses may change their weights on the way, as standardised convolutions do.
LINEAR_IN_THEIR_WEIGHTS = {"Conv2d", "Conv2dSame", "Linear"}


@torch.no_grad()
def fold_predictor(predictor: Predictor, pixels: Tensor) -> None:
    """Leave, in place, an ordinary network that gives the same answers. `pixels` is any valid batch."""
    model = predictor.model
    if leading := model.leading_whitening():
        _fold_into_classifier(predictor, leading)
    fold_whitening(model.network, model.encoder(pixels.permute(0, 3, 1, 2) / 255))

    last: Any = model.network.head[0]
    _set(
        last, last.weight / predictor.temperature, (last.bias + predictor.prior_bias) / predictor.temperature
    )
    # The exporter drops a division by one, and an addition of zero.
    predictor.temperature, predictor.prior_bias = torch.ones(()), torch.zeros(())
    with_standard_pooling(model)


def with_standard_pooling(model: nn.Module) -> None:
    """Training's pooling would put a transpose into the graph."""
    for name, module in list(model.named_modules()):
        if isinstance(module, GlobalAverage):
            model.set_submodule(name, nn.AdaptiveAvgPool2d(1))


@torch.no_grad()
def fold_whitening(network: nn.Module, inputs: Tensor) -> None:
    """Replace every whitening layer, frozen at the domain that it is set to, by ordinary layers."""
    producers, ranks = _trace(network.eval(), inputs)
    for name, layer in list(network.named_modules()):
        if isinstance(layer, DomainWhitening):
            blocks, bias = layer.frozen_affine(layer.shares.index(1))
            before = producers.get(layer)
            # A whitening group must lie within one group of the convolution.
            if before is not None and len(bias) // getattr(before, "groups", 1) % layer.group_size == 0:
                _fold_into(before, blocks, bias)
                network.set_submodule(name, nn.Identity())
            else:
                network.set_submodule(name, _standing_alone(blocks, bias, ranks.get(layer, 4)))


def _fold_into(layer: Any, blocks: Tensor, bias: Tensor) -> None:
    """Kernel K and bias c become AK and Ac + b."""
    kernel = blocks @ layer.weight.double().reshape(*blocks.shape[:2], -1)
    if layer.bias is not None:
        bias = bias + (blocks @ layer.bias.double().view(*blocks.shape[:2], 1)).flatten()
    _set(layer, kernel.reshape(layer.weight.shape), bias)


def _fold_into_classifier(predictor: Predictor, leading: DomainWhitening) -> None:
    """A frozen encoder's features are whitened first of all, so that layer folds into what reads them."""
    network = predictor.model.network
    neck: Any = network.body.neck
    blocks, shift = leading.frozen_affine(leading.shares.index(1))

    def composed(weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor]:
        weight = weight.double()
        return weight @ torch.block_diag(*blocks), weight @ shift + (0 if bias is None else bias)

    reader: Any = neck[1] if len(neck) > 1 else network.head[0]
    _set(reader, *composed(reader.weight, reader.bias))
    if len(neck) == 1:
        weight, bias = composed(predictor.signature_weight, predictor.signature_bias)
        predictor.signature_weight, predictor.signature_bias = weight.float(), bias.float()
        if predictor.novelty:
            whitening = _standing_alone(blocks, shift, rank=3)  # as one dense layer it would be D x D
            predictor.novelty.before = nn.Sequential(nn.Unflatten(1, (-1, 1)), whitening, nn.Flatten())
    neck[0] = nn.Identity()


def _standing_alone(blocks: Tensor, bias: Tensor, rank: int) -> nn.Module:
    channels, size = len(bias), blocks.shape[1]
    if rank == 2:
        return _set(nn.Linear(channels, channels), torch.block_diag(*blocks), bias)
    convolution = (nn.Conv1d if rank == 3 else nn.Conv2d)(channels, channels, 1, groups=channels // size)
    return _set(convolution, blocks.reshape(convolution.weight.shape), bias)


def _set(layer: nn.Module, weight: Tensor, bias: Tensor) -> nn.Module:
    # Dead channels leave denormals, which would slow the server down.
    weight, bias = (
        values.masked_fill(values.abs() < 1e-30, 0).float().contiguous() for values in (weight, bias)
    )
    layer.weight, layer.bias = nn.Parameter(weight, False), nn.Parameter(bias, False)
    return layer


def _trace(network: nn.Module, inputs: Tensor) -> tuple[dict[nn.Module, nn.Module], dict[nn.Module, int]]:
    """For each whitening layer: the linear layer whose output goes to it alone, and its input's rank."""
    made_by, read_from, ranks, calls = {}, {}, {}, Counter[nn.Module]()

    def note(module: nn.Module, arguments: tuple[Tensor, ...], output: Tensor) -> None:
        calls[module] += 1
        if isinstance(module, DomainWhitening):
            read_from[module], ranks[module] = arguments[0].grad_fn, arguments[0].ndim
        elif output.ndim == 2 or not isinstance(module, nn.Linear):
            made_by[output.grad_fn] = module

    kinds = {*LINEAR_IN_THEIR_WEIGHTS, DomainWhitening.__name__}
    hooks = [
        module.register_forward_hook(note) for module in network.modules() if type(module).__name__ in kinds
    ]
    with torch.enable_grad():
        outputs = network(inputs.detach().clone().requires_grad_())
    for hook in hooks:
        hook.remove()

    readers = _count_readers([outputs] if isinstance(outputs, Tensor) else list(outputs))
    producers = {
        layer: made_by[node]
        for layer, node in read_from.items()
        if node in made_by and readers[node] == calls[layer] == calls[made_by[node]] == 1
    }
    return producers, ranks  # type: ignore[return-value]


def _count_readers(outputs: list[Tensor]) -> Counter[Any]:
    """How many operations read each result, from the autograd graph. A shortcut is a second reader."""
    readers = Counter[Any](output.grad_fn for output in outputs if output.grad_fn)
    waiting = list(readers)
    while waiting:
        for node, _ in waiting.pop().next_functions:
            if node is not None:
                readers[node] += 1
                if readers[node] == 1:
                    waiting.append(node)
    return readers
