"""One of the paper's small networks, trained from scratch."""

from torch import nn

from adapt.nn.classifier import Classifier


class SmallNetwork(Classifier):
    recipe = "small"
    sample_size = 4096
    cpu_steps, gpu_steps = (800, 3000), (4000, 20_000)
    advice = "Train for more --steps, or try a pretrained backbone such as facebook/dinov2-small."
    prototypes = 64
    unused_settings = ("anchor", "pretrained_features", "weigh_explanations", "fast_features")

    def _usual_whitened_layers(self, backbone: nn.Module) -> int:
        return sum(isinstance(module, nn.BatchNorm2d) for module in backbone.modules())
