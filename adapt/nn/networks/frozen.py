"""A head on a frozen backbone, whose features are computed once."""

from typing import ClassVar, Self

from torch import Tensor, nn

from adapt.nn.classifier import Classifier, Layers, ModelConfig
from adapt.nn.convert import anchor, colour_like
from adapt.nn.whitening import DomainWhitening


class FrozenBackbone(Classifier):
    recipe = "frozen"
    remark = ", frozen"
    sample_size, usual_images = 4096, 20_000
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

    @classmethod
    def succeeding(cls, earlier: Classifier, config: ModelConfig) -> Self:
        """With a new head, which costs little and owes nothing to old mistakes."""
        return cls(config, earlier.encoder.get_submodule("backbone"))

    def _divide(self, layers: Layers, width: int) -> tuple[Layers, Layers, list[nn.Module]]:
        return layers, Layers(), [nn.BatchNorm1d(width)]

    def initialise(self, images: Tensor, anchored: bool) -> None:
        """An imported head reads the features as they are, and not standardised."""
        if anchored:
            anchor(self.network.body, images)
            colour_like(self.network, images)

    def leading_whitening(self) -> DomainWhitening:
        return self.network.body.get_submodule("neck.0")  # type: ignore[return-value]

    def prepare_source_free(self) -> None:
        """The head is all that there is to train."""
