import pytest
import torch

from adapt.assessment.conclusion import conclude
from adapt.assessment.evidence import Estimate
from adapt.runs.run import load_run


@pytest.mark.parametrize(
    ("measured", "verdict"),
    [
        (Estimate(0.92, 0.85, 0.96), "good"),
        (Estimate(0.88, 0.70, 0.96), "uncertain"),
        (Estimate(0.45, 0.35, 0.55), "failed"),
    ],
)
def test_a_measurement_decides_the_verdict_and_the_confidence(
    shift, tmp_path, monkeypatch, capsys, measured, verdict
):
    def with_measurement(run, evidence, *rest):
        evidence[0].measured = measured
        return conclude(run, evidence, *rest)

    monkeypatch.setattr("adapt.training.session.conclude", with_measurement)
    summary = shift.train(tmp_path, steps=10)
    assert summary["verdict"] == verdict
    assert (summary["measured_accuracy"], *summary["measured_accuracy_range"]) == measured
    assert f"Measured  {measured.accuracy:.0%}" in capsys.readouterr().out
    assert f"Measured accuracy <strong>{measured.accuracy:.0%}" in (tmp_path / "report.html").read_text()
    run = load_run(tmp_path)
    confidence = run.predictor()(torch.from_numpy(run.target_sample()))[0].amax(1)
    assert confidence.mean().item() == pytest.approx(measured.accuracy, abs=0.01)
