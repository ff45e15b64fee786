"""A model that came as an ONNX file, and the frozen backbone that learns from its answers."""

from torch import Tensor

from adapt.nn.convert import colour_like
from adapt.nn.networks.frozen import FrozenBackbone


class BlackBox(FrozenBackbone):
    """Its features are its log-probabilities, and nothing in it can train."""

    is_black_box = True


class Student(FrozenBackbone):
    """Once it is saved, it is a frozen backbone like any other."""

    def initialise(self, images: Tensor, anchored: bool) -> None:
        """Its head is new, and has nothing to keep. The target's statistics stand in for the source's."""
        colour_like(self.network, images)
