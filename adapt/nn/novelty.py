"""The novelty score: how unlike the target's own images an image is."""

import torch.nn.functional as F
from torch import Tensor, nn

THRESHOLD = 1.0  # above it an image is unfamiliar


class Novelty(nn.Module):
    """Features [N, D] to a score [N]: |z| − max over the prototypes u of u·z, where z is standardised.

    That is |z| (1 − cos θ), for the angle θ to the nearest prototype. The length finds images from far away,
    and the angle finds classes between the known ones. Where the target showed images of no known class, a
    linear classifier of those scores too, and the higher score counts.
    """

    scale: Tensor  # [D]
    shift: Tensor  # [D]
    prototypes: Tensor  # [M, D], of unit length
    offset: Tensor  # a scalar, which is subtracted
    toward_unknown: Tensor | None  # [D]

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name in ("scale", "shift", "prototypes", "offset"):
            self.register_buffer(name, tensors[name])
        self.register_buffer("toward_unknown", tensors.get("toward_unknown"))
        self.before: nn.Module = nn.Identity()  # an export may move the last whitening layer here

    def forward(self, features: Tensor) -> Tensor:
        z = self.before(features) * self.scale + self.shift
        nearest = F.linear(z, self.prototypes, self.offset.expand(len(self.prototypes))).amax(1)
        score = z.norm(dim=1) - nearest
        return score if self.toward_unknown is None else score.maximum(z @ self.toward_unknown)
