"""One class for each kind of network. All that differs between the kinds is in these classes."""

from torch import nn

from adapt.errors import InputError
from adapt.nn.classifier import Classifier, ModelConfig
from adapt.nn.convert import batch_norms
from adapt.nn.networks.adapters import AdaptedTransformer
from adapt.nn.networks.black_box import BlackBox
from adapt.nn.networks.cnn import FineTunedCnn
from adapt.nn.networks.frozen import FrozenBackbone
from adapt.nn.networks.scratch import SmallNetwork
from adapt.nn.small import SMALL_NETWORKS


def choose_kind(name: str, backbone: nn.Module, freeze: bool | None) -> type[Classifier]:
    """`freeze` is None where the user has left it open."""
    if name in SMALL_NETWORKS:
        if freeze:
            raise InputError(
                f"the '{name}' network has no pretrained weights to freeze; name another --backbone"
            )
        return SmallNetwork
    if batch_norms(backbone):
        return FrozenBackbone if freeze else FineTunedCnn
    return AdaptedTransformer if freeze is False else FrozenBackbone


def kind_of(config: ModelConfig) -> type[Classifier]:
    if config.backbone.library == "onnx":
        return BlackBox
    trained = SmallNetwork if config.backbone.library == "small" else FineTunedCnn
    return FrozenBackbone if config.frozen else trained


def build(config: ModelConfig, backbone: nn.Module | None = None) -> Classifier:
    """With random weights, but for those of `backbone`."""
    return kind_of(config)(config, backbone)
