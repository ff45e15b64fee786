import math
import time

from benchmarks.serving.servers import our_server, wait_for_log
from benchmarks.serving.swaps import swap_under_load
from tests.serve.clients import classify, classify_batch, connect, id_of, metric
from tests.serve.tiny_model import CLASSES, card, first_card, picture, plain, write_model


def test_swaps_under_load_fail_no_request_and_each_answer_names_its_model(model):
    outcome = swap_under_load(model, [picture(label) for label in CLASSES], 4)
    assert (outcome.failed, outcome.misnamed, outcome.models) == (0, 0, 3)


def test_drift_and_metrics_follow_the_model_and_a_new_worker_never_takes_a_bad_file(tmp_path):
    def take_up(metadata):
        write_model(model, metadata)
        while client.get("/info").json()["model_id"] != id_of(model):
            time.sleep(0.05)

    def drift():
        classify_batch(client, [plain(250)] * 6)
        assert (client.get("/drift").json()["seen"], metric(client, "dwt_mec_drift")) == (6, 1)

    model, scratch = write_model(tmp_path / "model.onnx"), tmp_path / "scratch"
    scratch.mkdir()
    with our_server(model, DWT_MEC_WORKERS="1", DWT_MEC_WATCH="1", TMPDIR=str(scratch)) as server:
        with connect(server) as client:
            drift()
            take_up(first_card().to_metadata())
            assert (client.get("/drift").status_code, metric(client, "dwt_mec_drift")) == (404, 0)
            take_up(card(classes=[*CLASSES[:-1], "new"]).to_metadata())
            assert math.isnan(metric(client, "dwt_mec_drift_score"))
            assert metric(client, "dwt_mec_predictions_total", label="new") == 0
            drift()
        good = id_of(model)
        model.write_bytes(model.read_bytes()[:999])
        wait_for_log(server, f"is refused: {model} is damaged")
        server.processes()[-1].kill()
        with connect(server) as client:
            answer = classify(client, picture("h"))
        assert (answer.json()["label"], answer.headers["Model-Id"]) == ("new", good)
        assert len(list(scratch.rglob("*.onnx"))) == 2
    assert not list(scratch.rglob("*.onnx"))
