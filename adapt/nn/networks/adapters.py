"""A transformer that learns through low-rank adapters. Before and after, it is a frozen backbone."""

import torch
from torch import nn

from adapt.config import Settings
from adapt.images import sides
from adapt.nn.adapters import Adapted
from adapt.nn.classifier import Classifier, Layers
from adapt.nn.networks.frozen import FrozenBackbone


class AdaptedTransformer(FrozenBackbone):
    recipe = "adapters"
    remark = ", with adapters"
    cpu_steps, gpu_steps = (100, 100), (500, 10_000)
    advice = "Train for more --steps, or add a source nearer to the target."
    unused_settings = ("anchor", "pretrained_features", "teacher")
    has_adapters = True
    augmentations = Classifier.augmentations

    def with_adapters(self, settings: Settings) -> "Adapting":
        size, backbone = self.config.backbone.image_size, self.encoder.get_submodule("backbone")
        adapted = Adapted(backbone, size, settings.adapter_rank, settings.kept_patches, settings.fixed_share)
        model = Adapting(self.config, adapted.cpu()).to(self.device)
        model.network.load_state_dict(self.network.state_dict(), strict=False)
        if self.device.type == "cuda":  # a CPU swaps, or its process is killed
            source, target = settings.batch_size, settings.target_batch_size or settings.batch_size
            count = source * len(self.config.sources) + 2 * target * len(self.config.targets)
            with torch.autocast("cuda", torch.bfloat16, enabled=settings.precision == "bf16"):
                adapted.fit_to_memory(torch.zeros(count, 3, *sides(size), device=self.device))
        return model


class Adapting(Classifier):
    """While the adapters train, the backbone is part of the network, and takes pixels."""

    sample_size = 1024

    def merged(self) -> AdaptedTransformer:
        """With a new head, and the adapters added into the backbone's weights."""
        adapted = self.network.body.get_submodule("backbone")
        assert isinstance(adapted, Adapted)
        return AdaptedTransformer(self.config, adapted.merged().cpu()).to(self.device)

    def _divide(self, layers: Layers, width: int) -> tuple[Layers, Layers, list[nn.Module]]:
        return Layers(), layers, [nn.BatchNorm1d(width)]
