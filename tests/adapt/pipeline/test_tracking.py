import json
import shutil
import struct
import sys

import pytest
from tensorboardX.proto.event_pb2 import Event

from adapt.callback import Callback, reporting_to
from adapt.errors import InputError
from adapt.pipeline.tracking import MlflowLogger


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "store").as_uri())
    return tmp_path / "store"


def scalars(path):
    """A record is a length, its checksum, an event, and its checksum."""
    content = path.read_bytes()
    while content:
        (length,) = struct.unpack_from("<Q", content)
        event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
        yield from (((each.tag, event.step), each.simple_value) for each in event.summary.value)


def test_both_trackers_get_the_losses_and_the_score_but_no_estimate(shift, tmp_path):
    from mlflow import MlflowClient

    summary = shift.train(tmp_path / "run", eval=shift.test, tensorboard=tmp_path / "board", mlflow="strokes")
    last = json.loads((tmp_path / "run/metrics.jsonl").read_text().splitlines()[-1])
    expected = {"source_loss": last["source_loss"], "eval_accuracy": summary["eval_accuracy"]}

    (events,) = tmp_path.glob("board/run/version_0/events.*")
    board = {name: value for (name, step), value in scalars(events) if step == last["step"]}
    client = MlflowClient()
    (run,) = client.search_runs([client.get_experiment_by_name("strokes").experiment_id])
    for metrics in (board, run.data.metrics):
        assert {name: metrics[name] for name in expected} == pytest.approx(expected)
        assert "estimated_accuracy" not in metrics
    assert (run.info.run_name, run.info.status, run.data.params["steps"]) == ("run", "FINISHED", "4")


def test_a_tracker_that_goes_away_costs_one_warning(store):
    heard, callback, logger = [], Callback(), MlflowLogger("strokes", "run")
    callback.message = lambda level, text: heard.append(level)
    shutil.rmtree(store)
    with reporting_to(callback):
        logger.log_metrics({"source_loss": 1.0}, 1)
        logger.finalize("success")
    assert heard == ["warning"]


def test_a_tracker_that_cannot_start_stops_the_run_before_it_writes(shift, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "nonsense://")
    with pytest.raises(InputError, match="MLFLOW_TRACKING_URI"):
        shift.train(tmp_path / "run", mlflow="strokes")
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(InputError, match="pip install mlflow"):
        shift.train(tmp_path / "run", mlflow="strokes")
    assert not (tmp_path / "run/run.json").exists()
