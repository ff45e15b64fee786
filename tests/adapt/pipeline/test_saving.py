"""What a run with labels keeps and shows beside its model."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from adapt.runs.run import load_run
from tests.shift import write_domain


@pytest.fixture(scope="module")
def run(shift, tiny_transformer, tmp_path_factory):
    root = tmp_path_factory.mktemp("labelled")
    source = shutil.copytree(shift.source, root / "source")
    target = write_domain(root / "target", 20, seed=7, low=10, high=245, grain=0.17)
    shift.train(
        root / "run",
        source=source,
        target=target,
        labels=target,
        backbone=tiny_transformer,
        steps=60,
        head_learning_rate=0.1,
    )
    return load_run(root / "run")


def test_the_random_sample_is_kept_with_probabilities_on_the_final_models_scale(run):
    sample = run.labelled.samples["target"]
    assert [run.classes[label] for label in sample.labels] == [
        Path(path).parent.name for path in sample.paths
    ]
    hits = sample.probabilities.argmax(1) == sample.labels
    assert len(hits) == 60 and hits.mean() == pytest.approx(run.summary.measured_accuracy)
    final = run.answer("target", sample.paths, torch.device("cpu")).numpy()
    assert sample.probabilities.max(1).mean() == pytest.approx(final.max(1).mean(), abs=0.04)
    assert not np.allclose(sample.probabilities, final, atol=0.01)


def test_a_run_without_labels_has_no_sample(shift, tmp_path):
    shift.train(tmp_path)
    assert not load_run(tmp_path).labelled.samples
