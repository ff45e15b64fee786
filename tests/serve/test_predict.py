import csv
import os
from pathlib import Path

import pytest

from adapt.errors import InputError
from serve.predict import FILES_AT_A_TIME, predict
from tests.serve.clients import command
from tests.serve.tiny_model import CLASSES, picture, plain


@pytest.fixture
def photo(tmp_path: Path) -> Path:
    (tmp_path / "photo.png").write_bytes(picture("mirrored"))
    return tmp_path / "photo.png"


def read_csv(path: Path) -> list[list[str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_the_command_labels_files_and_folders_and_lists_what_it_cannot_read(
    model: Path, photo: Path, tmp_path: Path
) -> None:
    folder = tmp_path / "more" / "nested"
    folder.mkdir(parents=True)
    (folder / "a, 写真.png").write_bytes(picture("左, 転"))
    (folder / "broken.jpg").write_bytes(b"junk")
    (folder / "notes.txt").write_text("no image")
    result = command("serve.predict", model, photo, folder.parent, "--out", tmp_path / "out.csv")
    assert (result.returncode, "Labelled 2 of 3" in result.stderr) == (0, True)

    header, first, second, broken = read_csv(tmp_path / "out.csv")
    assert header == ["path", "label", "confidence", "error", "unfamiliar", "novelty"]
    assert [first[:2], second[:2]] == [[str(photo), "mirrored"], [str(folder / "a, 写真.png"), "左, 転"]]
    assert 1 / len(CLASSES) < float(first[2]) <= 1 and first[3] == ""
    assert broken[1:3] == ["", ""] and "not an image" in broken[3]


def test_labels_stay_with_their_files_around_bad_ones(model: Path, tmp_path: Path) -> None:
    kinds = [(picture(label), label) for label in CLASSES] + [(b"junk", None), (plain(0), None)]
    files = [(b"junk", None)] * FILES_AT_A_TIME + 5 * kinds
    for index, (content, _) in enumerate(files):
        (tmp_path / f"{index:03}.png").write_bytes(content)
    rows = predict(model, [tmp_path])
    assert [(row.label, row.error is None) for row in rows] == [(label, bool(label)) for _, label in files]


def test_names_are_never_formulas(model: Path, tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.chdir(tmp_path)
    Path("@sum.png").write_bytes(picture("=1+1"))
    predict(model, ["@sum.png"], "out.csv")
    assert read_csv(Path("out.csv"))[1][:2] == ["'@sum.png", "'=1+1"]


def test_a_missing_path_is_one_line(model: Path, tmp_path: Path) -> None:
    result = command("serve.predict", model, tmp_path / "absent", "--out", tmp_path / "out.csv")
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "absent does not exist" in result.stderr


@pytest.mark.parametrize(
    ("out", "words"),
    [("absent/out.csv", "cannot write"), (".", "cannot write"), ("photo.png", "destroy an input")],
)
def test_a_bad_output_path_is_refused(model: Path, photo: Path, out: str, words: str) -> None:
    with pytest.raises(InputError, match=words):
        predict(model, [photo], photo.parent / out)


def test_an_interruption_keeps_the_earlier_csv(
    model: Path, photo: Path, monkeypatch: pytest.MonkeyPatch
) -> None:
    def interrupt(*_: object) -> None:
        raise KeyboardInterrupt

    out = photo.with_name("out.csv")
    out.write_text("earlier")
    monkeypatch.setattr("serve.predict.decode", interrupt)
    with pytest.raises(KeyboardInterrupt):
        predict(model, [photo], out)
    assert (out.read_text(), sorted(os.listdir(photo.parent))) == ("earlier", ["out.csv", "photo.png"])


@pytest.mark.parametrize("kind", [str, Path])
def test_a_lone_path_is_one_image(model: Path, photo: Path, kind: type) -> None:
    assert [row.label for row in predict(model, kind(photo))] == ["mirrored"]
