"""An image has any number of classes. Its labels are [classes]: 1, 0, or -1 where that is unknown."""

from torch import Tensor

from adapt.tasks.single_label import SingleLabel


class MultiLabel:
    def probabilities(self, logits: Tensor, temperature: Tensor | float = 1.0) -> Tensor:
        return (logits / temperature).sigmoid()


Task = SingleLabel | MultiLabel
