"""Equations 2 to 5 written directly, under autograd: what the layer is tested and timed against."""

import torch
from torch import Tensor

from adapt.nn.whitening import DomainWhitening


def whiten_by_the_equations(layer: DomainWhitening, x: Tensor) -> Tensor:
    unit, size = len(x) // sum(layer.shares), layer.group_size
    identity = torch.eye(size, device=x.device)
    whitened = []
    for batch in x.split([unit * share for share in layer.shares if share]):
        groups = batch.float().transpose(0, 1).reshape(-1, size, batch[:, 0].numel())  # [groups, g, samples]
        centred = groups - groups.mean(2, keepdim=True)
        covariance = centred @ centred.mT / centred.shape[2]
        covariance = covariance * (1 - layer.shrinkage * (1 - identity)) + layer.eps * identity
        whitening = torch.linalg.inv(torch.linalg.cholesky(covariance))
        whitened.append(
            (layer.colouring @ whitening @ centred).view(batch.transpose(0, 1).shape).transpose(0, 1)
        )
    return (torch.cat(whitened) * layer.weight[:, None, None] + layer.bias[:, None, None]).to(x.dtype)
