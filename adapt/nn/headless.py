"""A library's whole classifier without its last linear layer, so that it gives what that layer reads."""

from typing import Any

import torch
from torch import Tensor, nn

from adapt.errors import InputError

# Their code scales the input, or not, by an option that their weights do not record.
UNKNOWABLE = ("googlenet", "inception_v3")


def take_head(model: nn.Module, name: str) -> nn.Linear:
    """In place."""
    layers = [(path, layer) for path, layer in model.named_modules() if isinstance(layer, nn.Linear)]
    if not layers:
        raise InputError(f"'{name}' does not end in a linear layer; train it anew with `dwt-mec train`")
    model.set_submodule(layers[-1][0], nn.Identity())
    return layers[-1][1]


def is_of_torchvision(name: str) -> bool:
    import torchvision

    return name in torchvision.models.list_models(torchvision.models) and name not in UNKNOWABLE


def torchvision_backbone(name: str, **options: Any) -> nn.Module:
    import torchvision

    take_head(model := torchvision.models.get_model(name, **options), name)
    return model


class HeadlessClassifier(nn.Module):
    """Of transformers. Its classifiers pool in ways of their own, which their base models do not show."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        take_head(model, model.config.model_type)
        self.model = model

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> "HeadlessClassifier":
        """With random weights."""
        from transformers import AutoConfig, AutoModelForImageClassification

        config = AutoConfig.for_model(**options)
        return cls(AutoModelForImageClassification.from_config(config, dtype=torch.float32))

    def forward(self, images: Tensor) -> Tensor:
        return self.model(pixel_values=images).logits
