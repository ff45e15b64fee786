import asyncio
import io
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import httpx
import psutil
import pytest
from PIL import Image

from benchmarks.serving.servers import our_server, wait_for_log
from serve.answers import Feedback, Prediction, Refusal
from serve.store import Store, digest_of, kept_images
from serve.worker import keeper
from tests.serve.clients import TOKEN, classify, classify_batch, connect, id_of, metric, paused
from tests.serve.tiny_model import CLASSES, picture, plain, unseen


@pytest.fixture
def client(keeping_server):
    with connect(keeping_server, TOKEN) as connected:
        yield connected


def correct(client, answer_id, label="g", **fields):
    return client.post("/feedback", json={"id": answer_id, "label": label, **fields})


def label_of(store, image):
    return next(each.label for each in kept_images(store) if each.path.read_bytes() == image)


def test_each_answer_has_its_own_id_also_without_a_store(server):
    with connect(server) as client:
        first, second = classify_batch(client, [picture("g")] * 2).json()
        refused = correct(client, first["id"])
    assert first["id"] != second["id"]
    assert (refused.status_code, "--keep" in refused.json()["error"]) == (404, True)


def test_a_correction_is_recorded_once_and_replaced_only_on_request(client, store):
    before, answer = metric(client, "dwt_mec_corrections_total"), classify(client, image := unseen()).json()
    assert correct(client, answer["id"], CLASSES[4]).json() == {"id": answer["id"], "label": CLASSES[4]}
    for label in (CLASSES[4], "g"):
        again = correct(client, classify(client, image).json()["id"], label)
        assert (again.status_code, CLASSES[4] in again.json()["error"]) == (409, True)
    assert label_of(store, image) == CLASSES[4]
    assert correct(client, answer["id"], "None of these", replace=True).status_code == 200
    assert label_of(store, image) == "None of these"
    assert metric(client, "dwt_mec_corrections_total") == before + 2


def test_bad_feedback_gets_a_documented_status_and_a_reason(client, monkeypatch):
    good = classify(client, unseen()).json()["id"]
    monkeypatch.setattr(keeper.time, "time", lambda: 1e9)
    old = keeper.new_id()
    monkeypatch.undo()
    documented = client.get("/docs.json").json()["paths"]["/feedback"]["post"]["responses"]
    for request, status, words in [
        *(({"json": {"id": bad, "label": "g"}}, 404, "no answer") for bad in ("", "../x", good[::-1])),
        ({"json": {"id": old, "label": "g"}}, 410, "no longer kept"),
        *(({"json": {"id": good, "label": bad}}, 422, "no class") for bad in ("G", "")),
        *(({"json": bad}, 400, "JSON object") for bad in ([], {"id": good}, {"id": 1, "label": "g"})),
        ({"content": b'{"id": "\\ud800", "label": ' + b"[" * 9000}, 400, "JSON object"),
        ({"content": iter([bytes(16_001)])}, 413, "16,000 bytes"),
    ]:
        response = client.post("/feedback", **request)
        assert (response.status_code, words in response.json()["error"]) == (status, True)
        assert str(status) in documented


def test_the_queue_holds_doubtful_answers_with_their_pictures_until_they_are_corrected(client, model):
    answer = classify(client, plain(250, side=600, format="TIFF")).json()
    shown = client.get("/picture", params={"id": answer["id"]})
    assert Image.open(io.BytesIO(shown.content), formats=["JPEG"]).size == (512, 512)
    queue = client.get("/queue").json()
    assert queue["answers"][0] == answer | {"model": id_of(model), "time": queue["answers"][0]["time"]}
    correct(client, answer["id"]).raise_for_status()
    assert client.get("/queue").json() == {"waiting": queue["waiting"] - 1, "answers": queue["answers"][1:]}


@pytest.mark.parametrize(("method", "route"), [("POST", "/feedback"), ("GET", "/queue"), ("GET", "/picture")])
def test_other_sites_cannot_use_the_store(server, method, route):
    with connect(server) as client:
        assert client.request(method, route, headers={"Origin": "https://other.example"}).status_code == 403


def test_a_slow_disk_holds_answers_back_and_refuses_a_flood_but_skips_no_image(tmp_path, monkeypatch):
    async def flood():
        answers = [Prediction(label="g", confidence=1, top=[]) for _ in range(40)]
        with store._lock:
            keeping = asyncio.gather(*(own.keep(plain(n), each, "m") for n, each in enumerate(answers)))
            await asyncio.sleep(0)
            calls = [asyncio.create_task(own.correct(Feedback(id=each.id, label="h"))) for each in answers]
            await asyncio.sleep(0.1)
            assert not keeping.done()
        await keeping
        return await asyncio.gather(*calls, return_exceptions=True)

    monkeypatch.setattr(keeper, "MOST_WAITING_BYTES", 1)
    with closing(own := keeper.Keeper(store := Store(tmp_path))):
        refused = [each.response().status_code for each in asyncio.run(flood()) if isinstance(each, Refusal)]
    assert refused == [429] * 8
    assert sorted(each.label or "" for each in kept_images(tmp_path)) == [""] * 8 + ["h"] * 32


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux limits the files of another process")
def test_another_worker_a_full_disk_and_kill_9_lose_no_acknowledged_correction(model, tmp_path):
    acknowledged, enough = set(), threading.Event()

    def answer_and_correct(client):
        response = correct(client, classify(client, image := unseen()).json()["id"])
        if response.status_code == 200:
            acknowledged.add(digest_of(image))
        return response

    def until_killed():
        with connect(server) as client, suppress(httpx.TransportError):
            for number in itertools.count():
                answer_and_correct(client).raise_for_status()
                if number == 8:
                    enough.set()

    with our_server(model, DWT_MEC_WORKERS="2", DWT_MEC_KEEP=str(tmp_path)) as server:
        wait_for_log(server, "Ready:", 2)
        _, *workers = server.processes()
        with paused(workers[0]), connect(server) as client:
            answer_id = classify(client, image := unseen()).json()["id"]
            client.get("/picture", params={"id": answer_id})  # so that it is paused without the lock
        with paused(workers[1]), connect(server) as client:
            correct(client, answer_id).raise_for_status()
            acknowledged.add(digest_of(image))

        with connect(server) as client:
            answer_id = classify(client, unseen()).json()["id"]
            client.get("/picture", params={"id": answer_id})
            for limit, status in ((1, 507), (psutil.RLIM_INFINITY, 200)):
                for worker in workers:
                    worker.rlimit(psutil.RLIMIT_FSIZE, (limit, psutil.RLIM_INFINITY))
                assert classify(client, unseen()).status_code == 200
                assert correct(client, answer_id).status_code == status

        with ThreadPoolExecutor(4) as threads:
            clients = [threads.submit(until_killed) for _ in range(4)]
            enough.wait(60)
            for process in server.processes():
                process.kill()
        assert [each.result() for each in clients] and len(acknowledged) > 9
    corrected = [each for each in kept_images(tmp_path) if each.label]
    assert {digest_of(each.path.read_bytes()) for each in corrected} >= acknowledged
    with closing(Store(tmp_path)) as reopened:
        reopened.tidy()
    assert [each for each in kept_images(tmp_path) if each.label] == corrected
