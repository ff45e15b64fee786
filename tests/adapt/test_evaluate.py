import hashlib
import json
import shutil

import pytest

from adapt import InputError
from adapt.callback import Terminal, reporting_to
from adapt.evaluate import evaluate, main, show
from tests.serve.tiny_model import CLASSES, card, picture, write_model


def test_a_folder_that_lacks_classes_is_matched_by_name(trained, shift, tmp_path, capsys):
    shutil.copytree(shift.test / "down", tmp_path / "down")
    for path in sorted((shift.test / "across").iterdir())[:5]:
        shutil.copy(path, tmp_path / "down")
    main([str(trained), str(tmp_path), "--json"])
    result = json.loads(capsys.readouterr().out)
    assert result["accuracy"] == 0.75 and result["per_class"] == {"down": 0.75}
    assert result["confusion"] == [[0, 0, 0], [0, 0, 0], [5, 0, 15]]
    assert result["interval"] == pytest.approx([0.531, 0.888], abs=1e-3)  # Wilson's, for 15 of 20


def test_names_stay_text_in_the_terminal(tmp_path, capsys):
    classes = ["[red]\x1b[2J", *CLASSES[1:]]
    (tmp_path / "images" / classes[0]).mkdir(parents=True)
    (tmp_path / "images" / classes[0] / "1.png").write_bytes(picture(CLASSES[0]))
    model = write_model(tmp_path / "model.onnx", card(classes=classes).to_metadata())
    main([str(model), str(tmp_path / "images")])
    printed = capsys.readouterr().out
    assert "[red]\\x1b[2J" in printed and "\x1b" not in printed and "as 2" in printed


def test_classes_named_by_numbers_head_their_own_columns(trained, shift, capsys):
    result, classes = evaluate(trained, shift.test), ["1", "10", "2"]
    with reporting_to(Terminal()):
        show(result | {"classes": classes, "per_class": dict.fromkeys(classes, 1.0)})
    _, headings, *rows = capsys.readouterr().out.splitlines()
    assert headings.split()[5::2] == classes and [row.split()[0] for row in rows] == classes


def test_copies_of_the_source_are_not_scored(trained, shift, tmp_path, capsys):
    mixed = shutil.copytree(shift.test, tmp_path / "mixed")
    for path in sorted((shift.source / "down").iterdir())[:3]:
        shutil.copy(path, mixed / "down" / f"renamed-{path.name}")
    assert evaluate(trained, mixed)["images"] == 45 and "3 of the 48 images" in capsys.readouterr().err
    with pytest.raises(InputError, match="learnt the label of every image"):
        evaluate(trained, shift.source)


@pytest.mark.parametrize("as_table", [False, True])
def test_an_onnx_file_is_scored_and_a_class_that_it_lacks_counts_against_it(as_table, tmp_path, capsys):
    images, rows = tmp_path / "images", ["file,label"]
    for number, (label, answer) in enumerate(
        [("g", "g"), ("g", "h"), ("H", "h"), ("cat", "h"), ("cat", "g")]
    ):
        (path := images / ("" if as_table else label) / f"{number}.png").parent.mkdir(
            parents=True, exist_ok=True
        )
        path.write_bytes(picture(answer))
        rows.append(f"{path.name},{label}")
    if as_table:
        (images / "labels.csv").write_text("\n".join(rows))
    result = evaluate(model := write_model(tmp_path / "model.onnx"), images)
    assert (result["accuracy"], result["images"], result["missing_classes"]) == (0.4, 5, {"cat": 2})
    assert result["per_class"] == {"g": 0.5, "h": 1} and result["precision"] == {"g": 0.5, "h": 1 / 3}
    main([str(model), str(images)])
    assert "66.67% on the 3 images whose class the model has" in capsys.readouterr().out


def test_an_onnx_file_is_not_scored_on_the_images_whose_labels_it_was_given(tmp_path):
    (tmp_path / "images" / "g").mkdir(parents=True)
    for name in "gh":
        (tmp_path / "images" / "g" / f"{name}.png").write_bytes(picture(name))
    metadata = card(labelled=[hashlib.sha256(picture("g")).hexdigest()[:16]]).to_metadata()
    result = evaluate(write_model(tmp_path / "model.onnx", metadata), tmp_path / "images")
    assert (result["images"], result["accuracy"]) == (1, 0)
