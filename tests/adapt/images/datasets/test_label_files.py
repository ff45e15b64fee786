import shutil

import pytest

from adapt.errors import InputError
from adapt.images.datasets import scan_apart, scan_images, scan_source
from tests.adapt.images.datasets.exports import make, scan_evaluation

KAGGLE = ["train_images/1.png", "train_images/2.png", "test_images/1.png", "test_images/2.png"]
TABLES = {"train.csv": "id,label\n1,dog\n2,cat", "sample_submission.csv": "id,label\n1,cat\n2,cat"}
PARTS = ["a/1.png", "a/2.png", "b/3.png"]


def labels(root, given, warn=pytest.fail):
    found = scan_source(root / given, warn)
    pairs = zip(found.paths, found.labels, strict=True)
    return {path.removeprefix(f"{root}/"): found.classes[label] for path, label in pairs}


@pytest.mark.parametrize("given", ["train.csv", ""])
def test_a_table_is_given_or_found_in_the_folder(given, tmp_path):
    warnings = []
    found = labels(make(tmp_path, KAGGLE, TABLES), given, warnings.append)
    assert list(found.items()) == [("train_images/2.png", "cat"), ("train_images/1.png", "dog")]
    assert ["no label for 2 of the images" in text for text in warnings] == ([] if given else [True])


def test_a_table_is_never_lent_to_another_folder_with_the_same_file_names(tmp_path):
    with pytest.raises(InputError, match="no class folders"):
        scan_source(make(tmp_path, KAGGLE, TABLES) / "test_images")


def test_a_list_of_the_transfer_learning_library_takes_its_names_from_the_folders(tmp_path):
    listing = {"image_list/art.txt": "Real World/pen/1.jpg 0\nReal World/mug/2.jpg 1\n"}
    make(tmp_path, ["Real World/pen/1.jpg", "Real World/mug/2.jpg"], listing)
    assert scan_source(tmp_path / "image_list/art.txt") == scan_source(tmp_path / "Real World", pytest.fail)


@pytest.mark.parametrize(
    ("table", "expected", "warned"),
    [
        ("file_name,label\na/1.png,x\na/2.png,y\nb/3.png,y", "xyy", False),
        ("file_name,label\na/1.png,0\na/2.png,0\nb/3.png,1", "aab", False),
        ("file_name,camera\na/1.png,x\na/2.png,y\nb/3.png,y", "aab", True),
        ("file_name,label\na/1.png,a\na/2.png,b\nb/3.png,b", "aab", True),
        ("file_name,width,height\na/1.png,3,4", "aab", True),
        ("path,label,confidence\na/1.png,x,1\na/2.png,y,1\nb/3.png,y,1", "aab", False),
    ],
)
def test_a_table_overrules_folders_only_if_they_are_not_the_classes(table, expected, warned, tmp_path):
    warnings = []
    found = labels(make(tmp_path, PARTS, {"metadata.csv": table}), "", warnings.append)
    assert ("".join(found[name] for name in PARTS), bool(warnings)) == (expected, warned)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"a.csv": "file,label\n1.png,x", "b.tsv": "file\tlabel\n2.png\ty"}, "ambiguous which of .*a.csv"),
        ({"a.csv": "file,kind,site\n1.png,x,y"}, "which column of .*a.csv"),
        ({"a.csv": "file,label\n1.png,cat\n2.png,Cat"}, "'Cat' and 'cat' .* only in case"),
        ({"a.csv": "file,label\n1.png,cat\n1.png,dog"}, "line 3 .* several labels"),
        ({"a.csv": "file,tags\n1.png,a\n2.png,b\n3.png,a b"}, "line 4 .* several labels"),
        ({"a.csv": "file,label\n1.png,a\n8.png,b\n9.png,b"}, "line 3 .*8.png', which is no file"),
        ({"a.xlsx": b"PK\3\4"}, "workbook that is damaged.*save its sheet as CSV"),
    ],
)
def test_an_unusable_table_in_a_folder_is_named(tables, message, tmp_path):
    with pytest.raises(InputError, match=message):
        scan_source(make(tmp_path / "data", ["1.png", "2.png", "3.png"], tables))


def test_labels_that_are_nearly_alike_earn_a_warning(tmp_path, capsys):
    scan_source(make(tmp_path, ["1.png", "2.png"], {"a.csv": "1.png,big cat\n2.png,big_cat."}))
    assert "'big cat' and 'big_cat.'" in capsys.readouterr().err


def test_an_evaluation_table_is_matched_to_the_models_classes(tmp_path):
    found = scan_evaluation(make(tmp_path, KAGGLE, TABLES) / "train.csv", ["Ant", "Cat", "Dog"])
    assert found.labels == [2, 1]


def test_a_target_may_lie_beside_a_tables_images_and_not_around_them(tmp_path):
    root = str(make(tmp_path, KAGGLE, TABLES))
    assert scan_apart(root, [f"{root}/test_images"], scan_source, print).classes == ["cat", "dog"]
    for source in (root, f"{root}/train.csv"):
        with pytest.raises(InputError, match="separate folders"):
            scan_apart(source, [f"{root}/train_images"], scan_source, print)


@pytest.mark.parametrize(
    ("folders", "message"),
    [
        (["art/cat", "art/dog", "photo/cat", "photo/dog", "photo/fox"], "same subfolders .*'cat', 'dog'"),
        (["0/0", "0/1", "1/0", "1/1", "unlabelled"], "same subfolders"),
        (["train", "test1"], "splits"),
        (["Training Set", "val2017", "extra"], "splits"),
        (["images_part_1", "images_part_2"], "folds or parts"),
    ],
)
def test_splits_folds_and_domains_are_not_classes(folders, message, tmp_path):
    with pytest.raises(InputError, match=message):
        scan_source(make(tmp_path, [f"{folder}/a.png" for folder in folders]))


@pytest.mark.parametrize("inner", [("2023", "2024"), ("train", "val"), ("images",), ("", "x", "y")])
def test_classes_may_be_divided_alike_by_date_or_split(inner, tmp_path):
    make(tmp_path, [f"{name}/{folder}/a.png" for name in ("cat", "dog") for folder in inner])
    assert scan_source(tmp_path).classes == ["cat", "dog"]


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar", "xztar"])
def test_an_archive_is_told_to_be_unpacked(kind, tmp_path):
    archive = shutil.make_archive(tmp_path / "packed/data", kind, make(tmp_path / "data", PARTS))
    for scan in (scan_source, scan_images):
        for given in (archive, tmp_path / "packed"):
            with pytest.raises(InputError, match="unpack"):
                scan(given)


def test_pictures_that_are_not_read_are_mentioned(tmp_path, capsys):
    assert len(scan_images(make(tmp_path, PARTS, {"a/scan.nii.gz": "x", "b/cells.CZI": "x"}))) == 3
    assert "scan.nii.gz', '" in capsys.readouterr().err
