import csv
import os
from pathlib import Path

import pytest

from adapt.errors import InputError
from serve import bulk
from serve.predict import main, predict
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
    files = [(b"junk", None)] * bulk.IMAGES_AT_A_TIME + 5 * kinds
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


def test_an_interruption_keeps_the_earlier_csv_and_the_same_command_goes_on(model, tmp_path, monkeypatch):
    (folder := tmp_path / "photos").mkdir()
    for index in range(3 * bulk.IMAGES_AT_A_TIME):
        (folder / f'{index:03} "a"\r\nb.png').write_bytes(picture(CLASSES[index % 8]))
    out, decode, decoded = tmp_path / "out.csv", bulk.decode, []
    main([str(model), str(folder), "--out", str(out)])
    whole = out.read_bytes()

    def counting(path, spec):
        decoded.append(path)
        if len(decoded) == 2 * bulk.IMAGES_AT_A_TIME + 1 and out.read_text() == "earlier" and not drafts:
            raise KeyboardInterrupt
        return decode(path, spec)

    out.write_text("earlier")
    drafts = []
    monkeypatch.setattr(bulk, "decode", counting)
    with pytest.raises(SystemExit):
        main([str(model), str(folder), "--out", str(out)])
    assert out.read_text() == "earlier"
    drafts += tmp_path.glob(".*.partial")
    drafts[0].write_bytes(drafts[0].read_bytes()[:-5])  # as a kill leaves it
    decoded.clear()
    main([str(model), str(folder), "--out", str(out)])
    assert (out.read_bytes(), len(decoded)) == (whole, bulk.IMAGES_AT_A_TIME + 1)
    assert sorted(os.listdir(tmp_path)) == ["out.csv", "photos"]


def test_the_parts_of_a_folder_hold_each_file_once_with_every_probability(model, tmp_path):
    for index, label in enumerate(CLASSES):
        (tmp_path / f"{index}.png").write_bytes(picture(label))
    rows = []
    for part in ("1/3", "2/3", "3/3"):
        main(
            [str(model), str(tmp_path), "--out", str(tmp_path / "out.csv"), "--part", part, "--probabilities"]
        )
        header, *own = read_csv(tmp_path / "out.csv")
        rows += own
    assert header[6:] == [f"p({name})" for name in CLASSES]
    assert [max(range(8), key=lambda each: float(row[6 + each])) for row in sorted(rows)] == list(range(8))
    with pytest.raises(InputError, match="no part 0 of 3"):
        predict(model, tmp_path, part=(0, 3))


@pytest.mark.parametrize("kind", [str, Path])
def test_a_lone_path_is_one_image(model: Path, photo: Path, kind: type) -> None:
    assert [row.label for row in predict(model, kind(photo))] == ["mirrored"]
