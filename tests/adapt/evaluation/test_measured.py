import numpy as np
import pytest
import torch

from adapt.data.domains import UNLABELLED, Domain
from adapt.evaluation.evidence import Measurement
from adapt.runs.run import load_run


@pytest.mark.parametrize(
    ("right", "count", "verdict"), [(92, 100, "good"), (22, 25, "uncertain"), (45, 100, "failed")]
)
def test_a_measurement_decides_the_verdict_and_the_confidence(
    shift, tmp_path, monkeypatch, capsys, right, count, verdict
):
    rows = np.arange(count)
    measurement = Measurement(
        rows, rows < right, rows, np.ones_like(rows), 0, np.eye(3, dtype=np.float32)[rows % 3]
    )
    (sheet := tmp_path / "labels.csv").write_text(
        "path,label\n" + "".join(f"{row:03}.png,block\n" for row in rows)
    )
    monkeypatch.setattr(Domain, "training_labels", property(lambda own: np.full_like(own.labels, UNLABELLED)))
    monkeypatch.setattr("adapt.pipeline.rounds.measure", lambda *_: [measurement])
    measured = measurement.interval
    summary = shift.train(out := tmp_path / "run", steps=10, labels=sheet, score_unadapted=False)
    assert summary["verdict"] == verdict
    assert (summary["measured_accuracy"], *summary["measured_accuracy_range"]) == measured
    assert f"Measured  {measured.accuracy:.1%}" in capsys.readouterr().out
    assert f"Measured accuracy <strong>{measured.accuracy:.1%}" in (out / "report.html").read_text()
    run = load_run(out)
    confidence = run.predictor()(torch.from_numpy(run.target_sample()))[0].amax(1)
    assert confidence.mean().item() == pytest.approx(measured.accuracy, abs=0.01)
