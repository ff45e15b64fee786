import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from adapt import files
from adapt.errors import InputError
from serve import model as offline
from serve.explain import explain
from serve.predict import main, predict
from tests.serve.clients import command, id_of
from tests.serve.tiny_model import CLASSES, picture, plain

FORMATS = Path(__file__).parents[1] / "formats"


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
    result = command("serve.predict", model, photo, folder.parent, "--out", tmp_path / "out.csv", "--json")
    assert (result.returncode, "Labelled 2 of 3" in result.stderr) == (0, True)
    counts = {"files": 3, "labelled": 2, "failed": 1}
    assert json.loads(result.stdout) == {"out": str(tmp_path / "out.csv"), "model": id_of(model), **counts}

    header, first, second, broken = read_csv(tmp_path / "out.csv")
    assert header == ["path", "label", "confidence", "error", "unfamiliar", "novelty", "model", "predicted"]
    assert first[6:] == [id_of(model), "mirrored"] and broken[6:] == ["", ""]
    assert [first[:2], second[:2]] == [[str(photo), "mirrored"], [str(folder / "a, 写真.png"), "左, 転"]]
    assert 1 / len(CLASSES) < float(first[2]) <= 1 and first[3] == ""
    assert broken[1:3] == ["", ""] and "not an image" in broken[3]


def test_labels_stay_with_their_files_around_bad_ones(model: Path, tmp_path: Path) -> None:
    kinds = [(picture(label), label) for label in CLASSES] + [(b"junk", None), (plain(0), None)]
    images = [(b"junk", None)] * offline.IMAGES_AT_A_TIME + 5 * kinds
    for index, (content, _) in enumerate(images):
        (tmp_path / f"{index:03}.png").write_bytes(content)
    rows = predict(model, [tmp_path])
    assert [(row.label, row.error is None) for row in rows] == [(label, bool(label)) for _, label in images]


def test_a_row_is_one_record_with_every_column(model, photo, tmp_path):
    (row,) = predict(model, photo, tmp_path / "out.csv")
    assert set(read_csv(tmp_path / "out.csv")[0]) | {"review", "probabilities"} == set(row._asdict())
    assert (row.label, row.predicted, row.model) == ("mirrored", "mirrored", id_of(model))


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
    [("absent/out.csv", "cannot write"), (".", "is a folder"), ("photo.png", "is kept")],
)
def test_a_bad_output_path_is_refused(model: Path, photo: Path, out: str, words: str) -> None:
    with pytest.raises(InputError, match=words):
        predict(model, [photo], photo.parent / out)


def run(model, folder, out, *flags):
    main([str(model), str(folder), "--out", str(out), *flags])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "photos").mkdir()
    for index in range(3 * offline.IMAGES_AT_A_TIME):
        (tmp_path / "photos" / f'{index:03} "a"\r\nb.png').write_bytes(picture(CLASSES[index % 8]))
    return tmp_path / "photos"


@pytest.fixture
def decoded(monkeypatch):
    paths, decode = [], offline.decode
    monkeypatch.setattr(offline, "decode", lambda path, spec: paths.append(path) or decode(path, spec))
    return paths


def interrupt(model, folder, out, *flags):
    """After two thirds of `folder`."""

    def stopping(path, spec):
        if Path(path).name.startswith(f"{2 * offline.IMAGES_AT_A_TIME:03}"):
            raise KeyboardInterrupt
        return decode(path, spec)

    decode = offline.decode
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(offline, "decode", stopping)
        run(model, folder, out, *flags)


def test_an_interruption_keeps_the_earlier_csv_and_the_same_command_goes_on(model, folder, tmp_path, decoded):
    run(model, folder, out := tmp_path / "out.csv")
    whole = out.read_bytes()
    run(model, min(folder.iterdir()), out)
    earlier = out.read_bytes()
    interrupt(model, folder, out)
    assert out.read_bytes() == earlier
    (draft,) = tmp_path.glob(".*.partial")
    draft.write_bytes(draft.read_bytes()[:-5])  # as a kill leaves it
    decoded.clear()
    run(model, folder, out)
    assert (out.read_bytes(), len(decoded)) == (whole, offline.IMAGES_AT_A_TIME + 1)
    assert sorted(os.listdir(tmp_path)) == [files.LEDGER, "out.csv", "photos"]


def test_resuming_labels_just_what_is_new_replaced_or_was_unreadable(model, folder, tmp_path, decoded):
    replaced, removed, away = sorted(folder.iterdir())[:3]
    decode, before = offline.decode, replaced.stat()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(offline, "decode", lambda path, spec: decode(b"" if path == str(away) else path, spec))
        interrupt(model, folder, tmp_path / "out.csv")
    replaced.write_bytes(picture("h"))
    os.utime(replaced, ns=(before.st_atime_ns, before.st_mtime_ns))
    removed.unlink()
    (folder / "0 early.png").write_bytes(picture("g"))
    decoded.clear()
    run(model, folder, tmp_path / "out.csv")
    assert len(decoded) == offline.IMAGES_AT_A_TIME + 3
    predict(model, folder, tmp_path / "afresh.csv")
    resumed, afresh = ([row[:2] for row in read_csv(tmp_path / name)] for name in ("out.csv", "afresh.csv"))
    assert resumed == afresh


def test_other_flags_start_afresh_and_say_so(model, folder, tmp_path, capsys):
    interrupt(model, folder, out := tmp_path / "out.csv")
    run(model, folder, out, "--probabilities")
    assert "Starting afresh" in capsys.readouterr().err
    assert len(set(map(len, read_csv(out)))) == 1 and not list(tmp_path.glob(".*.partial"))


@pytest.mark.parametrize("part", [(1, 1), (1, 2), (2, 2)])
def test_only_its_own_untouched_output_is_replaced(model, folder, tmp_path, part):
    (labels := tmp_path / "labels.csv").write_text("path,label\na.png,g\n")
    (link := tmp_path / "link.csv").symlink_to(labels)
    files.write(weights := tmp_path / "model.safetensors", b"weights", "run")
    predict(model, folder, other_part := tmp_path / "other.csv", part=(1, 3))
    for _ in range(2):
        predict(model, folder, corrected := tmp_path / "predictions.csv", part=part)
    corrected.write_bytes(corrected.read_bytes().replace(b",g,", b",h,", 1))
    for out in (labels, link, weights, other_part, corrected, min(folder.iterdir())):
        before = out.read_bytes()
        with pytest.raises(InputError, match="is kept"):
            predict(model, folder, out, part=part)
        assert out.read_bytes() == before


def test_a_folder_with_no_readable_image_is_an_error_and_costs_no_output(model, photo, tmp_path, capsys):
    run(model, tmp_path, out := tmp_path / "out.csv")
    before = out.read_bytes(), sorted(os.listdir(tmp_path))
    photo.write_bytes(b"junk")
    with pytest.raises(SystemExit, match="2"):
        run(model, tmp_path, out)
    assert "no image can be read" in capsys.readouterr().err
    assert (out.read_bytes(), sorted(os.listdir(tmp_path))) == before


def test_standard_output_may_be_a_pipe_or_a_file_that_the_shell_appends_to(model, photo, tmp_path):
    arguments = ["serve.predict", model, photo, "--out", "/dev/stdout"]
    piped = command(*arguments).stdout
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as file:
        subprocess.run([sys.executable, "-m", *arguments], stdout=file, check=True)
    assert ",mirrored," in piped and log.read_text() == "earlier\n" + piped


def test_the_parts_of_a_folder_hold_each_file_once_with_every_probability(model, tmp_path):
    for index, label in enumerate(CLASSES):
        (tmp_path / f"{index}.png").write_bytes(picture(label))
    rows = []
    for part in "123":
        run(model, tmp_path, tmp_path / f"{part}.csv", "--part", f"{part}/3", "--probabilities")
        header, *own = read_csv(tmp_path / f"{part}.csv")
        rows += own
    assert header[7:] == ["predicted", *(f"p({name})" for name in CLASSES)]
    assert [max(range(8), key=lambda each: float(row[8 + each])) for row in sorted(rows)] == list(range(8))
    with pytest.raises(InputError, match="no part 0 of 3"):
        predict(model, tmp_path, part=(0, 3))


def test_a_files_part_depends_on_no_other_file_and_not_on_the_mount(model, folder, tmp_path):
    names = os.listdir(folder)
    first = predict(model, folder, part=(1, 2))
    (mount := folder.rename(tmp_path / "elsewhere")).joinpath("0 early.png").write_bytes(picture("g"))
    found = [Path(row.path).name for row in first + predict(model, mount, part=(2, 2))]
    assert sorted(name for name in found if name != "0 early.png") == sorted(names)
    assert 30 < len(first) < 66


def test_the_csv_keeps_the_form_that_is_stored(tmp_path, monkeypatch):
    stored = read_csv(FORMATS / "predictions-2.csv")
    monkeypatch.chdir(FORMATS)
    predict("model-2.onnx", "sheets-1/target", tmp_path / "out.csv")
    written = read_csv(tmp_path / "out.csv")
    assert [row[:2] + row[6:] for row in written] == [row[:2] + row[6:] for row in stored]


def test_explanations_are_private_and_replace_only_their_own(photo, tmp_path):
    model, out = FORMATS / "model-2.onnx", tmp_path / "why"
    for _ in range(2):
        (written,) = explain(model, photo, out).values()
    assert [path.stat().st_mode & 0o777 for path in (out, written.parent, written)] == [0o700, 0o700, 0o600]
    shutil.copyfile(photo, written)
    with pytest.raises(InputError, match="is kept"):
        explain(model, photo, out)
    assert written.read_bytes() == photo.read_bytes()
    photo.write_bytes(b"junk")
    with pytest.raises(InputError, match="no image can be read"):
        explain(model, photo, out)


@pytest.mark.parametrize("kind", [str, Path])
def test_a_lone_path_is_one_image(model: Path, photo: Path, kind: type) -> None:
    assert [row.label for row in predict(model, kind(photo))] == ["mirrored"]
