"""A moving average of the network, which gives one view and is the final model (French et al., 2018)."""

import torch
from lightning_fabric import Fabric
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

from adapt.data.augmentation import joined
from adapt.nn.classifier import Classifier
from adapt.nn.whitening import split_batch

DECAY = 0.99


class MeanTeacher:
    def __init__(self, student: Classifier, fabric: Fabric) -> None:
        self.model, self._fabric = student.fork(), fabric
        self.network = self.model.network.requires_grad_(False)

    def follow(self, student: nn.Module, step: int) -> None:
        old, new = ([*each.parameters(), *each.buffers()] for each in (self.network, student))
        get_ema_multi_avg_fn(min(DECAY, step / (step + 1)))(old, new, None)

    @torch.no_grad()
    def logits(self, images: Tensor, target: int) -> Tensor:
        config = self.model.config
        with self._fabric.autocast(), split_batch(self.network, config.only(len(config.sources) + target)):
            return self.network(joined([images])).logits
