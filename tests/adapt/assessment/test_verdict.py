import pytest
import torch

from adapt.assessment.estimate import estimate_accuracy, fit_temperature, measure_signals
from adapt.assessment.evidence import Evidence
from adapt.assessment.verdict import judge
from adapt.nn.backbones import Backbone
from adapt.nn.classifier import Blueprint, Outputs
from adapt.runs.run import SourceSample
from adapt.training.step import TARGET_LOSSES

BLUEPRINT = Blueprint(
    backbone=Backbone(library="small", name="digits", image_size=28),
    classes=[*"abcd"],
    sources=["s"],
    targets=["t"],
)
LABELS = torch.arange(400) % 4


def verdict_on(predicted, features_of=LABELS, unsteady=0):
    """A target whose features show `features_of`, with the first `unsteady` predictions changed by a view."""
    torch.manual_seed(0)
    centres, sure = 3 * torch.randn(8, 200), 9 * torch.eye(4)
    source = SourceSample(
        centres[LABELS] + torch.randn(400, 200), sure[LABELS], LABELS, torch.ones(400, dtype=bool)
    )
    augmented = sure[predicted]
    augmented[:unsteady] = augmented[:unsteady].roll(1, 1)
    evidence = Evidence(
        source, None, None, Outputs(centres[features_of] + torch.randn(400, 200), sure[predicted]), augmented
    )
    estimate = estimate_accuracy(measure_signals(evidence), classes=4)
    return judge(evidence, estimate, BLUEPRINT), estimate


@pytest.mark.parametrize(
    ("case", "verdict", "reason"),
    [
        ({"predicted": LABELS}, "good", "follow the target's own clusters"),
        ({"predicted": LABELS, "unsteady": 300}, "uncertain", "change under perturbation"),
        ({"predicted": LABELS.clamp(max=2)}, "uncertain", "Hardly any image is predicted as: d."),
        ({"predicted": LABELS * 0 + 1}, "failed", "calls 100% of the target 'b'"),
        ({"predicted": LABELS, "features_of": LABELS + 4}, "failed", "look nothing like"),
    ],
)
def test_each_kind_of_trouble_gets_its_verdict_and_reason(case, verdict, reason):
    found, _ = verdict_on(**case)
    assert found["verdict"] == verdict and reason in found["reasons"][0] and found["next_steps"]
    assert (found["estimated_accuracy"] == 0.25) == (verdict == "failed")


def test_the_range_widens_as_the_estimate_falls():
    (_, steady), (_, unsteady) = verdict_on(LABELS), verdict_on(LABELS, unsteady=200)
    assert unsteady.low < unsteady.accuracy < unsteady.high and unsteady.accuracy < steady.accuracy - 0.15
    assert unsteady.high - unsteady.low > 2 * (steady.high - steady.low)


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
