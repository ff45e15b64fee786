import hashlib
import json
import random
from pathlib import Path

import bentoml
import httpx
import pytest
from bentoml.exceptions import BentoMLException

from adapt.images import decode
from benchmarks.serving.load import classify_request, send_all
from benchmarks.serving.servers import Server
from serve.classifier import Classifier
from serve.web.gate import METHODS
from tests.image_variants import variants
from tests.serve.clients import TOKEN, classify, classify_batch, metric, without_id
from tests.serve.tiny_model import CLASSES, SPEC, picture, plain


def test_an_answer_holds_the_models_own_probabilities_best_first(client: httpx.Client, model: Path) -> None:
    (expected,), _, (novelty,), _ = Classifier(model).run(decode(picture("mirrored"), SPEC)[None])
    ranked = sorted(zip(expected.tolist(), CLASSES, strict=True), reverse=True)
    assert without_id(classify(client, picture("mirrored"), top_k=3)) == {
        "label": "mirrored",
        "confidence": pytest.approx(expected.max(), abs=1e-4),
        "top": [{"label": label, "probability": pytest.approx(p, abs=1e-4)} for p, label in ranked[:3]],
        "unfamiliar": False,
        "novelty": pytest.approx(novelty, abs=1e-4),
    }


@pytest.mark.parametrize(
    ("fields", "count"), [({}, 5), ({"top_k": ""}, 5), ({"top_k": 10**30}, len(CLASSES))]
)
def test_top_k_defaults_to_five_and_stops_at_the_last_class(
    client: httpx.Client, fields: dict, count: int
) -> None:
    assert len(classify(client, picture("upright"), **fields).json()["top"]) == count


def test_every_way_of_saving_the_picture_gets_its_label(client: httpx.Client) -> None:
    labels = {
        name: classify(client, variant.data).json().get("label") for name, variant in variants().items()
    }
    assert labels == dict.fromkeys(variants(), "upright")


@pytest.mark.parametrize("name", ["a.txt", "../../a.png", "é" * 300])
def test_the_content_decides_whatever_the_name_and_type_say(client: httpx.Client, name: str) -> None:
    response = client.post("/classify", files={"image": (name, picture("mirrored"), "image/eps")})
    assert response.json()["label"] == "mirrored"


def test_a_bad_image_gets_an_error_in_its_place_in_a_batch(client: httpx.Client) -> None:
    images = [picture("g"), b"junk", plain(0), picture("左, 転")]
    first, junk, black, last = classify_batch(client, images, top_k=1).json()
    assert (first["label"], last["label"], len(last["top"])) == ("g", "左, 転", 1)
    assert list(junk) == ["error"] and "not an image" in junk["error"]
    assert "not finite" in black["error"]


def test_a_damaged_image_is_told_without_the_decoders_words(client: httpx.Client) -> None:
    error = classify(client, picture("g")[:200]).json()["error"]
    assert "damaged" in error and "(" not in error


def test_concurrent_requests_each_get_their_own_answer(server: Server) -> None:
    expected = {classify_request(picture(label)): label for label in CLASSES} | {classify_request(b"x"): None}
    requests = random.Random(0).choices(list(expected), k=300)
    answers = send_all(server.port, iter(requests), clients=32)
    assert len(answers) == len(requests)
    for answer in answers:
        assert answer.status == (200 if expected[answer.request] else 422)
        assert json.loads(answer.body).get("label") == expected[answer.request]


def test_info_describes_the_model_and_the_limits(client: httpx.Client, model: Path) -> None:
    model_id = hashlib.sha256(model.read_bytes()).hexdigest()[:12]
    assert classify(client, picture("upright")).headers["Model-Id"] == model_id
    assert client.get("/info").json() == {
        "model_file": "model.onnx",
        "model_id": model_id,
        "identity": {"id": model_id},
        "classes": CLASSES,
        "image_size": 16,
        "channels": 3,
        "precision": "fp32",
        "target": "studio",
        "provider": "CPUExecutionProvider",
        "novelty_threshold": 1,
        "resize": "stretch-bicubic",
        "heat_map": False,
        "keeps_images": False,
        "workers": 1,
        "limits": {
            "body_bytes": 32_000_000,
            "image_pixels": 64_000_000,
            "images_per_batch": 64,
            "queued_images_per_worker": 128,
        },
    }


def test_metrics_count_predictions_confidence_and_refusals(client: httpx.Client) -> None:
    def readings() -> list[float]:
        return [
            metric(client, "dwt_mec_predictions_total", label="左, 転"),
            metric(client, "dwt_mec_refusals_total", reason="bad_image"),
            metric(client, "dwt_mec_refusals_total", reason="not_multipart"),
            metric(client, "dwt_mec_confidence_sum"),
        ]

    before = readings()
    answers = classify_batch(client, [picture("左, 転"), picture("左, 転"), b"junk"]).json()
    client.post("/classify", content=b"words")
    gained = [now - then for now, then in zip(readings(), before, strict=True)]
    assert gained == pytest.approx([2, 1, 1, 2 * answers[0]["confidence"]], abs=1e-4)


def test_bentomls_client_works_with_a_token(strict_server: Server, tmp_path: Path) -> None:
    good, bad = tmp_path / "good.png", tmp_path / "bad.png"
    good.write_bytes(picture("mirrored"))
    bad.write_bytes(b"junk")
    with bentoml.SyncHTTPClient(strict_server.url, token=TOKEN) as client:
        answer = client.classify(image=good, top_k=2)
        assert (answer["label"], len(answer["top"])) == ("mirrored", 2)
        first, second = client.classify_batch(images=[bad, good])
        assert ("error" in first, second["label"]) == (True, "mirrored")
        with pytest.raises(BentoMLException, match="not an image"):
            client.classify(image=bad)


def test_openapi_lists_the_routes_and_the_fields_that_are_served(client: httpx.Client) -> None:
    spec = client.get("/docs.json").json()
    assert set(METHODS) - set(spec["paths"]) == {"/", "/docs.json", "/schema.json", "/healthz"}
    for path, route in spec["paths"].items():
        if path in ("/feedback", "/queue", "/picture"):  # this server has no store
            continue
        ((method, operation),) = route.items()
        files = None
        if method == "post":
            form = operation["requestBody"]["content"]["multipart/form-data"]["schema"]
            files = dict.fromkeys(form["required"], picture("upright"))
        response = client.request(method, path, files=files)
        assert response.status_code == 200
        content = operation["responses"]["200"]["content"][response.headers["content-type"].split(";")[0]]
        if reference := content.get("schema", {}).get("$ref"):
            schema = spec["components"]["schemas"][reference.rpartition("/")[2]]
            optional = {"review", "overlay", "heat_map", "labels", "heat_maps", "thresholds"}
            lacking = optional - set(response.json())  # in this model
            assert set(response.json()) == set(schema["properties"]) - lacking


def test_openapi_asks_for_the_token_only_where_it_is_needed(strict_client: httpx.Client) -> None:
    paths = strict_client.get("/docs.json").json()["paths"]
    unguarded = {path for path, route in paths.items() if "security" not in next(iter(route.values()))}
    assert unguarded == {"/livez", "/readyz"}
