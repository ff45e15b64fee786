"""Turn a network with BatchNorm into one with statistics per domain, and keep what it has learnt."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from adapt.nn.whitening import DomainWhitening, whitening_layers


def convert(
    network: nn.Module,
    source_images: Tensor | None,
    *,
    group_size: int = 4,
    whitened_layers: int | None = None,
    domains: int = 2,
) -> nn.Module:
    """Replace every BatchNorm of `network`, in place, by a `DomainWhitening`, and return the network.

    The first `whitened_layers` (by default a quarter) whiten groups of `group_size` channels, or of the
    largest smaller size that divides them. The others standardise each domain.

    Later layers of a pretrained network expect correlated channels. So each group is coloured with the
    correlations that it has on `source_images`, a batch as the network takes it: the source then passes as
    through BatchNorm, and the target is aligned to it. Pass None for the paper's plain whitening.
    """
    norms = batch_norms(network)
    if not norms:
        raise ValueError("the network has no BatchNorm to convert; put a DomainWhitening on its features")
    if whitened_layers is None:
        whitened_layers = math.ceil(len(norms) / 4)
    for position, (name, norm) in enumerate(norms):
        largest = group_size if position < whitened_layers else 1
        size = max(size for size in range(1, largest + 1) if norm.num_features % size == 0)
        network.set_submodule(name, _replacement(norm, size, domains))
    if source_images is not None:
        colour_like(network, source_images)
    return network


def batch_norms(network: nn.Module) -> list[tuple[str, _BatchNorm]]:
    return [(name, module) for name, module in network.named_modules() if isinstance(module, _BatchNorm)]


@torch.no_grad()
def anchor(network: nn.Module, images: Tensor) -> None:
    """Refit each γ and β, so that `images` give under their own statistics what the pretrained ones gave.

    In a narrow domain many channels are nearly silent, and its own statistics would blow them up into noise.
    Call this on a newly converted network, before anything replaces the pretrained statistics.
    """
    with evaluating(network), ExitStack() as hooks:
        for layer in whitening_layers(network):
            hooks.enter_context(layer.register_forward_hook(lambda layer, x, _: layer.anchor(*x)))
        network(images)


@torch.no_grad()
def colour_like(network: nn.Module, images: Tensor) -> None:
    """Fix each layer's colouring, and start every domain from the statistics of these images."""
    with measuring(network, momentum=1.0), ExitStack() as hooks:
        for layer in whitening_layers(network):
            hooks.enter_context(layer.register_forward_pre_hook(lambda layer, x: layer.colour_like(*x)))
        network(images)
    copy_statistics(network, -1, to=slice(None))


def fix_first_layers(network: nn.Module, share: float) -> None:
    """Stop training the first `share` of the whitening layers and all before them. Statistics adapt."""
    left = math.ceil(share * len(whitening_layers(network)))
    for module in network.modules():
        if not left:
            return
        for parameter in module.parameters(recurse=False):
            parameter.requires_grad_(False)
        left -= isinstance(module, DomainWhitening)


def copy_statistics(network: nn.Module, domain: int, to: slice) -> None:
    for layer in whitening_layers(network):
        for statistics in (layer.running_mean, layer.running_covariance):
            statistics[to] = statistics[domain].clone()


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in network.modules()}
    network.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


@contextmanager
def measuring(network: nn.Module, momentum: float) -> Iterator[None]:
    """Let the whitening layers alone learn from what passes: dropout and the like stay off."""
    momenta = {layer: layer.momentum for layer in whitening_layers(network)}
    with evaluating(network):
        for layer in momenta:
            layer.training, layer.momentum = True, momentum
        try:
            yield
        finally:
            for layer, old in momenta.items():
                layer.momentum = old


@torch.no_grad()
def _replacement(norm: _BatchNorm, group_size: int, domains: int) -> nn.Module:
    layer = DomainWhitening(norm.num_features, group_size, domains, eps=norm.eps)
    if tensors := norm.state_dict():
        like = next(iter(tensors.values()))
        layer.to(like.device, torch.promote_types(like.dtype, torch.float32))
    if norm.affine:
        layer.weight, layer.bias = norm.weight, norm.bias
    if norm.running_mean is not None and norm.running_var is not None:
        layer.running_mean.copy_(norm.running_mean)
        layer.running_covariance.copy_(torch.diag_embed(norm.running_var.view(-1, group_size)))
    # timm's BatchNormAct2d carries its dropout and activation as children.
    after = list(norm.children())
    return (nn.Sequential(layer, *after) if after else layer).train(norm.training)
