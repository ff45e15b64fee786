"""Copies and near copies: in a target, and between the evaluation images and those that train."""

import csv
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from adapt import InputError
from adapt.evaluation.near_copies import class_spread, directions, near_copies
from tests.adapt.pseudolabels.blobs import blobs
from tests.shift import CLASSES


def noisy(pixels, random):
    return Image.fromarray((pixels + random.normal(0, 3, pixels.shape)).clip(0, 255).astype(np.uint8))


@pytest.mark.parametrize("tightness", [0, 0.8])
@pytest.mark.parametrize("frames", [1, 8])
def test_frames_share_a_group_and_a_tight_class_does_not(frames, tightness):
    (source, labels), (scenes, _) = (blobs([10] * 5, seed, width=200) for seed in (0, 1))
    centres = torch.stack([source[labels == label].mean(0) for label in range(5)])[labels]
    source, scenes = (
        source.lerp(centres, tightness),
        scenes.lerp(centres, tightness).repeat_interleave(frames, 0),
    )
    noise = 0.3 * (1 - tightness) * torch.randn(scenes.shape, generator=torch.Generator().manual_seed(0))
    groups = near_copies(
        directions((scenes + noise).numpy()), class_spread(source.numpy(), labels.numpy())
    ).reshape(50, frames)
    assert (groups == groups[:, :1]).all() and len(np.unique(groups)) == 50


def test_the_frames_of_twelve_scenes_are_asked_about_once_and_measure_as_twelve(shift, tmp_path):
    random, rows = np.random.default_rng(0), []
    (tmp_path / "frames").mkdir()
    for scene, pixels in enumerate(random.integers(256, size=(12, 16, 16))):
        for frame in range(8):
            noisy(pixels, random).save(path := tmp_path / "frames" / f"{scene}-{frame}.png")
            rows.append((path, CLASSES[scene % 3]))
    with open(tmp_path / "labels.csv", "w", newline="") as file:
        csv.writer(file).writerows([("path", "label"), *rows])
    first = shift.train(tmp_path / "first", target=tmp_path / "frames")
    assert (
        "96 of the 96 images" in first["warnings"][0] and "near copies of 12 scenes" in first["warnings"][0]
    )
    assert len((tmp_path / "first" / "check.csv").read_text().splitlines()) == 1 + 12

    second = shift.train(
        tmp_path / "second", target=tmp_path / "frames", labels=tmp_path / "labels.csv", steps=60
    )
    low, high = second["measured_accuracy_range"]
    assert low < 1 / 3 < high and "48 images count as 6" in second["reasons"][-1]


def test_copies_and_near_copies_of_source_images_are_not_scored(shift, tmp_path):
    random, source, test = np.random.default_rng(0), tmp_path / "source", tmp_path / "test"
    for folder, count in ((source, 10), (test, 4)):
        for name in CLASSES:
            (folder / name).mkdir(parents=True)
            for number, pixels in enumerate(random.integers(256, size=(count, 16, 16))):
                noisy(pixels, random).save(folder / name / f"{number}.png")
    shutil.rmtree(test / "down")
    (test / "down").mkdir()
    shutil.copy(source / "down" / "0.png", test / "down")
    noisy(np.asarray(Image.open(source / "down" / "1.png")), random).save(test / "down" / "1.png")
    summary = shift.train(tmp_path / "run", source=source, eval=test)
    assert summary["eval_per_class"].keys() == {"across", "block"}
    assert "2 of the 10" in summary["warnings"][0] and "down/0.png" in summary["warnings"][0]


@pytest.mark.parametrize("groups", ["Patient", 1])
def test_groups_that_the_user_names_count_once_too(shift, tmp_path, groups):
    rows = [("path", "patient", "finding", "site")]
    for number, path in enumerate(sorted(shift.test.glob("*/*"))):
        (folder := tmp_path / "target" / f"p{number % 9}").mkdir(parents=True, exist_ok=True)
        rows.append((shutil.copy(path, folder), folder.name, path.parent.name, "north"))
    with open(tmp_path / "table.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    own = {"target": tmp_path / "target", "labels": tmp_path / "table.csv", "label_column": "finding"}
    summary = shift.train(tmp_path / "run", groups=groups, **own)
    assert "20 images count as 4" in summary["reasons"][-1]
    for wrong, message in (("ward", "no table in --labels has.*'patient'"), (2, "has 1 levels")):
        with pytest.raises(InputError, match=message):
            shift.train(tmp_path / "other", groups=wrong, **own)
