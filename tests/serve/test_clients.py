import base64
import gzip
import json
import re
import zlib
from urllib.parse import urlencode

import pytest

from adapt.errors import InputError
from benchmarks.serving.load import BOUNDARY, classify_request
from serve.settings import Settings
from tests.serve.clients import TOKEN, classify, connect, without_id
from tests.serve.tiny_model import picture, plain

PICTURE = picture("mirrored")
BASE64 = base64.b64encode(PICTURE).decode()
FORM = classify_request(PICTURE).split(b"\r\n\r\n", 1)[1]
FORM_TYPE = f"multipart/form-data; boundary={BOUNDARY.decode()}"


def packed(encoding, content, kind="text/plain"):
    return {"content": content, "headers": {"Content-Encoding": encoding, "Content-Type": kind}}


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
    "base64 in a form": {"data": {"image": BASE64}},
    "a data URL in a form": {"data": {"image": f"data:image/png;base64,{BASE64}", "note": "a=b"}},
    "base64 in a form, unescaped": {"content": f"heat_map=false&image={BASE64}"},
    "escaped bytes in a form": {"content": urlencode({"image": PICTURE})},
    "base64 in a part": {"files": {"image": (None, BASE64)}},
    "base64 as a file": {"files": {"image": ("a.png", base64.encodebytes(PICTURE))}},
    "base64 as the body": {"content": BASE64},
    "a part named as a list": {"files": {"image[]": PICTURE}},
    "gzip": packed("gzip", gzip.compress(PICTURE)),
    "gzip in two members": packed("X-Gzip", gzip.compress(PICTURE[:99]) + gzip.compress(PICTURE[99:])),
    "JSON in gzip": packed("gzip", gzip.compress(json.dumps({"image": BASE64}).encode())),
    "a form in gzip": packed("gzip", gzip.compress(FORM), FORM_TYPE),
    "deflate": packed("deflate", zlib.compress(PICTURE)),
    "bare deflate": packed("deflate", zlib.compress(PICTURE, wbits=-15)),
    "identity": packed("identity", PICTURE),
    "JSON without its type": {"content": json.dumps({"image": BASE64, "top_k": None})},
}


@pytest.mark.parametrize("way", WAYS)
def test_each_way_of_sending_an_image_gets_the_same_answer(client, way):
    answer = without_id(client.post("/classify?top_k=2", **WAYS[way]))
    assert answer == without_id(classify(client, PICTURE, top_k=2)) and len(answer["top"]) == 2


def test_top_k_in_the_body_comes_before_the_query(client):
    assert len(client.post("/classify?top_k=3", json={"image": BASE64, "top_k": 1}).json()["top"]) == 1


def test_a_batch_takes_large_parts_without_file_names_and_top_k_in_the_query(client):
    files = [("images", (None, plain(99, side=700, format="BMP")))] * 2
    assert [len(answer["top"]) for answer in client.post("/classify_batch?top_k=1", files=files).json()] == [
        1,
        1,
    ]


@pytest.mark.parametrize("body", ["json", "data"])
def test_a_batch_takes_base64(client, body):
    images = [BASE64, base64.b64encode(picture("g")).decode()]
    answers = client.post("/classify_batch", **{body: {"images": images, "top_k": 1}}).json()
    assert [(each["label"], len(each["top"])) for each in answers] == [("mirrored", 1), ("g", 1)]


@pytest.mark.parametrize(
    ("request_fields", "status", "words"),
    [
        (packed("gzip", gzip.compress(PICTURE + bytes(10**6))), 413, "unpacked. .*DWT_MEC_MAX_MEGABYTES"),
        (packed("deflate", zlib.compress(bytes(10**7))), 413, "1,000,000 bytes once it is unpacked"),
        (packed("gzip", gzip.compress(PICTURE)[:-9]), 400, "damaged"),
        (packed("deflate", zlib.compress(PICTURE)[:-9]), 400, "damaged"),
        (packed("gzip", PICTURE), 400, "Content-Encoding"),
        (packed("br", PICTURE), 415, "Content-Encoding.*gzip or deflate"),
        (packed("gzip, gzip", PICTURE), 415, "once"),
    ],
)
def test_a_compressed_body_that_cannot_be_taken_is_told_why(strict_client, request_fields, status, words):
    response = strict_client.post("/classify", **request_fields)
    assert response.status_code == status and re.search(words, response.json()["error"])


def test_the_routes_answer_under_a_prefix_and_without_it(keeping_server, client):
    with connect(keeping_server, TOKEN) as proxy:
        for route in ("/shop/parts/classify", "/shop/parts/classify/", "/classify"):
            assert proxy.post(route, content=PICTURE).json()["label"] == "mirrored"
        assert proxy.get("/shop/parts", follow_redirects=True).url.path == "/shop/parts/"
        assert [proxy.get(f"/shop/{path}").status_code for path in ("parts/docs.json", "partsinfo")] == [
            200,
            404,
        ]
    with connect(keeping_server) as stranger:
        assert [stranger.get(f"/shop/parts/{route}").status_code for route in ("readyz", "info")] == [
            200,
            401,
        ]
    assert client.get("/parts/info", headers={"X-Forwarded-Prefix": "/parts/"}).status_code == 200


@pytest.mark.parametrize("prefix", ["https://example.com/parts", "/a b", "/a/../b", "/a?b"])
def test_a_prefix_that_is_no_plain_path_is_refused(prefix, monkeypatch):
    monkeypatch.setenv("DWT_MEC_PREFIX", prefix)
    with pytest.raises(InputError, match="such as /parts"):
        Settings.from_environment()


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
