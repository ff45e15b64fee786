import asyncio
import json
import random
import socket
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import httpx
import psutil
import pytest
from starlette.requests import Request

from benchmarks.serving.load import BOUNDARY, classify_request
from benchmarks.serving.servers import HOST, Server
from serve.answers import Refusal
from serve.web import gate
from serve.web.gate import HEALTH_CHECKS, METHODS
from tests.image_variants import png_bytes
from tests.serve.clients import TOKEN, HeldRequest, classify, classify_batch, connect
from tests.serve.tiny_model import picture, plain

PICTURE = picture("upright")
FORM = classify_request(PICTURE).split(b"\r\n\r\n", 1)[1]
FORM_TYPE = {"Content-Type": f"multipart/form-data; boundary={BOUNDARY.decode()}"}


@pytest.mark.parametrize(
    ("request_fields", "status", "words"),
    [
        ({"files": {"image": b"words"}}, 422, "not an image"),
        ({"files": {"image": b""}}, 422, "empty"),
        ({"files": {"image": PICTURE[:200]}}, 422, "truncated"),
        ({"files": {"image": png_bytes(50_000, 50_000)}}, 413, "50,000 x 50,000"),
        ({"files": {"photo": PICTURE}}, 400, "no field `image`"),
        ({"files": [("image", PICTURE)] * 2}, 413, "takes one"),
        ({"files": {"image": PICTURE, "top_k": b"3"}}, 400, "top_k"),
        *(
            ({"files": {"image": PICTURE}, "data": {"top_k": k}}, 400, "top_k")
            for k in (0, -1, 1.5, "9" * 5000)
        ),
        ({"content": b"words", "headers": FORM_TYPE}, 400, "cannot be read"),
        ({"content": FORM[:300], "headers": FORM_TYPE}, 400, "closing boundary"),
        ({"content": FORM, "headers": {"Content-Type": "multipart/form-data"}}, 400, "boundary"),
        ({"content": b"words", "headers": {"Content-Type": "image/png"}}, 422, "not an image"),
        ({"content": png_bytes(50_000, 50_000)}, 413, "50,000 x 50,000"),
        ({"content": PICTURE, "params": {"top_k": "all"}}, 400, "top_k"),
        ({"content": b'{"image": '}, 400, "one object"),
        ({"json": {"image": [[]] * 2000}}, 400, "one object"),
        ({"json": {"photo": "AAAA"}}, 400, "no field `image`"),
        *(({"json": {"image": value}}, 400, "base64") for value in (None, 7, "é", "a.png")),
        *(({"json": {"image": "AAAA", "top_k": k}}, 400, "top_k") for k in (0, True, 1.5, [1])),
        ({}, 415, "multipart/form-data"),
    ],
)
def test_bad_input_gets_a_documented_status_and_a_reason(
    client: httpx.Client, request_fields: dict[str, Any], status: int, words: str
) -> None:
    response = client.post("/classify", **request_fields)
    assert response.status_code == status
    assert words in response.json()["error"]
    assert str(status) in client.get("/docs.json").json()["paths"]["/classify"]["post"]["responses"]


def test_a_damaged_form_or_header_is_never_a_server_error(client: httpx.Client) -> None:
    seeded, statuses = random.Random(0), set()
    for _ in range(300):
        form, content_type = bytearray(FORM), bytearray(FORM_TYPE["Content-Type"].encode())
        if seeded.random() < 0.3:
            content_type.insert(seeded.randrange(1, len(content_type)), seeded.choice(b'";=*\\\xe9\xff'))
        else:
            form[seeded.randrange(200)] = seeded.choice(b'\0\r\n-";=*:\xff')
        headers = {b"Content-Type": bytes(content_type)}
        statuses.add(client.post("/classify", content=bytes(form), headers=headers).status_code)
    assert statuses == {200, 400, 415, 422}


@pytest.mark.parametrize(("route", "field"), [("/classify", "image"), ("/classify_batch", "images")])
def test_a_url_in_a_file_field_is_refused_and_never_fetched(
    client: httpx.Client, route: str, field: str
) -> None:
    with socket.create_server((HOST, 0)) as listener:
        url = f"http://{HOST}:{listener.getsockname()[1]}/photo.png"
        ways = [{"files": {field: (None, url)}}, {"data": {field: url}}, {"json": {field: url}}]
        assert [client.post(route, **way).status_code for way in ways] == [400] * 3
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_path_in_a_file_field_is_not_opened(client: httpx.Client, tmp_path: Path) -> None:
    (tmp_path / "photo.png").write_bytes(PICTURE)
    response = client.post("/classify", files={"image": (None, str(tmp_path / "photo.png"))})
    assert (response.status_code, "never opened" in response.json()["error"]) == (400, True)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that a process writes")
def test_a_large_upload_is_never_written_to_a_file(server: Server, client: httpx.Client) -> None:
    def written() -> int:
        return sum(process.io_counters().write_chars for process in server.processes())

    image, before = plain(99, side=1500, format="BMP"), written()
    assert classify(client, image).status_code == 200
    assert written() - before < len(image) / 10


def test_a_declared_length_past_the_limit_is_refused_before_the_body_is_sent(strict_server: Server) -> None:
    held = HeldRequest(strict_server, bytes(1_000_000))
    with closing(held.socket):
        assert held.first_status == 413


def test_a_body_without_a_length_is_refused_at_the_limit(strict_client: httpx.Client) -> None:
    def chunked(padding: int) -> httpx.Response:
        chunks = iter([FORM[:-50], bytes(padding), FORM[-50:]])
        return strict_client.post("/classify", content=chunks, headers=FORM_TYPE)

    assert chunked(0).status_code == 200
    refused = chunked(1_000_001 - len(FORM))
    assert "content-length" not in refused.request.headers
    assert (refused.status_code, "1,000,000 bytes" in refused.json()["error"]) == (413, True)


def test_the_pixel_limit_is_exact(strict_client: httpx.Client) -> None:
    assert [classify(strict_client, plain(9, side)).status_code for side in (1000, 1001)] == [200, 413]


def test_the_batch_limit_is_exact_even_with_a_shorter_queue(strict_client: httpx.Client) -> None:
    statuses = [
        classify_batch(strict_client, [plain(9)] * count, top_k=1).status_code for count in (64, 65, 2000)
    ]
    assert statuses == [200, 413, 413]


def test_a_full_queue_refuses_the_excess_and_recovers(
    strict_server: Server, strict_client: httpx.Client
) -> None:
    held = [HeldRequest(strict_server, PICTURE) for _ in range(4)]
    assert [request.first_status for request in held] == [100] * 4
    refused = classify(strict_client, PICTURE)
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert "queue is full" in refused.json()["error"]
    assert strict_client.get("/readyz").status_code == 200

    assert [json.loads(request.finish()[1])["label"] for request in held] == ["upright"] * 4
    assert classify(strict_client, PICTURE).status_code == 200


def test_a_client_that_leaves_gives_its_place_back(
    strict_server: Server, strict_client: httpx.Client
) -> None:
    for _ in range(12):
        held = HeldRequest(strict_server, PICTURE)
        held.socket.close()
        assert held.first_status == 100
    assert classify(strict_client, PICTURE).status_code == 200
    assert "Traceback" not in strict_server.log.read_text()


def test_a_pickle_is_refused_with_no_traceback(server: Server, client: httpx.Client) -> None:
    headers = {"Content-Type": "application/vnd.bentoml+pickle; charset=x"}
    response = client.post("/classify", content=PICTURE, headers=headers)
    assert (response.status_code, "pickle is never read" in response.json()["error"]) == (415, True)
    assert "Traceback" not in server.log.read_text()


def test_an_offer_of_http2_keeps_its_body(client: httpx.Client) -> None:
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
    assert client.post("/classify", files={"image": PICTURE}, headers=offer).json()["label"] == "upright"


def test_silent_connections_are_closed_and_stalled_uploads_make_way(
    strict_server: Server, strict_client: httpx.Client
) -> None:
    stalled = [HeldRequest(strict_server, PICTURE) for _ in range(4)]
    silent, unfinished, second = (socket.create_connection((HOST, strict_server.port), 50) for _ in range(3))
    second.sendall(b"HEAD /livez HTTP/1.1\r\nHost: here\r\n\r\n")
    assert second.recv(1000).startswith(b"HTTP/1.1 200")
    for connection in (unfinished, second):
        connection.sendall(b"POST /classify HTTP/1.1\r\n")
    for connection in (silent, unfinished, second):
        with connection:
            assert connection.recv(1) == b""

    assert stalled.pop().finish()[0] == 200  # nobody has needed its place
    recent = HeldRequest(strict_server, PICTURE)
    assert classify(strict_client, PICTURE).status_code == 200
    assert recent.finish()[0] == 200
    for request in stalled:
        with request.socket:
            assert request.socket.recv(1000).startswith(b"HTTP/1.1 408")


@pytest.mark.parametrize(
    ("bytes_each_second", "keeps_place"), [([20_000] * 9, True), ([1] * 9, False), ([10**7] + [0] * 8, False)]
)
def test_only_a_steady_upload_keeps_its_place_in_a_full_queue(
    monkeypatch: pytest.MonkeyPatch, bytes_each_second: list[int], keeps_place: bool
) -> None:
    queue, seconds = gate.Admission(1), []
    monkeypatch.setattr(gate, "time", SimpleNamespace(monotonic=lambda: len(seconds)))

    async def receive() -> dict[str, bytes]:
        seconds.append(1)
        return {"body": bytes(bytes_each_second[len(seconds) - 1])}

    async def upload() -> None:
        async with queue.uploading(Request({"type": "http"}, receive)) as request:
            for _ in bytes_each_second:
                await request.receive()
            with queue.classifying(1):  # a newcomer
                await asyncio.sleep(60)

    with pytest.raises(Refusal, match="queue is full" if keeps_place else "stalled"):
        asyncio.run(upload())


def test_an_upload_that_never_ends_is_given_up(monkeypatch: pytest.MonkeyPatch) -> None:
    async def upload() -> None:
        async with gate.Admission(1).uploading(Request({"type": "http"})):
            await asyncio.sleep(60)

    monkeypatch.setattr(gate, "UPLOAD_SECONDS", 0.01)
    with pytest.raises(Refusal, match="took more than") as refusal:
        asyncio.run(upload())
    assert refusal.value.response().status_code == 408


@pytest.mark.parametrize("token", [None, TOKEN[:-1], TOKEN + "x"])
def test_the_token_guards_every_route_but_the_health_checks(strict_server: Server, token: str | None) -> None:
    routes = METHODS | {"/nowhere": ("GET",)}
    with connect(strict_server, token) as stranger:
        statuses = {path: stranger.request(methods[0], path).status_code for path, methods in routes.items()}
    assert statuses == dict.fromkeys(routes, 401) | dict.fromkeys(HEALTH_CHECKS, 200)


def test_a_token_that_is_not_ascii_is_just_wrong(strict_client: httpx.Client) -> None:
    assert strict_client.get("/info", headers={"Authorization": b"Bearer \xff\xfe"}).status_code == 401


def test_unknown_routes_and_methods_are_refused_and_add_no_time_series(client: httpx.Client) -> None:
    assert client.get("/no-such-route").status_code == 404
    wrong = client.get("/classify")
    assert (wrong.status_code, wrong.headers["allow"]) == (405, "POST")
    assert "no-such-route" not in client.get("/metrics").text
