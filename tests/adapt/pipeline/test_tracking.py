import json
import struct
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from tensorboardX.proto.event_pb2 import Event

from adapt.callback import Callback, reporting_to
from adapt.errors import InputError
from adapt.pipeline.tracking import MLFLOW_DEFAULTS, MlflowLogger


class Tracker(BaseHTTPRequestHandler):
    """As much of MLflow's REST interface as a run needs."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.calls.append((self.path.rpartition("/")[2], json.loads(body or "{}")))
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(b'{"experiment": {"experiment_id": "1"}, "run": {"info": {"run_id": "r"}}}')

    do_GET = do_POST


@pytest.fixture
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Tracker) as server:
        server.calls, server.status = [], 200
        for name in MLFLOW_DEFAULTS:
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def values(path):
    """A record is a length, its checksum, an event, and its checksum."""
    content = path.read_bytes()
    while content:
        (length,) = struct.unpack_from("<Q", content)
        event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
        yield from ((each.tag, each) for each in event.summary.value)


def test_both_trackers_get_the_settings_the_losses_and_the_score_but_no_estimate(shift, server, tmp_path):
    summary = shift.train(tmp_path / "run", eval=shift.test, tensorboard=tmp_path / "board", mlflow="strokes")
    last = json.loads((tmp_path / "run/metrics.jsonl").read_text().splitlines()[-1])
    expected = {"source_loss": last["source_loss"], "eval_accuracy": summary["eval_accuracy"]}

    def sent(kind):
        return {each["key"]: each["value"] for _, body in server.calls for each in body.get(kind, [])}

    (events,) = tmp_path.glob("board/run/version_0/events.*")
    board, calls = dict(values(events)), dict(server.calls)
    for metrics in ({name: each.simple_value for name, each in board.items()}, sent("metrics")):
        assert {name: metrics[name] for name in expected} == pytest.approx(expected)
        assert "estimated_accuracy" not in metrics
    assert b'"steps": 4' in board["settings/text_summary"].tensor.string_val[0]
    assert (calls["create"]["run_name"], calls["update"]["status"]) == ("run", "FINISHED")
    assert sent("params")["steps"] == "4"


def test_a_tracker_that_goes_away_costs_one_warning_and_one_retry_and_its_run_is_ended(server):
    heard, callback, logger = [], Callback(), MlflowLogger("strokes", "run")
    callback.message = lambda level, text: heard.append(level)
    server.calls, server.status = [], 503
    with reporting_to(callback):
        for step in range(3):
            logger.log_metrics({"source_loss": 1.0}, step)
        server.status = 200
        logger.finalize("success")
    calls = [name for name, _ in server.calls]
    assert (heard, calls.count("log-batch"), calls[-1]) == (["warning"], 2, "update")


def test_a_tracker_that_cannot_start_stops_the_run_before_it_writes(shift, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="give another --tensorboard"):
        shift.train(tmp_path / "run", tensorboard=tmp_path / "file")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "nonsense://")
    with pytest.raises(InputError, match="MLFLOW_TRACKING_URI"):
        shift.train(tmp_path / "run", mlflow="strokes")
    monkeypatch.setitem(sys.modules, "mlflow", None)
    with pytest.raises(InputError, match="pip install mlflow"):
        shift.train(tmp_path / "run", mlflow="strokes")
    assert not (tmp_path / "run/run.json").exists()
