"""A tiny seeded domain shift: three kinds of stroke, crisp in the source and washed out in the target."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

CLASSES = ["across", "block", "down"]
SIDE = 16


def draw(kind, random, low=0, high=255, grain=0):
    ink, (row, column) = np.zeros((SIDE, SIDE)), random.integers(5, 9, 2)
    area = {
        "across": np.s_[row : row + 2, 2:14],
        "down": np.s_[2:14, column : column + 2],
        "block": np.s_[row - 2 : row + 5, column - 2 : column + 5],
    }
    ink[area[kind]] = 1
    shades = (ink + random.normal(0, 0.08, ink.shape)).clip(0, 1)
    if grain:  # without it, two strokes in one place are near copies
        shades += random.normal(0, grain, ink.shape)
    return Image.fromarray((low + (high - low) * shades).clip(0, 255).astype(np.uint8))


def write_domain(folder, counts, seed, low=0, high=255, labelled=True, grain=0):
    random = np.random.default_rng(seed)
    kinds = random.permutation(np.repeat(CLASSES, counts))
    for number, kind in enumerate(kinds):
        path = folder / (kind if labelled else "") / f"{number:03d}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        draw(kind, random, low, high, grain).save(path)
    return folder


@dataclass
class Shift:
    source: Path
    target: Path
    test: Path

    def settings(self, out, **changes):
        from adapt.config import Settings

        quick = {"steps": 4, "batch_size": 12, "image_size": SIDE, "precision": "fp32", "device": "cpu"}
        values = {"source": self.source, "target": self.target, "out": out} | quick | changes
        return Settings(**{name: value for name, value in values.items() if value is not None})

    def train(self, out, resume=False, overwrite=False, **changes):
        from adapt.train import train

        return train(self.settings(out, **changes), resume=resume, overwrite=overwrite)

    def flags(self, out):
        return ["--source", str(self.source), "--target", str(self.target), "--out", str(out)]


def write_shift(root):
    return Shift(
        write_domain(root / "crisp", 40, seed=0),
        write_domain(root / "washed", 40, seed=1, low=170, high=200, labelled=False),
        write_domain(root / "test", 15, seed=2, low=170, high=200, grain=0.17),
    )
