"""An ONNX file as a module, so that a run can hold a model of any shape. Only its answers are known."""

from functools import cache

import torch
from torch import Tensor, nn

from adapt.nn.weight_files import session_of


class OnnxBackbone(nn.Module):
    """From images between 0 and 1 to logits. `graph` has the file's bytes, and is its weights."""

    graph: Tensor

    def __init__(self, size: int, classes: int, sigmoids: bool = False) -> None:
        super().__init__()
        self.register_buffer("graph", torch.zeros(size, dtype=torch.uint8))
        self._classes, self._session = classes, cache(lambda: session_of(self.content()))  # a copy shares it
        self._sigmoids = sigmoids

    def content(self) -> bytes:
        return self.graph.cpu().numpy().tobytes()

    def forward(self, images: Tensor) -> Tensor:
        if not self.graph[0]:  # it has been built, and not yet loaded
            return images.new_zeros(len(images), self._classes)
        pixels = (255 * images).round().to(torch.uint8).permute(0, 2, 3, 1).contiguous()
        (probabilities,) = self._session().run(None, {"image": pixels.cpu().numpy()})
        found = torch.from_numpy(probabilities).clamp_min(1e-30).to(images.device)
        return found.clamp_max(1 - 1e-7).logit() if self._sigmoids else found.log()
