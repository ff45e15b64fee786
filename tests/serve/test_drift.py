import math
from pathlib import Path

import httpx
import numpy as np
import psutil

from benchmarks.serving.servers import our_server, wait_for_log
from serve.model_card import DriftRule
from serve.worker.drift import DriftWindow
from tests.serve.clients import classify_batch, connect, metric, paused
from tests.serve.tiny_model import plain

RULE = DriftRule(window=4, threshold=1.0)


def test_the_score_is_the_mean_square_of_the_latest_windows_mean(tmp_path: Path) -> None:
    window = DriftWindow(tmp_path, RULE, 2)
    window.add(np.float32([[90, 90]] * 7 + [[1, 0], [3, 0], [1, -2], [3, -2]]))
    report = window.report()
    assert (report.score, report.seen, report.status) == ((2**2 + 1**2) / 2, 11, "drift")


def test_a_signature_that_is_not_finite_is_left_out(tmp_path: Path) -> None:
    window = DriftWindow(tmp_path, RULE, 2)
    window.add(np.float32([[1, 1]] * 4 + [[np.nan, 0], [0, np.inf]]))
    report = window.report()
    assert (report.score, report.seen, report.status) == (1, 4, "ok")


def test_two_workers_fill_one_window_that_warms_up_drifts_and_recovers(model: Path) -> None:
    with our_server(model, DWT_MEC_WORKERS="2") as server:
        wait_for_log(server, "Ready:", 2)  # one paused as it starts might hold the lock
        _, first, second = server.processes()

        def send(level: int, count: int, without: psutil.Process) -> tuple[dict, float, float]:
            with paused(without), connect(server) as client:
                classify_batch(client, [plain(level)] * count).raise_for_status()
                gauges = metric(client, "dwt_mec_drift_score"), metric(client, "dwt_mec_drift")
                return client.get("/drift").json(), *gauges

        report, score, alarm = send(128, 5, without=first)
        assert (report["status"], report["score"], math.isnan(score), alarm) == ("warming_up", None, True, 0)

        report, score, alarm = send(128, 1, without=second)
        assert (report["status"], report["seen"], report["advice"], score, alarm) == ("ok", 6, None, 0, 0)

        report, score, alarm = send(128 + 102, 3, without=first)  # half of the window has the signature 4
        assert (report["status"], report["score"], score, alarm) == ("drift", 4, 4, 1)
        assert "python -m adapt.retarget" in report["advice"]

        report, score, alarm = send(128, 6, without=second)
        assert (report["status"], score, alarm) == ("ok", 0, 0)


def test_a_model_without_drift_statistics_says_so(strict_client: httpx.Client) -> None:
    response = strict_client.get("/drift")
    assert response.status_code == 404
    assert "without drift statistics" in response.json()["error"]
