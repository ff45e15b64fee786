"""A target with images of a class that the source lacks."""

import csv
import shutil

import numpy as np
import pytest
import torch

from adapt.images import decode
from adapt.retarget import retarget
from adapt.runs.run import load_run
from benchmarks.novelty import scores
from benchmarks.protocol import Trial
from benchmarks.saved_features import FeatureSet, train_on_features
from tests.adapt.pseudolabels.blobs import blobs
from tests.shift import draw


def blob_set(counts, seed, shift=0.0):
    features, labels = (each.numpy() for each in blobs(counts, seed, shift))
    return FeatureSet(["a", "b", "c"], features, np.where(labels < 3, labels, -2), labels)


@pytest.mark.parametrize("strangers", [0, 45])
def test_unknown_images_are_left_out_of_training_and_counted_against_the_run(strangers):
    source = blob_set([60, 60, 60, 0, 0], 0)
    pool, unseen = (blob_set([60, 60, 60, strangers, strangers], seed, shift=1.5) for seed in (1, 2))
    trained = train_on_features(source, pool.features, steps=40, head_learning_rate=0.02, held_out=0)
    ((rows, _),) = trained.curriculum.estimates
    assert sorted(rows) == pytest.approx(np.flatnonzero(pool.labels >= 0))

    found = scores(trained, Trial(source, pool, unseen, unseen), unseen.features)
    assert found["share"] == pytest.approx(found["truth"], abs=2)
    assert found["estimate"] == pytest.approx(100 - found["truth"], abs=8)
    assert (found["verdict"] == "good") == (not strangers) and found.get("unknown", 100) > 95


def test_none_of_these_teaches_a_retargeted_run_and_shows_in_its_report(trained, shift, tmp_path):
    target, random = shutil.copytree(shift.target, tmp_path / "target"), np.random.default_rng(0)
    for number in range(50):
        slanted = draw("across", random, 170, 200).rotate(45, fillcolor=170)
        slanted.save((target if number < 40 else tmp_path) / f"slanted-{number}.png")
    with open(tmp_path / "labels.csv", "w", newline="") as file:
        answers = [(path, "None of these") for path in target.glob("slanted-*")]
        csv.writer(file).writerows([("path", "label"), *answers])
    summary = retarget(trained, target, tmp_path / "run", labels=[tmp_path / "labels.csv"])
    assert summary["unknown_share"] == pytest.approx(0.25, abs=0.05) and summary["verdict"] != "good"
    assert "Images of no known class" in (tmp_path / "run" / "report.html").read_text()

    run = load_run(tmp_path / "run")
    for paths, share in ((tmp_path.glob("slanted-*"), 1), (shift.test.glob("*/*"), 0)):
        pixels = np.stack([decode(path, run.record.blueprint.spec) for path in paths])
        novelty = run.predictor()(torch.from_numpy(pixels))[2]
        assert (novelty > 1).float().mean() == pytest.approx(share, abs=0.2)
