"""A target with images of a class that the source lacks."""

import csv
import shutil

import numpy as np
import pytest
import torch

from adapt.data.domains import UNLABELLED
from adapt.evaluation.checks import least_like_the_source
from adapt.images import decode
from adapt.pipeline import rounds
from adapt.retarget import retarget
from adapt.runs.run import load_run
from benchmarks.saved_features import FeatureSet, embedded, outputs_of, with_labels
from tests.adapt.pseudolabels.blobs import blobs
from tests.shift import draw


def blob_set(counts, seed, shift=0.0):
    features, labels = (each.numpy() for each in blobs(counts, seed, shift))
    return FeatureSet(["a", "b", "c"], features, np.where(labels < 3, labels, -2), labels)


@pytest.mark.parametrize("labelled", [0, 50])
def test_unknown_images_are_a_hint_until_labels_confirm_them(labelled):
    source = blob_set([60, 60, 60, 0, 0], 0)
    pool, unseen = (blob_set([60, 60, 60, 45, 45], seed, shift=1.5) for seed in (1, 2))
    start = embedded(source, pool.features, steps=40, head_learning_rate=0.02)
    labels = np.where(start.data.targets[0].order.argsort() < labelled, pool.labels, UNLABELLED)
    fitted = rounds.fit(with_labels(start, labels))
    ((evidence, summary, calibration),), (own,) = fitted.targets, fitted.trained.state.pseudo_labels
    trained_on = np.setdiff1d(own.rows, np.flatnonzero(labels != UNLABELLED))
    flagged = (calibration.novelty(outputs_of(fitted, unseen.features).features) > 1).numpy()
    assert flagged[unseen.labels >= 0].mean() < 0.08
    if labelled:
        assert (
            summary.unknown_share == pytest.approx(1 / 3, abs=0.1)
            and (pool.labels[trained_on] < 0).mean() < 0.1
        )
        assert flagged[unseen.labels < 0].mean() > 0.9
    else:
        assert summary.unknown_share == 0 and len(trained_on) == len(pool) and flagged.mean() < 0.1
        assert (pool.labels[evidence.target.rows[least_like_the_source(evidence)[:28]]] < 0).all()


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
        pixels = np.stack([decode(path, run.record.config.spec) for path in paths])
        novelty = run.predictor()(torch.from_numpy(pixels))[2]
        assert (novelty > 1).float().mean() == pytest.approx(share, abs=0.2)
