"""A head on a frozen backbone, whose features are computed once."""

from typing import ClassVar

from torch import nn

from adapt.nn.classifier import Classifier, Layers
from adapt.nn.whitening import DomainWhitening


class FrozenBackbone(Classifier):
    recipe = "frozen"
    remark = ", frozen"
    sample_size = 4096
    cpu_steps = gpu_steps = (300, 3000)
    advice = "Train a transformer too with --recipe adapters, or add a source nearer to the target."
    unused_settings: ClassVar[tuple[str, ...]] = (
        "anchor",
        "pretrained_features",
        "fixed_share",
        "learning_rate",
        "teacher",
    )
    augmentations: ClassVar[tuple[str, ...]] = ("none", "features")
    caches_features = True
    folds = 4

    def _divide(self, layers: Layers, width: int) -> tuple[Layers, Layers, list[nn.Module]]:
        return layers, Layers(), [nn.BatchNorm1d(width)]

    def leading_whitening(self) -> DomainWhitening:
        return self.network.body.get_submodule("neck.0")  # type: ignore[return-value]

    def prepare_source_free(self) -> None:
        """The head is all that there is to train."""
