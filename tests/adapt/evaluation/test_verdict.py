from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

from adapt.config.recipes import QUICK_BACKBONE
from adapt.data.collection import Collection
from adapt.data.domains import Domain, SourceSample
from adapt.evaluation.calibration import fit_temperature
from adapt.evaluation.observations import Assumptions, Observations, Predictions
from adapt.evaluation.verdict import judge
from adapt.nn.classifier import Outputs
from adapt.pipeline.plan_training import plan_training
from adapt.retarget import retarget
from adapt.runs.run import load_run
from adapt.tasks.single_label import SingleLabel
from tests.shift import write_domain

LABELS = torch.arange(400) % 4


def verdict_on(predicted, shown=LABELS, classes=4, frozen=True, target_classes=(), auxiliary=None):
    """A target whose features show the classes `shown`. Those from `classes` on are not in the source."""
    torch.manual_seed(0)
    centres, sure = 3 * torch.randn(2 * classes, 200), 9 * torch.eye(classes)
    labels = torch.arange(max(400, 2 * classes)) % classes
    there, here = (centres[each] + torch.randn(len(each), 200) for each in (labels, shown))
    config = SimpleNamespace(classes=[chr(ord("a") + number) for number in range(classes)])
    model = SimpleNamespace(
        config=config, algebra_device=torch.device("cpu"), caches_features=frozen, task=SingleLabel()
    )
    domain = Domain.split("target", 1, Collection("", [""], np.zeros(0, int), None, {}, ""))
    assumptions = Assumptions(torch.zeros(()), target_classes)
    target = Predictions(model, domain, assumptions, range(len(shown)), Outputs(here, sure[predicted]))
    return judge(
        Observations(SourceSample(there, sure[labels], labels, labels >= 0), target, shown < 0, auxiliary)
    )


@pytest.mark.parametrize(("classes", "images"), [(2, 512), (126, 512), (1000, 4000)])
def test_perfect_predictions_are_not_good_without_labels(classes, images):
    truth = torch.randint(classes, (images,), generator=torch.Generator().manual_seed(0))
    found = verdict_on(truth, truth, classes)
    assert (found.verdict, found.verdict_in_words) == ("uncertain", "not measured")
    assert (
        found.estimated_accuracy_range[1] > 0.9
        and "found nothing wrong" in found.reasons[1]
        and "50 random images" in found.next_steps[0]
    )


@pytest.mark.parametrize(
    ("case", "verdict", "reason"),
    [
        ({"predicted": LABELS.clamp(max=2)}, "uncertain", "Hardly any image is predicted as 'd'"),
        ({"predicted": LABELS % 2, "shown": LABELS % 2, "target_classes": (0, 1, 2)}, "uncertain", "as 'c'."),
        ({"predicted": LABELS[:30], "shown": LABELS[:30]}, "uncertain", "Too few distinct target images"),
        ({"predicted": LABELS * 0 + 1}, "failed", "calls 100% of the target 'b'"),
        ({"predicted": LABELS, "shown": LABELS + 4}, "failed", "look nothing like"),
    ],
)
def test_each_failed_check_gets_its_verdict_and_reason(case, verdict, reason):
    found = verdict_on(**case)
    assert (
        found.verdict == verdict
        and reason in " ".join(found.reasons)
        and "label.html" in found.next_steps[-1]
    )
    assert (found.estimated_accuracy_range == (0, 1)) == (verdict == "failed" or "Too few" in reason)


def test_two_classes_with_each_others_names_lower_the_estimate():
    assert verdict_on(torch.tensor([1, 0, 2, 3])[LABELS]).estimated_accuracy == pytest.approx(0.5, abs=0.02)


def test_a_trained_network_has_a_range_only_by_a_second_backbone():
    alone, checked = (
        verdict_on(LABELS, frozen=False, auxiliary=each) for each in (None, LABELS.clamp(max=2))
    )
    assert (
        alone.estimated_accuracy_range == (0, 1)
        and 0 < checked.estimated_accuracy_range[0] < checked.estimated_accuracy == 0.75
    )


def test_a_retargeted_run_that_works_is_not_called_failed(trained, tmp_path):
    target = write_domain(tmp_path / "target", [40, 40, 40], seed=5)
    summary = retarget(trained, target, tmp_path / "run", eval=target)
    assert summary["verdict"] == "uncertain" and summary["eval_accuracy"] > 0.9


def test_a_frozen_backbone_judges_a_trained_network_also_when_retargeted(shift, tmp_path, tiny_transformer):
    first = shift.train(tmp_path / "first", steps=60, second_backbone=tiny_transformer)
    assert load_run(tmp_path / "first").source_sample().second_labels.bincount().tolist() == [40, 40, 40]
    second = retarget(tmp_path / "first", shift.source, tmp_path / "second")
    assert 0 < first["signals"]["second_opinion"] <= second["signals"]["second_opinion"] > 0.6


@pytest.mark.parametrize("images", [1, 3])
def test_a_second_backbone_copes_with_a_handful_of_images(shift, tmp_path, tiny_transformer, images):
    source = write_domain(tmp_path / "source", [1, 2, 9], seed=0)
    target = write_domain(tmp_path / "target", [images, 0, 0], seed=1, labelled=False, grain=0.3)
    summary = shift.train(tmp_path / "run", source=source, target=target, second_backbone=tiny_transformer)
    agreeing = summary["signals"]["second_opinion"] * images
    assert agreeing == pytest.approx(round(agreeing), abs=1e-5) and summary["estimated_accuracy_range"] == [
        0,
        1,
    ]


@pytest.mark.parametrize(("side", "second"), [(16, None), (64, QUICK_BACKBONE)])
def test_only_a_network_on_tiny_images_goes_without_a_second_backbone(shift, tmp_path, side, second):
    source = write_domain(tmp_path / "source", 3, seed=0)
    for path in source.glob("*/*"):
        Image.open(path).resize((side, side)).save(path)
    plan = plan_training(shift.settings(tmp_path / "run", source=source, backbone="digits"))
    assert plan.settings.second_backbone == second


def test_a_run_that_collapses_is_called_failed(shift, tmp_path, monkeypatch):
    monkeypatch.setitem(
        SingleLabel.target_losses, "mec", lambda views, _: -100 * torch.cat(views).log_softmax(1)[:, 0].mean()
    )
    summary = shift.train(tmp_path, steps=40, normalise_logits=False, held_out=0, ramp=0.0)
    assert summary["verdict"] == "failed" and "collapsed" in " ".join(summary["reasons"])


@pytest.mark.parametrize("accuracy", [0.6, 0.95])
def test_calibrated_confidence_equals_the_estimate(accuracy):
    logits = 6 * torch.randn(300, 5, generator=torch.Generator().manual_seed(0))
    confidence = (logits / fit_temperature(SingleLabel(), logits, accuracy)).softmax(1).amax(1)
    assert confidence.mean().item() == pytest.approx(accuracy, abs=1e-3)
