import csv
import hashlib
import json
import os
import shutil
import zipfile

import numpy as np
import pytest
from PIL import Image

from adapt import InputError, Settings
from adapt.callback import Terminal, reporting_to
from adapt.data.collection import collect
from adapt.data.domains import NONE_OF_THESE, UNLABELLED, Domain
from adapt.data.rows import RowCache
from adapt.evaluation.evidence import random_sample, skipped_draws
from adapt.images import PixelSpec
from adapt.images.datasets import scan_images
from adapt.labelling.matching import Labelling
from tests.shift import CLASSES, write_domain

SPEC = PixelSpec(16, 1)


@pytest.fixture
def target(tmp_path):
    return write_domain(tmp_path / "data" / "target", 10, seed=0, labelled=False)


def sheet(path, rows, header=("path", "label"), **dialect):
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "w", newline="", encoding=dialect.pop("encoding", "utf-8")) as file:
        csv.writer(file, **dialect).writerows([header, *rows])
    return path


def domains(targets, *files, classes=CLASSES, target_classes=(), warnings=None, seed=0):
    cache = RowCache()
    collections = [collect(folder, scan_images(folder), SPEC, cache) for folder in targets]
    labelling = Labelling(collections, classes, SPEC, cache, ([] if warnings is None else warnings).append)
    found = labelling.targets(
        Settings(source="s", target="t", out="o", labels=files, target_classes=target_classes)
    )
    return [each.into(Domain.split("", 1, each.images, 500, seed), seed) for each in found]


def given(target, *files, **options):
    (domain,) = domains([target], *files, **options)
    return {row: label for row, label in enumerate(domain.labels.tolist()) if label != UNLABELLED}


@pytest.mark.parametrize("home", ["data", "elsewhere"])
@pytest.mark.parametrize(
    "spelling", ["{target}/{}.png", "{}.png", "{}", "target/{}.png", "/gone/pool/{}.png", "D:\\pool\\{}.PNG"]
)
def test_a_path_may_be_whole_partial_or_of_another_machine(target, tmp_path, spelling, home):
    rows = [
        (spelling.format(name, target=target), label) for name, label in (("003", "down"), ("007", "Block"))
    ]
    assert given(target, sheet(tmp_path / home / "l.csv", [*rows, ("009.png", "")])) == {3: 2, 7: 1}


def test_a_sheet_works_as_a_spreadsheet_saves_it(target, tmp_path):
    rows = [("003.png", "down", "yes"), ("004.png", "down", " none of THESE "), ("005.png", "down", "")]
    path = sheet(tmp_path / "l.csv", rows, ("Path", "predicted", "label"), delimiter=";", encoding="utf-16")
    assert given(target, path) == {3: 2, 4: NONE_OF_THESE}


def test_a_class_named_none_of_these_means_the_class(target, tmp_path):
    path = sheet(tmp_path / "l.csv", [("003.png", "None of these")])
    assert given(target, path, classes=["a", "none of these"]) == {3: 1}


@pytest.mark.parametrize("kept_in", ["a column", "the run"])
def test_renamed_files_are_found_by_their_content(target, tmp_path, kept_in):
    old, digest = str(target / "003.png"), hashlib.sha256((target / "003.png").read_bytes()).hexdigest()
    (target / "003.png").rename(target / "zzz.png")
    shutil.copy(target / "004.png", old)  # another image now has its name
    if kept_in == "a column":
        path = sheet(tmp_path / "l.csv", [(old, "down", digest)], ("path", "label", "sha256"))
    else:
        path = sheet(tmp_path / "l.csv", [(old, "down")])
        (tmp_path / "sheets.json").write_text(json.dumps({old: digest}))
    assert given(target, path) == {30: 2}


def test_a_namesake_with_other_content_is_not_taken_for_a_moved_file(target, tmp_path):
    path = sheet(tmp_path / "l.csv", [("/gone/003.png", "down", "0" * 64)], ("path", "label", "sha256"))
    with pytest.raises(InputError, match=r"line 2 .* no file"):
        given(target, path)


def test_a_name_that_fits_two_different_images_is_refused(target, tmp_path):
    write_domain(tmp_path / "more" / "images", 2, seed=5, labelled=False)
    with pytest.raises(InputError, match=r"line 2 .* ambiguous"):
        given(target, sheet(tmp_path / "more" / "l.csv", [("003.png", "down")]))


def test_class_folders_hold_copies_and_further_images(target, tmp_path, capsys):
    folder = write_domain(tmp_path / "sorted", 1, seed=5)
    shutil.copy(target / "003.png", folder / "down" / "copy.png")
    (folder / "None of these").mkdir()
    (folder / "not used yet").mkdir()
    Image.open(target / "004.png").save(folder / "None of these" / "resaved.bmp")
    with reporting_to(Terminal()):
        (domain,) = domains([target], folder)
    assert len(domain.images) == len(domain.images.pixels) == 33 and sorted(domain.order) == list(range(30))
    assert domain.labels[[3, 4]].tolist() == [2, NONE_OF_THESE] and {30, 31, 32} <= set(domain.training)
    assert "5 images, of which 3 were in no target" in capsys.readouterr().out
    for row in (30, 31, 32):
        path = domain.images.paths[row]
        assert CLASSES[domain.labels[row]] == path.split("/")[-2]
        assert (domain.images.pixels.take([row])[0, ..., 0].numpy() == np.array(Image.open(path))).all()


def test_a_label_goes_to_the_target_that_holds_its_image(target, tmp_path):
    other = write_domain(tmp_path / "other", 2, seed=5, labelled=False)
    first, second = domains([target, other], sheet(tmp_path / "l.csv", [("/gone/other/003.png", "down")]))
    assert (first.answered.tolist(), second.answered.tolist()) == ([], [3])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (("003.png", "block"), r"line 3 of '.*a.csv' and line 3 of '.*b.csv' disagree.*'down' and 'block'"),
        (("005.png", "cat"), r"line 3 of '.*b.csv' has 'cat'"),
        (("nowhere.png", "down"), r"line 3 of '.*b.csv' names '.*nowhere.png', which is no file"),
        (
            ("data/target/sub/005.png", "across"),
            r"line 3 of .* 'across', which is not among --target-classes",
        ),
    ],
)
def test_a_mistake_is_told_with_its_line(target, tmp_path, second, message):
    first = sheet(tmp_path / "a.csv", [("003.png", "down"), ("003.png", "down")])
    with pytest.raises(InputError, match=message):
        given(
            target,
            first,
            sheet(tmp_path / "b.csv", [("001.png", "down"), second]),
            target_classes=CLASSES[1:],
        )


def test_a_deleted_file_is_not_taken_for_its_namesake_in_the_target(target, tmp_path):
    with pytest.raises(InputError, match="no file"):
        given(target, sheet(tmp_path / "l.csv", [(target / "deleted" / "003.png", "down")]))


def test_a_workbook_a_blank_sheet_and_a_missing_one_are_explained(target, tmp_path):
    with zipfile.ZipFile(tmp_path / "l.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    blank, warnings = sheet(tmp_path / "blank.csv", [("003.png", "")]), []
    for name, message in {
        "l.xlsx": "as CSV",
        "blank.csv": "no labels yet",
        "no.csv": "does not exist",
    }.items():
        with pytest.raises(InputError, match=message):
            given(target, tmp_path / name)
    assert given(target, blank, sheet(tmp_path / "l.csv", [("001.png", "down")]), warnings=warnings) == {1: 2}
    assert "blank.csv" in warnings[0]


def test_the_label_of_an_unreadable_image_is_left_out(target, tmp_path):
    (target / "broken.png").write_bytes(b"\x89PNG")
    path, warnings = sheet(tmp_path / "l.csv", [("broken.png", "down"), ("001.png", "down")]), []
    assert given(target, path, warnings=warnings) == {1: 2} and "line 2" in warnings[0]


def test_labelled_images_are_never_held_out(target, tmp_path):
    (plain,) = domains([target])
    split = Domain.split("", 1, plain.images, 500, 0)
    assert (plain.training == split.training).all() and (plain.held_out == split.held_out).all()
    (domain,) = domains(
        [target], sheet(tmp_path / "l.csv", [(plain.images.paths[plain.held_out[0]], "down")])
    )
    assert domain.held_out.tolist() == plain.held_out[1:].tolist() and plain.held_out[0] in domain.training


def test_the_order_survives_added_images_and_a_move(target, tmp_path):
    def names(folder, seed=0):
        (domain,) = domains([folder], seed=seed)
        return [domain.images.paths[row].removeprefix(f"{folder}/") for row in domain.order]

    before = names(target)
    assert before != sorted(before) and before != names(target, seed=1)
    write_domain(target.rename(tmp_path / "moved") / "0 new", 3, seed=5, labelled=False)
    assert [name for name in names(tmp_path / "moved") if "new" not in name] == before


PAGE = ("path", "predicted", "label", "asked", "time")


@pytest.mark.parametrize("times", [("2026-01-01T10:00:00.000Z", "2026-01-01T10:00:00.500Z"), ("", "")])
def test_the_newer_of_two_saves_wins_and_is_reported(target, tmp_path, times):
    """A page of an earlier release noted no times, so the files' own decide."""
    first = sheet(tmp_path / "labels.csv", [("003.png", "down", "down", "random", times[0])], PAGE)
    second = sheet(tmp_path / "labels (1).csv", [("003.png", "down", "block", "random", times[1])], PAGE)
    os.utime(second if times[0] else first, (0, 1000))
    for files in ((first, second), (second, first)):
        assert given(target, *files, warnings=(warnings := [])) == {3: 1}
        assert "labels (1).csv' has 'block' in place of 'down'" in warnings[0]


def in_order(target):
    (domain,) = domains([target])
    return [domain.images.paths[row] for row in domain.order]


@pytest.mark.parametrize(("name", "time"), [("labels.csv", "2026-01-01T10:00:00Z"), ("check.csv", "")])
def test_six_skips_in_a_row_do_not_end_the_random_sample(target, tmp_path, name, time):
    rows = [
        (path, "down", "yes" * (not 2 <= n < 8), "random", time) for n, path in enumerate(in_order(target))
    ]
    (domain,) = domains([target], sheet(tmp_path / name, rows, PAGE))
    assert (len(random_sample(domain)), skipped_draws(domain)) == (24, 6)


def test_answers_from_grids_never_join_the_random_sample(target, tmp_path):
    rows = [
        (path, "down", "yes", "grid" if n > 9 else "random", "") for n, path in enumerate(in_order(target))
    ]
    (domain,) = domains([target], sheet(tmp_path / "labels.csv", rows, PAGE))
    assert len(domain.answered) == 30 and random_sample(domain).tolist() == domain.order[:10].tolist()


def test_a_corrected_suspect_overrules_its_label_and_an_untouched_one_does_not(target, tmp_path):
    rows = [("003.png", "yes", "block", "down", "target"), ("004.png", "down", "block", "down", "target")]
    rows += [("/a/source.png", "block", "block", "down", "source")]
    own = sheet(tmp_path / "own.csv", [("003.png", "down"), ("004.png", "across")])
    os.utime(own, (0, 1000))
    suspects = sheet(tmp_path / "suspects.csv", rows, ("path", "label", "predicted", "given", "side"))
    assert given(target, own, suspects) == {3: 1, 4: 0}


def test_a_skip_on_a_page_takes_back_only_an_older_answer_of_a_page(target, tmp_path):
    def answers(name, label, *hours):
        rows = [
            (f"00{n}.png", "down", label, "", f"2026-01-01T{hour}:00:00Z") for n, hour in enumerate(hours)
        ]
        return sheet(tmp_path / name, rows, PAGE)

    os.utime(own := sheet(tmp_path / "own.csv", [("002.png", "block")]), (0, 1000))
    assert given(target, answers("a.csv", "down", 10, 12), answers("b.csv", "", 11, 11, 11), own) == {
        1: 2,
        2: 1,
    }


def test_a_deleted_image_of_a_runs_sheet_is_a_warning(target, tmp_path):
    rows = [(target / name, "down", "yes") for name in ("003.png", "004.png")]
    digests = {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path, *_ in rows}
    (tmp_path / "sheets.json").write_text(json.dumps(digests))
    (target / "004.png").unlink()
    assert given(target, sheet(tmp_path / "check.csv", rows, PAGE[:3]), warnings=(warnings := [])) == {3: 2}
    assert "are gone, such as '004.png' on line 3" in warnings[0]


def test_a_stored_withdrawal_leaves_neither_a_label_nor_a_skip(pytestconfig):
    formats = pytestconfig.rootpath / "tests/formats"
    (domain,) = domains([formats / "sheets-1/target"], *(formats / "sheets-3").iterdir())
    assert (domain.answered.tolist(), domain.skipped.tolist()) == ([0], [])
