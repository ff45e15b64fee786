"""A model that names the colours in a picture. Red is in its left third, green in the next, and then blue."""

import csv
import io
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import parser
from PIL import Image
from playwright.sync_api import expect

import serve
from benchmarks.serving.servers import our_server
from serve.explain import explain
from serve.model_card import METADATA_KEY, Identity, MeasuredPrecision, RecallRule, ReviewRule
from serve.predict import predict
from serve.store import DATABASE, kept_images
from tests.browser import chromium
from tests.serve.clients import TOKEN, classify, connect, metric, without_id
from tests.serve.stores import fill_store
from tests.serve.tiny_model import card, unseen

FORMATS = Path(__file__).parents[1] / "formats"
RED, GREEN, BLUE = COLOURS = ["red", "<b>green</b>", "blue"]
GRAPH = """
<ir_version: 10, opset_import: ["" : 18]>
colours (uint8[N, 6, 6, 3] image) => (float[N, 3] probabilities, float[N] novelty, float[N, 3, 6, 6] heat_map)
<float grey = {128}, float unit = {32}, int64[2] sides = {2, 3}, int64[3] all = {1, 2, 3}> {
    pixels = Cast<to = 1>(image)
    planes = Transpose<perm = [0, 3, 1, 2]>(pixels)
    heat_map = Div(planes, grey)
    peaks = ReduceMax<keepdims = 0>(planes, sides)
    centred = Sub(peaks, grey)
    logits = Div(centred, unit)
    probabilities = Sigmoid(logits)
    novelty = ReduceMean<keepdims = 0>(heat_map, all)
}
"""


def write_model(path, **changes):
    model, fields = parser.parse_model(GRAPH), {"classes": COLOURS, "image_size": 6, "drift": None}
    own = card(**fields, thresholds=[0.5, 0.9, 0.2], heat_map=True, **changes)
    onnx.helper.set_model_props(model, own.to_metadata())
    onnx.save(model, path)
    return path


def picture(*levels):
    """A level of 128 has a probability of 0.5, and each 32 more add one to its logit."""
    pixels = np.eye(3).repeat(2, 0)[None].repeat(6, 0) * levels
    Image.fromarray(np.uint8(pixels)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def labels_of(store, image):
    return next(each.labels for each in kept_images(store) if each.path.read_bytes() == image)


@pytest.fixture(scope="module")
def colours(tmp_path_factory):
    measured = MeasuredPrecision(mean_average_precision=0.7, interval=(0.6, 0.8), on="a sample", images=90)
    return write_model(
        tmp_path_factory.mktemp("colours") / "model.onnx", identity=Identity(measured=measured)
    )


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    return tmp_path_factory.mktemp("seen")


@pytest.fixture(scope="module")
def server(colours, seen):
    with our_server(colours, DWT_MEC_WORKERS="1", DWT_MEC_KEEP=str(seen)) as started:
        yield started


@pytest.mark.parametrize(
    ("levels", "labels", "label", "confidence", "top"),
    [
        ((128, 9, 0), [RED], RED, 0.5, [RED, GREEN]),
        ((160, 192, 96), [RED, BLUE], "red; blue", 0.1192, [GREEN, RED, BLUE]),
        ((32, 0, 0), [], "None of these", 0.9526, [RED]),
    ],
)
def test_each_class_that_reaches_its_own_threshold_is_a_label(
    colours, client, levels, labels, label, confidence, top
):
    before = [metric(client, "dwt_mec_predictions_total", label=each) for each in labels or [label]]
    answer = without_id(classify(client, picture(*levels), top_k=1))
    assert (answer["labels"], answer["label"]) == (labels, label)
    assert answer["confidence"] == pytest.approx(confidence, abs=1e-4)
    assert [each["label"] for each in answer["top"]] == top
    assert serve.load(colours).classify(picture(*levels), 1)[0].model_dump(exclude_none=True) == answer
    after = [metric(client, "dwt_mec_predictions_total", label=each) for each in labels or [label]]
    assert after == [count + 1 for count in before]


def test_info_has_the_thresholds_and_no_accuracy(client):
    info = client.get("/info")
    assert info.json()["thresholds"] == [0.5, 0.9, 0.2] and "accuracy" not in info.text
    assert info.json()["identity"]["measured"]["mean_average_precision"] == 0.7


def test_a_promised_recall_only_ever_lowers_a_threshold_and_sends_only_the_unfamiliar_to_review(tmp_path):
    recalls = {name: RecallRule(min_recall=0.9, threshold=0.25) for name in (GREEN, BLUE)}
    model = serve.load(write_model(tmp_path / "m.onnx", review=ReviewRule(recalls=recalls)))
    answers = model.classify([picture(96, 96, 88), np.full((6, 6, 3), 250, np.uint8)])
    assert [(each.labels, each.review) for each in answers] == [([GREEN, BLUE], False), (COLOURS, True)]


def test_each_label_has_its_own_heat_map(client):
    answer = classify(client, picture(255, 100, 110), heat_map=True).json()
    first_rows = {label: each["heat_map"][0] for label, each in answer["heat_maps"].items()}
    assert first_rows == {RED: [1, 1, 0, 0, 0, 0], BLUE: [0, 0, 0, 0, 1, 1]}
    assert answer["heat_map"][0] == [1, 1, 0, 0, 1, 1]
    assert classify(client, picture(9, 9, 9), heat_map=True).json()["heat_maps"] == {}


def test_explain_writes_a_picture_for_each_label(colours, tmp_path):
    (tmp_path / "a.png").write_bytes(picture(255, 0, 255))
    (tmp_path / "b.png").write_bytes(picture(0, 0, 0))
    both, none = explain(colours, tmp_path, tmp_path / "out").values()
    assert [path.parent.name for path in both + none] == [RED, BLUE, "None_of_these"]
    assert both[0].read_bytes() != both[1].read_bytes()


def test_feedback_takes_any_set_of_the_classes(client, seen):
    def correct(**given):
        return client.post("/feedback", json={"id": answer["id"], "replace": True, **given})

    answer = classify(client, image := picture(130, 1, 2)).json()
    client.get("/picture", params={"id": answer["id"]})  # which waits for the store
    assert client.get("/queue").json()["answers"][0]["labels"] == [RED] and labels_of(seen, image) is None
    for given, stored in [
        ({"labels": []}, ()),
        ({"label": BLUE}, (BLUE,)),
        ({"label": "None of these"}, ()),
        ({"labels": [RED, GREEN, RED]}, (RED, GREEN)),
    ]:
        assert correct(**given).json() == {"id": answer["id"], **given}
        assert labels_of(seen, image) == stored
    for given, status in [
        ({"labels": [RED, "pink"]}, 422),
        ({"labels": [RED, "None of these"]}, 422),
        ({"label": "red; blue"}, 422),
        ({"labels": RED}, 400),
        ({"label": RED, "labels": [RED]}, 400),
    ]:
        assert ((refusal := correct(**given)).status_code, '"labels"' in refusal.json()["error"]) == (
            status,
            True,
        )
    assert labels_of(seen, image) == (RED, GREEN)


def test_a_model_of_one_label_refuses_two(keeping_server):
    with connect(keeping_server, TOKEN) as client:
        given = {"id": classify(client, unseen()).json()["id"], "labels": ["g", "h"]}
        refusal = client.post("/feedback", json=given)
    assert (refusal.status_code, "one label" in refusal.json()["error"]) == (422, True)


def test_only_what_an_earlier_release_would_misread_has_a_new_version(colours, tmp_path):
    def version_after(labels):
        fill_store(tmp_path, [image := picture(1, 2, 3)], {image: labels})
        with closing(sqlite3.connect(tmp_path / DATABASE)) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    assert [version_after(labels) for labels in ([RED], [RED, BLUE])] == [1, 2]
    cards = onnx.load(colours).metadata_props[0].value, card().to_metadata()[METADATA_KEY]
    assert [json.loads(text)["format_version"] for text in cards] == [4, 3]


def test_the_stored_model_csv_and_store_of_several_labels_keep_their_form(tmp_path, monkeypatch):
    monkeypatch.chdir(FORMATS)
    predict("model-4.onnx", "kept-2", tmp_path / "out.csv")
    tables = [
        list(csv.reader(path.read_text().splitlines()))
        for path in (tmp_path / "out.csv", FORMATS / "predictions-3.csv")
    ]
    assert [row[:2] + row[6:] for row in tables[0]] == [row[:2] + row[6:] for row in tables[1]]
    assert {row[1] for row in tables[0]} == {"label", "red; blue", GREEN, "None of these"}
    assert {each.labels for each in kept_images(shutil.copytree("kept-2", tmp_path / "kept"))} == {
        None,
        (),
        (RED, GREEN),
    }


def test_the_page_shows_explains_corrects_and_saves_the_labels(server, seen):
    files = {"both.png": picture(160, 192, 97), "none.png": picture(3, 2, 1)}
    with chromium() as browser:
        (page := browser.new_page()).goto(server.url)
        expect(page.locator("#identity")).to_contain_text("Its mean average precision is 70.0%")
        page.set_input_files(
            "#files", [{"name": name, "mimeType": "image/png", "buffer": files[name]} for name in files]
        )
        expect(page.locator("#results h2")).to_have_text(["red; blue", "None of these"])
        both, none = page.locator("#results .card").all()
        expect(both.locator(".label")).to_have_text([RED, BLUE, GREEN])
        expect(both.locator(".left-out .label")).to_have_text(GREEN)
        expect(none.get_by_role("button", name="Why?")).to_be_hidden()

        both.get_by_role("button", name="Why?").click()
        of_red = both.locator(".heat").get_attribute("src")
        both.get_by_label("Evidence for").select_option(BLUE)
        expect(both.locator(".heat")).not_to_have_attribute("src", of_red)

        both.get_by_role("checkbox", name=BLUE).uncheck()
        both.get_by_role("checkbox", name=GREEN).check()
        both.get_by_role("button", name="Save").click()
        none.get_by_role("button", name="Confirm").click()
        expect(page.locator(".saved")).to_have_text(
            [f"Saved as “red; {GREEN}”.", "Saved as “None of these”."]
        )
        with page.expect_download() as download:
            page.get_by_role("button", name="Save as CSV").click()
        rows = list(csv.DictReader(Path(download.value.path()).read_text().splitlines()))
    assert [(row["label"], row["predicted"]) for row in rows] == [
        (f"red; {GREEN}", "red; blue"),
        ("None of these",) * 2,
    ]
    assert [labels_of(seen, image) for image in files.values()] == [(RED, GREEN), ()]
