"""A plain timm ResNet-18 as an ONNX file with a model card, for measuring the server without a run."""

from pathlib import Path

import numpy as np
import onnx
import timm
import torch
from timm.data import ImageNetInfo

from adapt.images import decode
from adapt.images.datasets import scan_images
from export.int8 import to_int8
from serve.model_card import INPUT, PROBABILITIES, SIGNATURE, DriftRule, ModelCard

BACKBONE = "resnet18.a1_in1k"
SIZE = 224


class PlainClassifier(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.network: torch.nn.Module = timm.create_model(BACKBONE, pretrained=True, num_classes=0)
        self.head = timm.create_model(BACKBONE, pretrained=True).fc
        self.mean = 255 * torch.tensor(timm.data.IMAGENET_DEFAULT_MEAN)
        self.std = 255 * torch.tensor(timm.data.IMAGENET_DEFAULT_STD)

    def forward(self, image: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        features = self.network(((image.float() - self.mean) / self.std).permute(0, 3, 1, 2))
        # The signature means nothing here. It makes the server pay for its drift window.
        return self.head(features).softmax(dim=1), features[:, :64]  # type: ignore[operator]


def export_plain_model(path: Path, int8: Path | None = None) -> None:
    torch.onnx.export(
        PlainClassifier().eval(),
        (torch.zeros(2, SIZE, SIZE, 3, dtype=torch.uint8),),
        path,
        input_names=[INPUT],
        output_names=[PROBABILITIES, SIGNATURE],
        dynamic_shapes=[{0: "batch"}],
        external_data=False,
        verbose=False,
    )
    card = ModelCard(
        classes=[names.split(",")[0] for names in ImageNetInfo().label_descriptions()],
        image_size=SIZE,
        channels=3,
        precision="int8" if int8 else "fp32",
        target="ImageNet",
        drift=DriftRule(window=200, threshold=1),
    )
    if int8:
        to_int8(path, path, np.stack([decode(each, card.spec) for each in scan_images(int8)[:32]]))
    model = onnx.load(path)
    onnx.helper.set_model_props(model, card.to_metadata())
    onnx.save(model, path)
