import pytest
import torch
from PIL import Image

from adapt.assessment.concerns import find_concerns
from adapt.assessment.estimate import FITS, estimate_accuracy, fit_temperature, measure_signals, panel_of
from adapt.assessment.evidence import Assumptions, Evidence, Opinion
from adapt.assessment.verdict import judge
from adapt.assessment.witnesses import hear_witnesses
from adapt.nn.backbones import Backbone
from adapt.nn.classifier import Blueprint, Outputs
from adapt.recipes import QUICK_BACKBONE
from adapt.retarget import retarget
from adapt.runs.run import SourceSample, load_run
from adapt.training.plan import make_plan
from adapt.training.step import TARGET_LOSSES
from tests.shift import write_domain

LABELS = torch.arange(400) % 4
NOISE = torch.randint(4, (400,), generator=torch.Generator().manual_seed(0))


def verdict_on(predicted, shown=LABELS, classes=4, frozen=True, stated=(), opinions=()):
    """A target whose features show the classes `shown`. Those from `classes` on are not in the source."""
    torch.manual_seed(0)
    centres, sure = 3 * torch.randn(2 * classes, 200), 9 * torch.eye(classes)
    labels = torch.arange(max(400, 2 * classes)) % classes
    there, here = (centres[each] + torch.randn(len(each), 200) for each in (labels, shown))
    source = SourceSample(there, sure[labels], labels, labels >= 0, None if frozen else there)
    evidence = Evidence(source, None, None, Outputs(here, sure[predicted]), Assumptions(stated=stated))
    evidence.inner, evidence.opinions = None if frozen else here, [Opinion(*each) for each in opinions]
    blueprint = Blueprint(
        backbone=Backbone(library="timm", name="any", image_size=28),
        classes=[chr(ord("a") + number) for number in range(classes)],
        sources=["s"],
        targets=["t"],
        frozen=frozen,
    )
    testimony = hear_witnesses(evidence, torch.device("cpu"))
    signals = measure_signals(testimony)
    estimate = estimate_accuracy(signals, FITS[panel_of(signals, frozen)])
    return judge(list(find_concerns(evidence, testimony, blueprint)), estimate, blueprint)


@pytest.mark.parametrize("panel", FITS)
@pytest.mark.parametrize(("classes", "images"), [(2, 512), (126, 512), (1000, 512), (1000, 4000)])
def test_perfect_predictions_are_good_with_any_number_of_classes(panel, classes, images):
    truth = torch.randint(classes, (images,), generator=torch.Generator().manual_seed(0))
    opinions = [(truth, 1.0)] * ("advised" in panel)
    found = verdict_on(truth, truth, classes, frozen="frozen" in panel, opinions=opinions)
    assert found["verdict"] == "good" and found["estimated_accuracy"] >= 0.97 and len(found["reasons"]) == 1


@pytest.mark.parametrize("frozen", [True, False])
@pytest.mark.parametrize("classes", [2, 126, 1000])
def test_half_wrong_predictions_are_not_good_with_any_number_of_classes(frozen, classes):
    truth = torch.randint(classes, (512,), generator=torch.Generator().manual_seed(0))
    found = verdict_on((truth + torch.arange(512) % 2) % classes, truth, classes, frozen)
    assert found["verdict"] != "good" and found["estimated_accuracy"] < 0.8


@pytest.mark.parametrize(
    ("case", "verdict", "reason"),
    [
        ({"predicted": LABELS.where(torch.arange(400) < 280, NOISE)}, "uncertain", "cannot vouch"),
        ({"predicted": LABELS.clamp(max=2)}, "uncertain", "merged: 'd with c'."),
        ({"predicted": LABELS % 3, "shown": LABELS % 3}, "good", "seems to lack 'd'"),
        ({"predicted": LABELS % 2, "shown": LABELS % 2, "stated": (0, 1, 2)}, "uncertain", "said to hold"),
        ({"predicted": LABELS * 0 + 1}, "failed", "calls 100% of the target 'b'"),
        ({"predicted": LABELS, "shown": LABELS + 4}, "failed", "look nothing like"),
    ],
)
def test_each_kind_of_trouble_gets_its_verdict_and_reason(case, verdict, reason):
    found = verdict_on(**case)
    assert found["verdict"] == verdict and reason in " ".join(found["reasons"])
    assert "label.html" in found["next_steps"][-1]
    low, high = found["estimated_accuracy_range"]
    assert low <= found["estimated_accuracy"] <= (0.25 if verdict == "failed" else high)


def test_two_classes_with_each_others_names_lower_the_estimate():
    assert verdict_on(torch.tensor([1, 0, 2, 3])[LABELS])["estimated_accuracy"] < 0.7


def test_a_second_opinion_counts_by_its_weight():
    agrees, objects, ignored = (
        verdict_on(LABELS, opinions=[(LABELS, 1.0), names])["estimated_accuracy"]
        for names in ((LABELS, 1.0), (NOISE, 1.0), (NOISE, 0.0))
    )
    assert objects < agrees == ignored


def test_answers_outside_the_stated_classes_count_as_wrong():
    found = verdict_on((torch.arange(400) < 100).long(), LABELS * 0, stated=(0,))
    assert 0.4 < found["estimated_accuracy"] <= found["estimated_accuracy_range"][1] <= 0.75


def test_a_retargeted_run_that_works_is_not_called_failed(trained, tmp_path):
    target = write_domain(tmp_path / "target", [40, 40, 40], seed=5)
    summary = retarget(trained, target, tmp_path / "run", eval=target)
    low, high = summary["estimated_accuracy_range"]
    assert summary["verdict"] != "failed" and low <= summary["eval_accuracy"] <= high


def test_a_frozen_backbone_judges_a_trained_network_also_when_retargeted(shift, tmp_path, tiny_transformer):
    first = shift.train(tmp_path / "first", steps=60, second_backbone=tiny_transformer)
    assert load_run(tmp_path / "first").source_sample().second_labels.bincount().tolist() == [40, 40, 40]
    second = retarget(tmp_path / "first", shift.source, tmp_path / "second")
    assert 0 < first["signals"]["second_opinion"] <= second["signals"]["second_opinion"] > 0.6


@pytest.mark.parametrize("images", [1, 3])
def test_a_second_backbone_copes_with_a_handful_of_images(shift, tmp_path, tiny_transformer, images):
    source = write_domain(tmp_path / "source", [1, 2, 9], seed=0)
    target = write_domain(tmp_path / "target", [images, 0, 0], seed=1, labelled=False)
    summary = shift.train(tmp_path / "run", source=source, target=target, second_backbone=tiny_transformer)
    assert summary["verdict"] != "good" and 0 <= summary["signals"]["second_opinion"] <= 1


@pytest.mark.parametrize(("side", "second"), [(16, None), (64, QUICK_BACKBONE)])
def test_only_a_network_on_tiny_images_goes_without_a_second_backbone(shift, tmp_path, side, second):
    source = write_domain(tmp_path / "source", 3, seed=0)
    for path in source.glob("*/*"):
        Image.open(path).resize((side, side)).save(path)
    plan = make_plan(shift.settings(tmp_path, source=source, backbone="digits"))
    assert plan.settings.second_backbone == second


def test_a_run_that_collapses_is_called_failed(shift, tmp_path, monkeypatch):
    monkeypatch.setitem(
        TARGET_LOSSES, "mec", lambda views, _: -100 * torch.cat(views).log_softmax(1)[:, 0].mean()
    )
    summary = shift.train(tmp_path, steps=40, normalise_logits=False, held_out=0, ramp=0.0)
    assert summary["verdict"] == "failed" and "collapsed" in " ".join(summary["reasons"])


@pytest.mark.parametrize("accuracy", [0.6, 0.95])
def test_calibrated_confidence_equals_the_estimate(accuracy):
    logits = 6 * torch.randn(300, 5, generator=torch.Generator().manual_seed(0))
    confidence = (logits / fit_temperature(logits, accuracy)).softmax(1).amax(1)
    assert confidence.mean().item() == pytest.approx(accuracy, abs=1e-3)
