import numpy as np
import pytest
import torch

from adapt.data.measurement import Measurement
from adapt.runs.run import load_run


@pytest.mark.parametrize(
    ("right", "count", "verdict"), [(92, 100, "good"), (22, 25, "uncertain"), (45, 100, "failed")]
)
def test_a_measurement_decides_the_verdict_and_the_confidence(
    shift, tmp_path, monkeypatch, capsys, right, count, verdict
):
    measurement = Measurement(np.arange(count) < right, np.arange(count), {})
    monkeypatch.setattr("adapt.training.stages.measure", lambda *_: [measurement])
    measured = measurement.interval
    summary = shift.train(tmp_path, steps=10)
    assert summary["verdict"] == verdict
    assert (summary["measured_accuracy"], *summary["measured_accuracy_range"]) == measured
    assert f"Measured  {measured.accuracy:.0%}" in capsys.readouterr().out
    assert f"Measured accuracy <strong>{measured.accuracy:.0%}" in (tmp_path / "report.html").read_text()
    run = load_run(tmp_path)
    confidence = run.predictor()(torch.from_numpy(run.target_sample()))[0].amax(1)
    assert confidence.mean().item() == pytest.approx(measured.accuracy, abs=0.01)
