"""The tiny shift with several labels an image: each stroke is there or not, and blocks are rare."""

import csv

import numpy as np
from PIL import Image

from tests.shift import CLASSES, SIDE, Shift

SHARES = 0.5, 0.15, 0.4
AREAS = np.s_[1:3, 2:14], np.s_[7:14, 7:14], np.s_[4:15, 2:4]


def write_table(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


def write_sets(folder, count, seed, low=0, high=255, table="labels.csv"):
    random, rows = np.random.default_rng(seed), [["file", *CLASSES]]
    folder.mkdir(parents=True)
    for number, present in enumerate(random.random((count, len(CLASSES))) < SHARES):
        ink = random.normal(0.1, 0.2, (SIDE, SIDE))
        for area, is_there in zip(AREAS, present, strict=True):
            ink[area] += 0.7 * is_there
        Image.fromarray((low + (high - low) * ink.clip(0, 1)).astype(np.uint8)).save(
            folder / f"{number:03}.png"
        )
        rows.append([f"{number:03}.png", *present.astype(int)])
    write_table(folder / table, rows)
    return folder


def write_several(root):
    """The target's labels are in answers.csv, beside its folder."""
    target = write_sets(root / "washed", 120, 1, 170, 200, "../answers.csv")
    return Shift(write_sets(root / "crisp", 120, 0), target, write_sets(root / "test", 60, 2, 170, 200))


def read_truth(table):
    with open(table, newline="", encoding="utf-8") as file:
        return {name: list(map(int, row)) for name, *row in list(csv.reader(file))[1:]}
