"""Splits, files beside each image, tags, cased letters and a drive's own folders."""

import json

import pytest

from adapt.errors import InputError
from adapt.images import ImageError, probe
from adapt.images.datasets import scan_images, scan_source
from adapt.images.datasets.answers import read_answers
from adapt.images.datasets.label_sets import label_text
from adapt.images.datasets.paths import KnownFiles
from tests.adapt.images.datasets.exports import make, scan_evaluation

PETS = ["cat", "dog"]


def table(root, header, cells):
    names = [f"{number}.png" for number in range(len(cells))]
    lines = [f"{name},{own}" for name, own in zip(names, cells, strict=True)]
    return make(root, names, {"a.csv": "\n".join([f"file,{header}", *lines])}) / "a.csv"


def named(found, root):
    pairs = zip(found.paths, found.labels, strict=True)
    return {path.removeprefix(f"{root}/"): found.classes[label] for path, label in pairs}


@pytest.mark.parametrize(
    ("heading", "train", "held"),
    [
        ("split", "train", "test"),
        ("Set", "", "Validation"),
        ("phase", "training", "holdout"),
        ("is_valid", 0, 1),
    ],
)
def test_only_rows_of_train_teach_and_only_those_held_out_measure(heading, train, held, tmp_path):
    path = table(tmp_path, f"kind,{heading}", [f"cat,{train}", f"dog,{train}", f"dog,{held}"])
    warnings = []
    assert named(scan_source(tmp_path, warnings.append), tmp_path) == {"0.png": "cat", "1.png": "dog"}
    assert named(scan_evaluation(path, PETS, warnings.append), tmp_path) == {"2.png": "dog"}
    assert len(warnings) == 2 and all(f"column '{heading.lower()}'" in text for text in warnings)
    assert len(read_answers(str(path), PETS, KnownFiles({str(tmp_path): []}), print)) == 2


@pytest.mark.parametrize(("last", "scored"), [("cat", "3.png"), ("", "2.png")])
def test_rows_of_test_measure_if_they_have_labels_and_else_those_of_val(last, scored, tmp_path):
    path = table(tmp_path, "label,split", ["cat,train", "dog,train", "dog,val", f"{last},test"])
    assert list(named(scan_evaluation(path, PETS), tmp_path)) == [scored]


@pytest.mark.parametrize(("heading", "values"), [("note", ["", "", "test"]), ("is_valid", [1, 1, 0])])
def test_other_columns_hold_nothing_out(heading, values, tmp_path):
    cells = [f"{label},{value}" for label, value in zip("aba", values, strict=True)]
    assert len(scan_source(table(tmp_path, f"label,{heading}", cells), pytest.fail).paths) == 3


def test_a_table_that_holds_images_out_wins_over_class_folders_that_agree(tmp_path):
    rows = "path,label,split\ncat/1.png,cat,train\ndog/1.png,dog,train\ndog/2.png,dog,test"
    make(tmp_path, ["cat/1.png", "dog/1.png", "dog/2.png"], {"a.csv": rows})
    assert list(named(scan_source(tmp_path), tmp_path)) == ["cat/1.png", "dog/1.png"]


def test_a_project_of_cvat_may_use_a_name_in_each_subset(tmp_path):
    files = {f"images/{subset}/1.png": label for subset, label in zip("AB", PETS, strict=True)}
    tags = [f'<image name="1.png" subset="{path[7]}"><tag label="{files[path]}"/></image>' for path in files]
    make(tmp_path, files, {"annotations.xml": f"<annotations>{''.join(tags)}</annotations>"})
    assert named(scan_source(tmp_path, pytest.fail), tmp_path) == files


SIDECARS = {
    "images/{}.json": lambda label: json.dumps(
        {"flags": {name: name == label for name in PETS}, "shapes": []}
    ),
    "images/{}.png.json": lambda label: json.dumps({"class": label}),
    "annotations/{}.json": lambda label: json.dumps({"flags": {}, "shapes": [{"label": label}] * 2}),
    "images/{}.xml": "<annotation><object><name>{}</name></object></annotation>".format,
    "images/{}.txt": "{}\n".format,
    "labels/{}.txt": lambda label: f"{PETS.index(label)} 0.5 0.5 0.1 0.1\n",
}


@pytest.mark.parametrize("place", SIDECARS)
def test_a_file_for_each_image_gives_its_class(place, tmp_path):
    wanted = {"day1/a": "cat", "day1/b": "dog", "day2/a": "dog"}
    files = {place.format(name): SIDECARS[place](label) for name, label in wanted.items()}
    images = {f"images/{name}.png": label for name, label in wanted.items()}
    make(tmp_path, images, files | {"classes.txt": "cat\ndog\n"})
    for root in [tmp_path, tmp_path / "images"][: 1 + place.startswith("images")]:
        assert named(scan_source(root, pytest.fail), tmp_path) == images
        assert named(scan_evaluation(root, PETS), tmp_path) == images
        assert len(read_answers(str(root), PETS, KnownFiles({str(root): []}), pytest.fail)) == 3


def test_captions_and_the_boxes_of_one_class_leave_class_folders_alone(tmp_path):
    images, warnings = ["good/1.png", "bad/1.png", "bad/2.png"], []
    make(tmp_path, images, {name.replace("png", "txt"): f"a photo of part {name}" for name in images})
    assert scan_source(tmp_path, pytest.fail).classes == ["bad", "good"]
    make(tmp_path, [], {f"bad/{n}.xml": SIDECARS["images/{}.xml"](f"fault {n}") for n in (1, 2)})
    assert scan_source(tmp_path, warnings.append).classes == ["bad", "good"] and "1.xml" in warnings[0]


def test_two_flags_are_refused_by_their_file(tmp_path):
    make(tmp_path, ["a.png"], {"a.json": '{"flags": {"cat": true, "dog": true}}'})
    with pytest.raises(InputError, match=r"a.json' gives an image several labels \('cat', 'dog'\)"):
        scan_source(tmp_path)


@pytest.mark.parametrize("name", ["label", "class", "path"])
def test_a_one_hot_class_may_be_named_like_a_column(name, tmp_path):
    path = table(tmp_path, f"bottle,cap,{name}", ["1,0,0", "0,1,0", "0,0,1", "0,0,1", "0,0,0"])
    assert list(named(scan_source(path), tmp_path).values()) == ["bottle", "cap", name, name]


def test_labels_of_0_and_1_stay_so_beside_other_flags(tmp_path):
    assert scan_source(table(tmp_path, "label,night", ["1,1", "0,1", "0,0"])).classes == ["0", "1"]


@pytest.mark.parametrize("separator", [" ", ", ", "+"])
@pytest.mark.parametrize(
    ("heading", "tags"),
    [("label", ["day ice", "day ice fog", "night ice", "night ice fog"]), ("tags", ["a b", "b c", "a c"])],
)
def test_tags_that_never_occur_alone_are_several_labels(separator, heading, tags, tmp_path):
    path = table(tmp_path, heading, [f'"{each.replace(" ", separator)}"' for each in tags])
    found = scan_source(path)
    assert [label_text(found.classes, label) for label in found.labels] == [
        "; ".join(sorted(each.split())) for each in tags
    ]


@pytest.mark.parametrize(
    "names",
    [
        ["red fox", "grey fox", "fox terrier"],
        ["red fox", "grey fox", "red squirrel", "grey squirrel"],
        ["left turn", "no left turn", "right turn", "no right turn"],
        ["mild rust", "very mild rust", "no rust", "heavy rust"],
    ],
)
def test_names_of_several_words_are_classes(names, tmp_path):
    assert scan_source(table(tmp_path, "labels", names), pytest.fail).classes == sorted(names)


def test_capital_and_small_letters_are_two_classes_unless_one_is_a_slip(tmp_path):
    path = table(tmp_path, "label", "AaBb")
    assert list(named(scan_source(path), tmp_path).values()) == ["A", "B", "a", "b"]
    assert scan_evaluation(path, [*"ABab"]).labels == [0, 2, 1, 3]
    with pytest.raises(InputError, match="only in case"):
        scan_source(table(tmp_path, "label", "AAAAAAAaBB"))


def test_the_folders_of_a_network_drive_are_ignored_and_classes_like_them_are_not(tmp_path):
    own = ["@Recycle", "@Recently-Snapshot", "#snapshot", "~snapshot", "Network Trash Folder", "@/@Transcode"]
    make(tmp_path, [f"{name}/1.png" for name in [*own, "@", "recycle", "trash"]])
    assert scan_source(tmp_path, pytest.fail).classes == ["@", "recycle", "trash"]
    assert len(scan_images(tmp_path)) == 3


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"/annex/objects/MD5", "git annex get"),
    ],
)
def test_a_pointer_in_place_of_an_image_names_the_command_that_fetches_it(content, remedy):
    with pytest.raises(ImageError, match=remedy):
        probe(content)
