import os

import pytest

from adapt.errors import InputError
from adapt.images.datasets import scan_source
from adapt.images.datasets.answers import read_answers
from adapt.images.datasets.paths import KnownFiles, locate
from tests.adapt.images.datasets.exports import make


def located(root, names):
    paths = locate(root / "labels.csv", names)
    return [os.path.relpath(path, root) if os.path.isfile(path) else None for path in paths]


@pytest.mark.parametrize(
    "start", ["/home/ann/pets/", "C:\\pets\\", "\\\\nas\\pets\\", "sets/pets/", "s3://pets/"]
)
@pytest.mark.parametrize("folder", ["images", "a/b/c/d"])
def test_a_path_of_another_machine_finds_the_file_with_the_longest_end(start, folder, tmp_path):
    files = [f"{folder}/cat/1.png", f"{folder}/dog/1.png"]
    make(tmp_path, [*files, "other/1.png", f"backup/{files[0]}"])
    assert located(tmp_path, [start + name for name in files]) == files


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["/x/cat/1.png", "/x/fox/1.png"], ["train/cat/1.png", None]),
        (["/x/cat/1.png", "/x/cat/2.png"], ["train/cat/1.png", None]),
        (["test/cat/1.png", "test/dog/2.png"], [None, None]),
        (["train/cat/1.png", "/usb/2.png"], ["train/cat/1.png", None]),
        (["train/cat/1.png", "/usb/dog/2.png"], ["train/cat/1.png", "train/dog/2.png"]),
    ],
)
def test_a_missing_file_is_not_taken_for_its_namesake(names, expected, tmp_path):
    assert located(make(tmp_path, ["train/cat/1.png", "train/dog/2.png"]), names) == expected


def test_an_end_that_fits_two_files_is_refused_unless_one_is_a_mask(tmp_path):
    assert located(make(tmp_path, ["north/1.png", "masks/1.png"]), ["/x/1.png"]) == ["north/1.png"]
    with pytest.raises(InputError, match="ambiguous which folder"):
        located(make(tmp_path, ["south/1.png"]), ["/x/1.png"])


def test_files_that_are_found_under_another_folders_name_earn_a_warning(tmp_path):
    listing, warnings = "/x/amazon/mug/1.png 0\n/x/amazon/pen/1.png 1", []
    make(tmp_path, ["webcam/mug/1.png", "webcam/pen/1.png"], {"list.txt": listing})
    scan_source(tmp_path / "list.txt", warnings.append)
    assert "'/x/amazon/mug/1.png' is taken to be" in warnings[0]
    (tmp_path / "webcam").rename(tmp_path / "amazon")
    assert scan_source(tmp_path / "list.txt", pytest.fail).classes == ["mug", "pen"]


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("gs://bucket/images/1.png", {"export/images/1.png"}),
        ("gs://bucket/target/1.png", {"target/1.png"}),
        ("/data/upload/3/0a1b2c3d-2_b.png", {"target/deep/2 b.png"}),
        ("gs://bucket/1.png", {"export/images/1.png", "target/1.png"}),  # their contents are then compared
    ],
)
def test_an_answer_is_of_the_targets_file_or_of_one_beside_the_table(written, meant, tmp_path):
    targets = ["target/1.png", "target/deep/2 b.png"]
    make(tmp_path, [*targets, "export/images/1.png"], {"export/a.csv": f"{written},cat"})
    known = KnownFiles({str(tmp_path / "target"): [str(tmp_path / name) for name in targets]})
    (answer,) = read_answers(str(tmp_path / "export/a.csv"), ["cat"], known, pytest.fail)
    paths = [path for path in (answer.path, answer.namesake) if path and os.path.isfile(path)]
    assert {os.path.relpath(path, tmp_path) for path in paths} == meant
