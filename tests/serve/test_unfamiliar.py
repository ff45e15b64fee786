import asyncio
from pathlib import Path

import pytest

import serve
from adapt.errors import InputError
from serve.model_card import ReviewRule
from serve.predict import main, predict
from serve.settings import Settings
from serve.supervisor import check_model
from serve.worker.pipeline import Pipeline
from tests.serve.clients import classify, classify_batch, metric
from tests.serve.tiny_model import CLASSES, card, plain, write_model

OLD_MODEL = Path(__file__).parents[1] / "formats" / "model-1.onnx"
TYPICAL, STRANGE = plain(128), plain(230)  # of novelty 0 and 4


@pytest.fixture
def photos(tmp_path):
    for name, content in {"a.png": TYPICAL, "b.png": STRANGE, "c.png": b"junk"}.items():
        (tmp_path / name).write_bytes(content)
    return tmp_path


def test_an_unfamiliar_image_keeps_its_label_and_is_counted(client):
    before = metric(client, "dwt_mec_unfamiliar_total")
    answers = classify_batch(client, [TYPICAL, STRANGE]).json()
    assert [(each["unfamiliar"], round(each["novelty"])) for each in answers] == [(False, 0), (True, 4)]
    assert answers[1]["label"] in CLASSES
    assert metric(client, "dwt_mec_unfamiliar_total") == before + 1


def test_a_model_without_a_score_answers_as_it_always_did(strict_client, photos):
    assert list(classify(strict_client, STRANGE).json()) == ["id", "label", "confidence", "top"]
    assert "novelty_threshold" not in strict_client.get("/info").json()
    assert predict(OLD_MODEL, [photos], photos / "out.csv")[0].unfamiliar is None
    assert (photos / "out.csv").read_text().splitlines()[0] == "path,label,confidence,error,model,predicted"


@pytest.mark.parametrize(("threshold", "unfamiliar"), [("3.9", True), ("4.1", False)])
def test_a_variable_moves_the_threshold(model, tmp_path, monkeypatch, threshold, unfamiliar):
    monkeypatch.setenv("DWT_MEC_MODEL", str(model))
    monkeypatch.setenv("DWT_MEC_NOVELTY_THRESHOLD", threshold)
    pipeline = Pipeline(Settings.from_environment(), tmp_path)
    assert asyncio.run(pipeline.classify(STRANGE, 1)).unfamiliar is unfamiliar
    pipeline.close()


@pytest.mark.parametrize(("flags", "flagged"), [([], "true"), (["--novelty-threshold", "5"], "false")])
def test_the_csv_has_the_flag_and_the_score(model, photos, flags, flagged):
    main([str(model), str(photos), "--out", str(photos / "out.csv"), *flags])
    ends = [line.split(",")[-4:-2] for line in (photos / "out.csv").read_text().splitlines()]
    assert ends == [["unfamiliar", "novelty"], ["false", "0.000000"], [flagged, "4.000000"], ["", ""]]


@pytest.mark.parametrize(("threshold", "review"), [(None, [False, True]), (5, [False, False])])
def test_an_unfamiliar_image_goes_to_review_however_sure_the_model_is(photos, threshold, review):
    model = write_model(photos / "model.onnx", card(review=ReviewRule(min_accuracy=0.8)).to_metadata())
    answers = serve.load(model, novelty_threshold=threshold).classify([TYPICAL, STRANGE])
    assert [answer.review for answer in answers] == review
    assert [row.review for row in predict(model, photos, novelty_threshold=threshold)] == [*review, None]


def test_a_threshold_that_cannot_apply_is_refused(model, photos):
    with pytest.raises(InputError, match="gives no novelty score"):
        check_model(Settings(model=OLD_MODEL, device="cpu", novelty_threshold=2))
    with pytest.raises(InputError, match="cannot be nan"):
        predict(model, [photos], novelty_threshold=float("nan"))
