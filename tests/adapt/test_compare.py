"""The new model is the old one with other names for its outputs, so each answer is known."""

import csv
import io
import json
import re
import shutil
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from PIL import Image

from adapt import evaluate
from adapt.compare import compare, main
from adapt.errors import InputError
from serve.model_card import RecallRule, ReviewRule
from tests.serve.tiny_model import CLASSES, card, picture, write_model

MARKUP = CLASSES[4]
# How many pictures there are of each. The new model swaps the first two, and the last are labelled "g".
COUNTS = {"=1+1": 8, MARKUP: 4, "upright": 20, "h": 8}


@pytest.fixture
def models(tmp_path):
    swapped = [{"=1+1": MARKUP, MARKUP: "=1+1"}.get(name, name) for name in CLASSES]
    return write_model(tmp_path / "old.onnx"), write_model(
        tmp_path / "new.onnx", card(classes=swapped).to_metadata()
    )


@pytest.fixture
def images(tmp_path):
    for name, count in COUNTS.items():
        (folder := tmp_path / "images" / ("g" if name == "h" else name)).mkdir(parents=True)
        clean = np.asarray(Image.open(io.BytesIO(picture(name))).resize((16, 16)))
        for number in range(count):
            noise = np.random.default_rng([CLASSES.index(name), number]).normal(0, 60, clean.shape)
            noisy = Image.fromarray(
                (clean + noise).clip(0, 255).astype(np.uint8)
            )  # so that it is no near copy
            noisy.save(folder / f"{CLASSES.index(name)}-{number}.png")
    return tmp_path / "images"


@pytest.fixture
def flat(images, tmp_path):
    (tmp_path / "flat" / "monday").mkdir(parents=True)
    for path in images.glob("*/*"):
        shutil.copy(path, tmp_path / "flat" / "monday")
    return tmp_path / "flat"


def fill_in(sheet, rows):
    with open(sheet, encoding="utf-8-sig") as file:
        lines = list(csv.DictReader(file))
    with open(sheet, "w", newline="") as file:
        writer = csv.DictWriter(file, lines[0], delimiter=";")
        writer.writeheader()
        writer.writerows(line | {"label": line["old"] * (n < rows)} for n, line in enumerate(lines))


def test_a_clearly_worse_model_exits_1_and_onnx_files_need_no_torch(models, images, tmp_path):
    line = [sys.executable, "-X", "importtime", "-m", "adapt.compare", *models, images, "--json"]
    done = subprocess.run([*line, "--out", tmp_path / "page.html"], capture_output=True, text=True)
    result = json.loads(done.stdout)
    assert done.returncode == 1 and " torch\n" not in done.stderr
    assert (result["verdict"], result["fixed"], result["broken"]) == ("worse", 0, 12)
    assert (result["old"]["accuracy"], result["new"]["accuracy"]) == (0.8, 0.5)
    assert result["interval"][0] < result["difference"] == pytest.approx(-0.3)
    assert result["per_class"][MARKUP] == {"images": 4, "fixed": 0, "broken": 4, "old": 1, "new": 0}
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 12 and "&lt;img src=x" in page and "wrong now (12)" in page


def test_a_better_model_and_an_unclear_difference_exit_0(models, images, tmp_path, capsys):
    out = ["--out", str(tmp_path / "page.html")]
    main([*map(str, models[::-1]), str(images), *out])
    assert "The new model is better" in capsys.readouterr().out
    for path in [*images.glob("=1+1/*"), *images.glob("<*/*")][2:]:
        path.unlink()
    (images / MARKUP).rmdir()
    main([*map(str, models), str(images), *out])
    assert "no clear difference" in capsys.readouterr().out


def test_only_the_disagreements_need_labels(models, flat, tmp_path):
    page = tmp_path / "page.html"
    first = compare(*models, flat, out=page)
    assert (first["verdict"], first["changed"], first["images"]) == ("unlabelled", 12, 40)
    assert compare(*models, flat, out=page)["sheet"] == first["sheet"]
    assert ",'=1+1," in (tmp_path / "page.csv").read_text()

    fill_in(first["sheet"], rows=9)
    result = compare(*models, first["sheet"])
    assert result["verdict"] == "worse" and result["difference"] == pytest.approx(-0.3)
    assert "accuracy" not in result["new"]
    assert compare(*models, flat, out=page)["sheet"] == str(tmp_path / "page-2.csv")
    with pytest.raises(InputError, match="other models"):
        compare(models[0], models[0], first["sheet"])


def test_labels_that_cannot_be_read_do_not_pass_for_none(models, flat):
    (flat / "labels.csv").write_text("file,label\nlost.png,g\n")
    with pytest.raises(InputError):
        compare(*models, flat)


def test_no_other_file_is_overwritten(models, images):
    with pytest.raises(InputError, match="is kept"):
        compare(*models, images, out=models[0])


def test_a_run_is_compared_with_a_file_of_other_classes(trained, shift, tmp_path):
    model = write_model(tmp_path / "old.onnx", card(classes=["block", *CLASSES[1:]]).to_metadata())
    result = compare(model, trained, shift.test)
    assert result["verdict"] == "better" and result["old"]["missing_classes"] == {"across": 15, "down": 15}
    with pytest.raises(InputError, match="share no class"):
        compare(write_model(model), trained, shift.test)


@pytest.mark.parametrize(
    ("order", "gate", "unmet"),
    [
        ((1, 0), ["--require", "better", "--max-class-drop", "0"], None),
        ((0, 0), ["--require", "better"], "the verdict is 'unclear'"),
        ((0, 1), ["--max-class-drop", "99"], "the recall of '.*=1\\+1.*' falls further"),
    ],
)
def test_a_gate_that_is_not_met_exits_1_and_says_why(models, images, tmp_path, capsys, order, gate, unmet):
    with pytest.raises(SystemExit, match="1") if unmet else nullcontext():
        main(
            [*(str(models[each]) for each in order), str(images), "--out", str(tmp_path / "page.html"), *gate]
        )
    assert re.search(f"not met: .*{unmet}" if unmet else "^$", capsys.readouterr().err)


def test_no_gate_is_met_without_labels(models, flat, tmp_path):
    with pytest.raises(SystemExit, match="1"):
        main([*map(str, models), str(flat), "--out", str(tmp_path / "page.html"), "--max-class-drop", "100"])


def promising(path, accuracy, **recalls):
    rule = ReviewRule(
        min_accuracy=accuracy,
        recalls={name: RecallRule(min_recall=share, threshold=1) for name, share in recalls.items()},
    )
    return write_model(path, card(review=rule).to_metadata())


def test_a_dropped_or_lowered_promise_is_named(images, tmp_path, capsys):
    old, new = (
        promising(tmp_path / "old.onnx", 0.95, g=0.9, h=0.8),
        promising(tmp_path / "new.onnx", 0.9, h=0.9),
    )
    assert compare(old, new, images)["dropped_promises"] == [
        "an accuracy of 95%, for one of 90%",
        "a recall for 'g' of 90%",
    ]
    main([str(new), str(old), str(images), "--out", str(tmp_path / "page.html")])
    assert "drops the promise of a recall for 'h' of 90%, for one of 80%" in capsys.readouterr().out


@pytest.mark.parametrize(("promised", "held"), [(0.75, True), (0.95, False)])
def test_evaluate_audits_a_promise_and_gates_on_the_accuracy(images, tmp_path, capsys, promised, held):
    model = promising(tmp_path / "model.onnx", promised, upright=0.9)
    with nullcontext() if held else pytest.raises(SystemExit, match="1"):
        evaluate.main([str(model), str(images), "--min-accuracy", str(promised)])
    assert f"The promise of {promised:.0%} {'held' if held else 'did not hold'}\n" in capsys.readouterr().out
    audit = evaluate.evaluate(model, images)["promise"]
    assert (audit["held"], audit["answered"], audit["accuracy"]["measured"]) == (held, 1, 0.8)
    assert audit["recalls"]["upright"]["images"] == 20
