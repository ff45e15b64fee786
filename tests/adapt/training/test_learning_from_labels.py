"""Labels teach every kind of network, and measure none that has seen them."""

import csv
import shutil

import numpy as np
import pytest
import torch

from adapt.evaluation.evidence import measurable
from adapt.pipeline import rounds
from adapt.pipeline.load import load
from adapt.pipeline.plan_training import plan_training
from adapt.retarget import retarget
from adapt.runs.folder import RunFolder
from adapt.runs.run import load_run
from adapt.training.state import State
from benchmarks.saved_features import FeatureSet, embedded, hits_of, with_labels
from tests.families import publish
from tests.shift import write_domain


@pytest.fixture(scope="module")
def swapped(tmp_path_factory):
    """A target in which two classes have each other's names, which only labels can tell."""
    root = tmp_path_factory.mktemp("swapped")
    for part, count, seed in (("target", 30, 7), ("test", 10, 8)):
        (root / part).mkdir()
        write_domain(root / "drawn", count, seed, low=230, high=30, grain=0.1)
        for drawn, name in (("across", "down"), ("down", "across"), ("block", "block")):
            shutil.move(root / "drawn" / drawn, root / part / name)
    with open(root / "labels.csv", "w", newline="") as file:
        paths = sorted((root / "target").glob("*/*"))
        csv.writer(file).writerows([("path", "label"), *((path, path.parent.name) for path in paths)])
    return {"target": root / "target", "eval": root / "test", "labels": [root / "labels.csv"]}


def accuracy(folder, images):
    run, paths = load_run(folder), sorted(images.glob("*/*"))
    found = run.answer("target", list(map(str, paths)), torch.device("cpu")).argmax(1)
    return np.mean([run.classes[each] == path.parent.name for each, path in zip(found, paths, strict=True)])


def test_a_trained_network_is_measured_on_half_of_the_sample(shift, swapped, tmp_path):
    summary = shift.train(tmp_path, steps=80, **swapped)
    assert summary["eval_accuracy"] > 0.8 and 40 <= summary["labelled_sample"]["images"] <= 50
    assert summary["measured_accuracy"] == pytest.approx(summary["eval_accuracy"], abs=0.2)
    assert "What the labels were worth" in (tmp_path / "report.html").read_text()


def test_retargeting_learns_from_labels_but_measures_no_model_that_knew_them(shift, swapped, tmp_path):
    publish("resnet", tmp_path / "backbone")  # whatever its random weights are, it tells the strokes apart
    frozen = {"backbone": str(tmp_path / "backbone"), "freeze": True, "steps": 30, "head_learning_rate": 0.1}
    shift.train(tmp_path / "run", **frozen, **swapped | {"labels": None})
    first = retarget(tmp_path / "run", out=tmp_path / "first", steps=120, **swapped)
    # The run's own figure leaves out the copies of labelled images, and so rests on a handful.
    assert accuracy(tmp_path / "first", swapped["eval"]) > accuracy(tmp_path / "run", swapped["eval"]) + 0.2
    assert first["labelled_sample"].keys() == {"images", "unadapted", "adapted", "with_labels"}
    assert "labelled_sample" not in retarget(tmp_path / "first", out=tmp_path / "second", steps=1, **swapped)


@pytest.mark.parametrize(("scenes", "frames", "least_width"), [(80, 1, 0.2), (16, 5, 0.4)])
def test_cross_fitting_is_not_fooled_by_labels_that_can_only_be_learnt_by_heart(scenes, frames, least_width):
    random = np.random.default_rng(0)
    source, target = (
        FeatureSet(
            ["a", "b"],
            random.normal(size=(count, 200)).astype(np.float32),
            np.arange(count) % 2,  # even, or the prior alone would beat a half
            np.arange(count),
        )
        for count in (80, scenes)
    )
    target = target[np.arange(scenes).repeat(frames)]
    target.features[:] += 0.1 * random.normal(size=target.features.shape)
    fitted = rounds.fit(
        with_labels(embedded(source, target.features, steps=60, head_learning_rate=0.03), target.labels)
    )
    low, high = fitted.targets[0].summary.measured_accuracy_range
    assert (
        hits_of(fitted, target).mean() > 0.9
        and low < 0.5 < high
        and least_width < high - low < least_width + 0.1
    )


def test_no_checkpoint_is_chosen_by_the_labels_that_measure_it(shift, swapped, tmp_path):
    """The withheld labels are turned upside down, and all stays the same until they have measured."""
    plan = plan_training(
        shift.settings(tmp_path / "run", steps=10, target=swapped["target"], labels=swapped["labels"])
    )
    start = State(plan.model, load(plan), plan.settings, plan.steps, plan.fabric)
    (domain,), results = start.data.targets, []
    withheld = np.isin(range(len(domain.labels)), measurable(domain, every=2))
    for turn in (0, 1):
        (folder := RunFolder(tmp_path / str(turn))).path.mkdir()
        results.append(rounds.fit(with_labels(start, (domain.labels + turn * withheld) % 3), folder))
    lines = [each.trained.progress.metrics for each in results]
    before = [[line for line in own if "cluster_agreement" in line] for own in lines]
    assert before[0] == before[1] and len(before[0]) == 5 and lines[0] != lines[1]
    assert np.array_equal(*(each.measurements[0].logits.argmax(1) for each in results))
    assert len({each.targets[0].summary.measured_accuracy for each in results}) == 2
