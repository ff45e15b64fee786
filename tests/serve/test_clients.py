import base64
import json

import pytest

from adapt.errors import InputError
from serve.settings import Settings
from tests.serve.clients import classify, connect
from tests.serve.tiny_model import picture, plain

PICTURE = picture("mirrored")
BASE64 = base64.b64encode(PICTURE).decode()
WAYS = {
    "a part without a file name": {"files": {"image": (None, PICTURE)}},
    "a bare body": {"content": PICTURE},
    "a body with its type": {"content": PICTURE, "headers": {"Content-Type": "image/png"}},
    "curl's default type": {
        "content": PICTURE,
        "headers": {"Content-Type": "application/x-www-form-urlencoded"},
    },
    "base64": {"json": {"image": BASE64}},
    "a data URL": {"json": {"image": f"data:image/png;base64,{BASE64}"}},
    "base64 in lines": {"json": {"image": base64.encodebytes(PICTURE).decode()}},
    "base64 for URLs": {"json": {"image": base64.urlsafe_b64encode(PICTURE).decode().rstrip("=")}},
    "JSON without its type": {"content": json.dumps({"image": BASE64, "top_k": None})},
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_sending_an_image_gets_the_same_answer(client, way):
    answer = client.post("/classify?top_k=2", **WAYS[way]).json()
    assert answer == classify(client, PICTURE, top_k=2).json() and len(answer["top"]) == 2


def test_top_k_in_the_body_comes_before_the_query(client):
    assert len(client.post("/classify?top_k=3", json={"image": BASE64, "top_k": 1}).json()["top"]) == 1


def test_a_batch_takes_large_parts_without_file_names_and_top_k_in_the_query(client):
    files = [("images", (None, plain(99, side=700, format="BMP")))] * 2
    assert [len(answer["top"]) for answer in client.post("/classify_batch?top_k=1", files=files).json()] == [
        1,
        1,
    ]


def test_the_limits_hold_for_each_way(strict_client):
    def statuses(image):
        in_json = json.dumps({"image": base64.b64encode(image).decode()}).encode()
        return [
            strict_client.post("/classify", content=iter([body])).status_code for body in (image, in_json)
        ]

    assert statuses(plain(9, 1000)) == [200, 200]
    assert statuses(plain(9, 1001)) == statuses(PICTURE + bytes(1_000_000)) == [413, 413]


def test_openapi_describes_each_way(client):
    operation = client.get("/docs.json").json()["paths"]["/classify"]["post"]
    assert {"application/json", "image/*", "multipart/form-data"} < set(operation["requestBody"]["content"])
    assert [(each["name"], each["in"]) for each in operation["parameters"]] == [
        ("top_k", "query"),
        ("heat_map", "query"),
    ]


def test_browsers_may_call_only_from_the_listed_origins(client, strict_server):
    def allowed(caller, method, origin):
        asking = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "authorization"}
        response = caller.request(method, "/classify", headers={"Origin": origin} | asking)
        return response.status_code, response.headers.get("access-control-allow-origin")

    with connect(strict_server) as stranger:
        assert allowed(stranger, "OPTIONS", "https://app.example") == (200, "https://app.example")
        assert allowed(stranger, "POST", "http://localhost:8080") == (401, "http://localhost:8080")
        assert allowed(stranger, "OPTIONS", "https://other.example") == (400, None)
    assert allowed(client, "OPTIONS", "https://app.example") == (405, None)


@pytest.mark.parametrize("origins", ["app.example", "https://app.example/page", "https://*.example", "null"])
def test_an_origin_that_no_browser_would_match_is_refused(origins, monkeypatch):
    monkeypatch.setenv("DWT_MEC_CORS_ORIGINS", origins)
    with pytest.raises(InputError, match=r"DWT_MEC_CORS_ORIGINS.*such as https://"):
        Settings.from_environment()
