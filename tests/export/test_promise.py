import csv
import shutil

import httpx
import numpy as np
import onnxruntime
import pytest
from PIL import Image
from playwright.sync_api import expect

import serve
from adapt import InputError
from adapt.evaluate import evaluate
from adapt.runs.labelled import LabelledSample
from benchmarks.serving.servers import our_server
from export.onnx import export_onnx, main
from export.promise import Promise
from serve.explain import explain
from serve.predict import predict
from tests.browser import chromium
from tests.shift import SIDE, write_domain


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    """Some images in each class have the wrong label, and are so noisy that the model is unsure of them."""
    folder = write_domain(tmp_path_factory.mktemp("labelled"), 90, seed=7, low=170, high=200, grain=0.17)
    random = np.random.default_rng(0)
    for path in sorted(folder.glob("*/*"))[::11]:
        Image.fromarray(random.integers(168, 178, (SIDE, SIDE), np.uint8)).save(path)
    return folder


@pytest.fixture(scope="module")
def promised(grainy, labelled, tmp_path_factory):
    path = tmp_path_factory.mktemp("promised") / "model.onnx"
    return path, export_onnx(grainy, path, min_accuracy=0.97, calibrate_on=labelled, any_size=True)


def test_the_answers_that_are_not_for_review_keep_the_promise(promised, labelled, tmp_path):
    model, facts = promised
    predict(model, labelled, tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    hits = {True: [], False: []}
    for row in rows:
        hits[row["review"] == "true"].append(f"/{row['label']}/" in row["path"])
    assert np.mean(hits[False]) >= 0.97 > np.mean(hits[True] + hits[False])
    assert facts["review"]["review_share"] == pytest.approx(len(hits[True]) / len(rows), abs=0.03)
    audit = evaluate(model, labelled)["promise"]
    assert audit["held"] and audit["answered"] == pytest.approx(len(hits[False]) / len(rows), abs=0.03)


def test_a_file_for_any_size_gives_the_servers_labels(promised, shift):
    pictures = [Image.open(path).resize((70, 45)) for path in sorted(shift.test.glob("*/*"))]
    model, session = serve.load(promised[0]), onnxruntime.InferenceSession(promised[0])
    probabilities = session.run(None, {"image": np.stack(pictures)[..., None]})[0]
    wanted = [answer.label for answer in model.classify(pictures)]
    assert [model.classes[each] for each in probabilities.argmax(1)] == wanted


def test_the_server_and_its_page_show_the_identity_the_review_and_the_heat(promised, labelled, tmp_path):
    (model, facts), files = promised, sorted(labelled.glob("*/*"))
    doubtful = next(row.path for row in predict(model, files) if row.review)
    with our_server(model, DWT_MEC_KEEP=str(tmp_path)) as server, chromium() as browser:
        page = browser.new_page()
        page.goto(server.url)
        expect(page.locator("#identity")).to_contain_text(facts["identity"]["id"])
        page.set_input_files("#files", doubtful)
        expect(page.locator("#tally")).to_contain_text("1\u00a0for review")
        page.get_by_role("button", name="Why?").click()
        expect(page.locator(".heat")).to_have_js_property("naturalWidth", 224)
        with httpx.Client(base_url=server.url, trust_env=False) as client:
            assert client.get("/info").json()["identity"] == facts["identity"]
            assert "dwt_mec_review_total 2.0" in client.get("/metrics").text
    assert len(list(tmp_path.glob("doubtful-*.png"))) == 1


def test_explain_writes_a_picture_for_each_file_under_its_label(promised, shift, tmp_path):
    for name in ("across", "down"):
        (tmp_path / name).mkdir()
        shutil.copy(min((shift.test / name).iterdir()), tmp_path / name / "same.png")
    for _ in range(2):  # its own pictures are no input the second time
        written = explain(promised[0], tmp_path, tmp_path / "out")
    assert [path.parent.name for path in written.values()] == ["across", "down"]
    assert {Image.open(path).size for path in written.values()} == {(224, 224)}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--min-accuracy", "0.95"], "more labels, if the model does as well"),
        (["--min-accuracy", "95"], "above 0 and below 1"),
        (["--min-recall", "crack=0.9"], "which the model lacks"),
        (["--min-recall", "down"], "give CLASS=R"),
        (["--min-recall", "down=0.95", "--calibrate-on", "TEST"], "more labels of that class"),
        (["--min-accuracy", "0.9", "--calibrate-on", "SOURCE"], "has learnt the label of every image"),
    ],
)
def test_a_promise_that_cannot_be_kept_is_refused(grainy, shift, tmp_path, capsys, flags, words):
    flags = [str({"TEST": shift.test, "SOURCE": shift.source}.get(each, each)) for each in flags]
    with pytest.raises(SystemExit, match="2"):
        main([str(grainy), "--out", str(tmp_path / "model.onnx"), *flags])
    assert words in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_source_images_are_known_in_another_format_and_whatever_their_features(
    shift, tiny_transformer, tmp_path, capsys
):
    shift.train(tmp_path / "run", backbone=tiny_transformer, fast_features=True)
    folder = shutil.copytree(shift.test, tmp_path / "labelled")
    Image.open(min((shift.source / "down").iterdir())).save(folder / "down" / "copy.bmp")
    facts = export_onnx(tmp_path / "run", tmp_path / "model.onnx", calibrate_on=folder)
    assert facts["identity"]["measured"]["images"] == 45 and "copy.bmp" in capsys.readouterr().err


def test_a_class_with_a_promised_recall_claims_images_from_a_likelier_one():
    own = np.linspace(0.2, 0.9, 60)
    sample = LabelledSample([""] * 60, np.zeros(60, int), np.arange(60), np.stack([own, 1 - own], 1), own < 0)
    promise = Promise(["crack", "sound"], None, {"crack": 0.9})
    labels, _ = promise.rule(sample).decide(np.array([[0.3, 0.7], [0.1, 0.9]]), promise.classes)
    assert labels.tolist() == [0, 1]
    with pytest.raises(InputError, match="10 distinct labelled images"):
        promise.rule(sample._replace(groups=np.arange(60) // 6))
