"""The time of the default's features with --fast-features, over that without. The two take turns."""

import argparse
import time
from functools import partial
from pathlib import Path

import torch

from adapt.data.collection import collect
from adapt.data.rows import RowCache
from adapt.datasets import scan_images
from adapt.hardware import choose_device, tuned_for_speed
from adapt.nn.engines import Engine
from adapt.recipes import DEFAULT_BACKBONE, QUICK_BACKBONE, QUICK_IMAGE_SIZE
from benchmarks.saved_features import frozen_model
from export.verification import interleaved_seconds

IMAGES = 2000  # that the figures are for. They are scaled up from a few batches


def seconds(name: str, size: int | None, folder: Path, rounds: int) -> torch.Tensor:
    """Exact, and fast. The first batch includes any conversion."""
    model, firsts = frozen_model(name, size), []
    engines = [Engine(model.encoder, choose_device("auto"), fast) for fast in (False, True)]
    images = collect(folder, scan_images(folder)[: engines[0].batch_size], model.config.spec, RowCache())
    calls = [partial(each, images.pixels.take(range(len(images)))) for each in engines]
    for call in calls:
        began = time.perf_counter()
        call()
        firsts.append(time.perf_counter() - began)
    return torch.tensor(firsts) + (IMAGES / len(images) - 1) * torch.tensor(
        interleaved_seconds(calls, rounds)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path)
    parser.add_argument("--rounds", type=int, default=8)
    flags = parser.parse_args()
    with tuned_for_speed():
        both = (DEFAULT_BACKBONE, None), (QUICK_BACKBONE, QUICK_IMAGE_SIZE)
        exact, fast = (
            torch.stack([seconds(name, size, flags.images, flags.rounds) for name, size in both])
            .sum(0)
            .tolist()
        )
    print(f"For {IMAGES:,} images: {exact:.0f} s exactly, and {fast / exact:.2f} times that if fast.")


if __name__ == "__main__":
    main()
