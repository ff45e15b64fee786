"""The time of one refresh of a CNN's pseudo-labels, on random features of ResNet-50's width."""

import time

import torch

from adapt.config.recipes import RECIPES
from adapt.hardware import choose_device
from adapt.pseudolabels.estimate import Features, PseudoLabeller

CLASSES, SOURCE_IMAGES, TARGET_IMAGES = 7, 512, 1000
WIDTHS = 2048, 2048 + 1024  # of the current and of the pretrained features


def main() -> None:
    device, recipe = choose_device("auto"), RECIPES["cnn"]
    torch.manual_seed(0)
    source, target = (
        Features(*(torch.randn(count, width, device=device) for width in WIDTHS))
        for count in (SOURCE_IMAGES, TARGET_IMAGES)
    )
    labels = torch.arange(SOURCE_IMAGES, device=device) % CLASSES
    pseudo_labeller = PseudoLabeller(
        CLASSES, recipe["distribution_alignment"], recipe["label_shift_tolerance"]
    )
    began = time.perf_counter()
    pseudo_labeller(source, labels, target).pseudo_labels.cpu()
    print(f"{time.perf_counter() - began:.1f} s on {device}, with {torch.get_num_threads()} threads")


if __name__ == "__main__":
    main()
