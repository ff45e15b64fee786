"""What a pretrained CNN saw in each image before training: a second opinion for the pseudo-labels.

A network that trains on its own guesses soon has features that confirm them. These features cannot.
"""

import copy
from collections import defaultdict

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from adapt.data.domains import Domain
from adapt.nn.classifier import Network, as_inputs
from adapt.nn.inner import keeping_maps
from adapt.nn.passes import batch_size_for
from adapt.pseudolabels.scaling import power_normalised

CLOSE_UP = 0.7  # of the side
MOST_REMEMBERED = 16_384  # images of a domain


class PretrainedFeatures:
    def __init__(self, network: Network) -> None:
        """`network` must still have its pretrained weights and statistics."""
        self._body = copy.deepcopy(network.body[:-1]).eval()
        self._remembered: dict[int, dict[int, Tensor]] = defaultdict(dict)

    @torch.no_grad()
    def of(self, domain: Domain, rows: np.ndarray) -> Tensor:
        """Features [rows, D] on the CPU: those of the last two stages, over the image and a close-up."""
        known, inputs = self._remembered[domain.number], domain.images.inputs
        if len(known) > MOST_REMEMBERED:
            known.clear()
        new, device = np.setdiff1d(rows, list(known)), next(self._body.parameters()).device
        if len(new):
            batches = inputs.batches(new, batch_size_for(inputs))
            features = torch.cat([self._look_at(as_inputs(batch.to(device))).cpu() for batch in batches])
            known.update(zip(new.tolist(), features, strict=True))
        return torch.stack([known[row] for row in rows.tolist()])

    def _look_at(self, images: Tensor) -> Tensor:
        stages = zip(self._last_stages(images), self._last_stages(_close_up(images)), strict=True)
        return torch.cat([power_normalised((whole + close).float()) for whole, close in stages], 1)

    def _last_stages(self, images: Tensor) -> list[Tensor]:
        """The pooled features, and the pooled map that the last stage starts from: the second smallest."""
        with keeping_maps(self._body) as maps:
            features = self._body(images)
        return [features, *(maps[side].mean((2, 3)) for side in sorted(maps)[1:2])]


def _close_up(images: Tensor) -> Tensor:
    side = images.shape[2]
    margin = round(side * (1 - CLOSE_UP) / 2)
    return F.interpolate(images[..., margin : side - margin, margin : side - margin], side, mode="bilinear")
