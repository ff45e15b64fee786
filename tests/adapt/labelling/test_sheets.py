import csv
import io

import pytest

from adapt import InputError
from adapt.evaluate import evaluate
from adapt.labelling.sheets import sheet_content
from tests.adapt.images.datasets.exports import scan_evaluation

CLASSES = ["007", "=sum", "Öl, roh"]
SAVINGS = {
    "plain": lambda text: text.encode(),
    "with a mark": lambda text: text.encode("utf-8-sig"),
    "unicode text": lambda text: text.encode("utf-16"),
    "western": lambda text: text.encode("cp1252"),
    "old mac": lambda text: text.replace("\r\n", "\r").encode(),
    "with a title and empty rows": lambda text: f"My checks\r\n\r\n{text}\r\n,,\r\n".encode(),
}


def filled(folder, labels, delimiter=","):
    paths = [folder / f"ä {number}.png" for number in range(len(labels))]
    for path in paths:
        path.touch()
    _, *rows = csv.reader(
        io.StringIO(sheet_content((str(path), "=sum") for path in paths).decode("utf-8-sig"))
    )
    rows = [[*row[:2], label] for row, label in zip(rows, labels, strict=True)]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([["Path", "Predicted", " Label"], *rows])
    return text.getvalue()


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("saving", SAVINGS)
def test_a_sheet_reads_the_same_however_it_was_saved(tmp_path, saving, delimiter):
    (tmp_path / "c.csv").write_bytes(
        SAVINGS[saving](filled(tmp_path, ["7", "Yes", "", " öl, roh "], delimiter))
    )
    found = scan_evaluation(tmp_path / "c.csv", CLASSES)
    assert found.labels == [0, 1, 2] and found.paths == [str(tmp_path / f"ä {n}.png") for n in (0, 1, 3)]


def test_names_are_no_formulas():
    assert b",'=sum," in sheet_content([("a.png", "=sum")])


def test_a_class_named_like_a_confirmation_means_the_class(tmp_path):
    (tmp_path / "c.csv").write_text(filled(tmp_path, ["ok", "yes"]))
    assert scan_evaluation(tmp_path / "c.csv", ["=sum", "ok"]).labels == [1, 0]


@pytest.mark.parametrize(
    ("labels", "message"), [(["", ""], "no labels yet"), (["yes", "cat"], "line 3 .* 'cat'")]
)
def test_a_sheet_without_usable_labels_is_explained(tmp_path, labels, message):
    (tmp_path / "c.csv").write_text(filled(tmp_path, labels))
    with pytest.raises(InputError, match=message):
        scan_evaluation(tmp_path / "c.csv", CLASSES)


def test_a_runs_own_sheet_gives_the_accuracy_of_its_answered_rows(trained, tmp_path):
    header, *rows = csv.reader(io.StringIO((trained / "check.csv").read_text("utf-8-sig")))
    for number, row in enumerate(rows[:40]):
        row[2] = "yes" if number % 4 else {"down": "block"}.get(row[1], "down")
    with open(tmp_path / "c.csv", "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])
    result = evaluate(trained, tmp_path / "c.csv")
    assert len(rows) == 100 and (result["images"], result["accuracy"]) == (40, 0.75)
