"""The one rule for evidence, through each command that measures."""

import csv
import shutil

import numpy as np
import pytest
from PIL import Image

import serve
from adapt import InputError
from adapt.compare import compare
from adapt.evaluate import evaluate
from export.onnx import export_onnx
from serve.predict import predict
from tests.browser import chromium
from tests.serve.tiny_model import CLASSES as COLOURS
from tests.serve.tiny_model import card, write_model
from tests.shift import CLASSES, write_domain

PALE = {"low": 170, "high": 200, "grain": 0.17}


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def save(path, rows):
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return path


def blobs(random, side=32):
    return Image.fromarray(random.integers(256, size=(4, 4, 3), dtype=np.uint8)).resize((side, side), 3)


def put(picture, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.save(path)


@pytest.fixture(scope="module")
def model(trained, tmp_path_factory):
    export_onnx(trained, path := tmp_path_factory.mktemp("model") / "model.onnx")
    return path


@pytest.fixture
def corrected(model, shift, tmp_path):
    """The model's own predictions.csv, of which a person has changed five rows."""
    predict(model, shift.target, tmp_path / "p.csv")
    rows = rows_of(tmp_path / "p.csv")
    for row in rows[:5]:
        row["label"] = CLASSES[CLASSES.index(row["label"]) - 1]
    return save(tmp_path / "p.csv", rows)


def test_only_the_changed_rows_of_predictions_teach_and_they_measure_nothing(
    corrected, shift, tmp_path, capsys
):
    summary = shift.train(tmp_path / "run", labels=corrected)
    assert "Labels    5 images" in capsys.readouterr().out
    assert summary["verdict"] != "good" and "measured_accuracy" not in summary
    with pytest.raises(InputError, match="no random sample"):
        export_onnx(tmp_path / "run", tmp_path / "model.onnx", min_accuracy=0.95)
    confirmed = save(corrected, [row | {"label": "yes"} for row in rows_of(corrected)])
    assert "measured_accuracy" not in shift.train(tmp_path / "all", labels=confirmed)


def test_predictions_that_nobody_has_changed_are_no_labels(model, shift, tmp_path):
    predict(model, shift.target, tmp_path / "p.csv")
    with pytest.raises(InputError, match="no labels yet"):
        shift.train(tmp_path / "run", labels=tmp_path / "p.csv")
    older = [
        {name: row[name] for name in ("path", "label", "confidence", "error")}
        for row in rows_of(tmp_path / "p.csv")
    ]
    with pytest.raises(InputError, match="lacks the column 'predicted'"):
        shift.train(tmp_path / "run", labels=save(tmp_path / "older.csv", older))


def test_no_command_measures_on_predictions(corrected, model, trained, shift, tmp_path):
    for command in (
        lambda: evaluate(trained, corrected),
        lambda: compare(model, trained, corrected),
        lambda: shift.train(tmp_path / "run", eval=corrected),
        lambda: export_onnx(trained, tmp_path / "model.onnx", min_accuracy=0.5, calibrate_on=corrected),
    ):
        with pytest.raises(InputError, match="a model's own answers"):
            command()


@pytest.mark.parametrize(
    ("sheet", "words"), [("to_label", "chosen to teach"), ("suspect_labels", "the hardest")]
)
def test_chosen_images_measure_nothing(trained, tmp_path, sheet, words):
    rows = [row | {"label": "block"} for row in rows_of(trained / f"{sheet}.csv")]
    with pytest.raises(InputError, match=words):
        evaluate(trained, save(tmp_path / f"{sheet}.csv", rows))


def test_a_models_errors_give_no_verdict(model, trained, shift, tmp_path):
    rows = [
        {"path": row.path, "label": CLASSES[CLASSES.index(row.label) - 1]}
        for row in predict(model, shift.test)
    ]
    with pytest.raises(InputError, match="picked by a model's errors"):
        compare(model, trained, save(tmp_path / "errors.csv", rows))


def test_five_scenes_of_twelve_frames_prove_nothing(tmp_path):
    old, random = write_model(tmp_path / "old.onnx"), np.random.default_rng(0)
    new = write_model(tmp_path / "new.onnx", card(classes=[COLOURS[0], *COLOURS[:0:-1]]).to_metadata())
    rows = []
    for scene in range(5):
        whole = blobs(random, 100)
        for frame, (left, top) in enumerate(random.integers(5, size=(12, 2))):
            put(
                whole.crop((left, top, left + 95, top + 95)), path := tmp_path / f"frames/{scene}-{frame}.png"
            )
            rows.append({"path": path, "label": serve.load(new if scene else old).classify(path)[0].label})
    table = save(tmp_path / "labels.csv", rows)
    result = compare(old, new, table)
    assert result["fixed"] > 20 and (result["scenes"], result["verdict"]) == (5, "unclear")
    assert evaluate(new, table)["interval"][0] < 0.57


def test_copies_that_were_saved_again_or_turned_score_no_run_and_no_file(shift, tmp_path):
    random = np.random.default_rng(0)
    for name in CLASSES:
        for number in range(16):
            put(picture := blobs(random), tmp_path / "source" / name / f"{number}.png")
            if number < 8:
                copy = picture.transpose(number - 4) if number >= 4 else picture
                put(copy, tmp_path / "test" / name / f"{number}.{'png' if number >= 4 else 'jpg'}")
            elif number < 12:
                put(blobs(random), tmp_path / "test" / name / f"new{number}.png")
    own = {"source": tmp_path / "source", "eval": tmp_path / "test", "image_size": 32}
    summary = shift.train(run := tmp_path / "run", target=tmp_path / "test" / "down", **own)
    export_onnx(run, tmp_path / "model.onnx")
    assert summary["measured_images"] == 12 and "24 of the 36 images" in summary["warnings"][-1]
    for each in (run, tmp_path / "model.onnx"):
        result = evaluate(each, tmp_path / "test")
        assert (result["images"], result["accuracy"]) == (12, summary["eval_accuracy"])
        assert result["interval"] == pytest.approx(summary["measured_accuracy_range"])


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    return write_domain(tmp_path_factory.mktemp("pool"), 40, seed=11, **PALE)


def truth(pool):
    return [{"path": path, "label": path.parent.name} for path in sorted(pool.glob("*/*"))]


def test_what_a_server_has_kept_teaches_and_measures_nothing(pool, trained, shift, tmp_path):
    (kept := tmp_path / "seen").mkdir()
    rows = [
        row | {"path": shutil.copy(row["path"], kept / f"doubtful-{n:020x}.png")}
        for n, row in enumerate(truth(pool))
    ]
    summary = shift.train(
        tmp_path / "run", target=kept, labels=(table := save(tmp_path / "labels.csv", rows))
    )
    assert "measured_accuracy" not in summary and "no fair sample" in summary["reasons"][-1]
    with pytest.raises(InputError, match="no fair sample"):
        evaluate(trained, table)


def test_skipped_images_widen_the_range_and_keep_a_run_from_being_good(pool, shift, tmp_path):
    shift.train(tmp_path / "first", target=pool, steps=60)
    rows = [row | {"label": row["path"].split("/")[-2]} for row in rows_of(tmp_path / "first" / "check.csv")]
    whole = evaluate(tmp_path / "first", save(tmp_path / "check.csv", rows))
    sheet = save(
        tmp_path / "check.csv", [row | {"label": ""} if n % 6 == 4 else row for n, row in enumerate(rows)]
    )
    assert evaluate(tmp_path / "first", sheet)["interval"][0] < whole["interval"][0] - 0.1
    summary = shift.train(tmp_path / "second", target=pool, labels=sheet, steps=60, score_unadapted=False)
    assert summary["measured_accuracy"] > 0.95 and summary["measured_accuracy_range"][0] < 0.8
    assert summary["verdict"] == "uncertain" and "skipped" in summary["reasons"][-1]


def test_eval_is_the_measurement_and_changes_no_weight(pool, shift, tmp_path, capsys):
    rows = [row | {"label": "down"} if n % 2 else row for n, row in enumerate(truth(shift.test))]
    own = {"target": pool, "labels": pool, "steps": 60, "score_unadapted": False}
    plain = shift.train(tmp_path / "plain", **own)
    capsys.readouterr()
    summary = shift.train(tmp_path / "run", eval=save(tmp_path / "test.csv", rows), **own)
    assert (
        plain["measured_accuracy"] > 0.95 and summary["measured_accuracy"] == summary["eval_accuracy"] < 0.7
    )
    assert summary["verdict"] == "uncertain" and capsys.readouterr().out.count("Measured  ") == 1
    assert (
        len({(tmp_path / name / "model.safetensors").read_bytes()[-4096:] for name in ("plain", "run")}) == 1
    )


def test_eval_supports_a_promise(grainy, tmp_path):
    facts = export_onnx(grainy, tmp_path / "model.onnx", min_accuracy=0.7)
    assert facts["review"]["images"] == 45 and facts["identity"]["measured"]["on"] == "the images of --eval"


def test_one_class_cannot_make_a_run_good(pool, shift, tmp_path):
    test = write_domain(tmp_path / "test", [0, 60, 0], seed=12, **PALE)
    summary = shift.train(tmp_path / "run", eval=test, steps=60, score_unadapted=False)
    assert summary["measured_accuracy_range"][0] > 0.8 and summary["verdict"] == "uncertain"
    assert "'across', 'down'" in summary["reasons"][0]


def test_the_figure_of_a_file_with_a_promised_recall_is_that_of_its_own_answers(trained, tmp_path):
    test = write_domain(tmp_path / "test", 40, seed=13, **PALE)
    for path in sorted(test.glob("across/*"))[:12]:  # the class must then claim much of another
        path.rename(test / "down" / path.name)
    facts = export_onnx(trained, tmp_path / "model.onnx", min_recall={"down": 0.8}, calibrate_on=test)
    scored = evaluate(tmp_path / "model.onnx", test)["accuracy"]
    assert facts["identity"]["measured"]["accuracy"] == pytest.approx(scored, abs=0.01)
    assert scored < evaluate(trained, test)["accuracy"] - 0.05


def test_the_report_gives_one_figure_and_reads_plainly(trained, shift, tmp_path):
    shift.train(tmp_path / "unmeasured")
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 700})
        page.goto((trained / "report.html").as_uri())
        verdict = page.inner_text(".verdict")
        assert "on the images of --eval (45)" in verdict and "likely between" in verdict
        assert "not measured" not in verdict and "has failed" not in verdict
        page.goto((tmp_path / "unmeasured" / "report.html").as_uri())
        assert "`" not in page.inner_text("body") and page.inner_text(".verdict code") == "dwt-mec label"
        assert page.locator(".settings tr:visible").count() == 5


def test_a_comparison_names_a_class_that_collapses_and_breaks_no_word_on_a_phone(tmp_path):
    names = [f"agricultural{number}" for number in range(len(COLOURS))]
    old = write_model(tmp_path / "old.onnx", card(classes=names).to_metadata())
    random, rows = np.random.default_rng(0), []
    for number in range(200):
        put(blobs(random), tmp_path / "images" / f"{number}.png")
    answers = predict(old, tmp_path / "images")
    first, second = np.unique([row.label for row in answers], return_counts=True)[0][:2]
    swap = {first: second, second: first}
    new = write_model(
        tmp_path / "new.onnx", card(classes=[swap.get(each, each) for each in names]).to_metadata()
    )
    rows = [
        {"path": row.path, "label": first if row.label == second and n % 2 else row.label}
        for n, row in enumerate(answers)
    ]
    result = compare(old, new, save(tmp_path / "labels.csv", rows), out=tmp_path / "page.html")
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 700})
        page.goto((tmp_path / "page.html").as_uri())
        assert first in result["collapsed"] and f"'{first}' falls from " in page.inner_text(".verdict")
        heights = page.eval_on_selector_all("th[scope=row]", "cells => cells.map(cell => cell.offsetHeight)")
        assert max(heights) < 40
