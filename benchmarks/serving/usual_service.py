"""The same job written the usual way: BentoML's PIL input, eager PyTorch, one image a call."""

import os
from typing import Any

import bentoml
import timm
import torch
from PIL.Image import Image

from benchmarks.serving.plain_model import BACKBONE, SIZE

DEVICE = os.environ.get("USUAL_DEVICE", "cpu")


@bentoml.service
class Usual:
    def __init__(self) -> None:
        self.network = timm.create_model(BACKBONE, pretrained=True).eval().to(DEVICE)
        self.transform: Any = timm.data.create_transform(
            SIZE, interpolation="bicubic", crop_pct=1, crop_mode="squash"
        )

    @bentoml.api
    def classify(self, image: Image) -> dict[str, Any]:
        with torch.inference_mode():
            logits = self.network(self.transform(image.convert("RGB"))[None].to(DEVICE))
        top = logits[0].softmax(dim=0).topk(5)
        return {"classes": top.indices.tolist(), "probabilities": top.values.tolist()}
