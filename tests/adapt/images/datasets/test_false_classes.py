"""Sites, masks, captions and predictions never become classes or examples in silence."""

import os

import pytest

from adapt.errors import InputError
from adapt.images.datasets import scan_apart, scan_images, scan_source
from adapt.images.datasets.answers import read_answers
from adapt.images.datasets.paths import KnownFiles
from tests.adapt.images.datasets.exports import CLASSES, EXPORTS, FILES, coco, make, scan_evaluation, text


def scanned(root, **options):
    warnings = []
    return scan_source(root, warnings.append, **options), " ".join(warnings)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("data/via.json", '{"regions": {"1": ["north/b.png"]}}'),
        ("data/boxes.json", coco(pairs=[(0, 5), (0, 9), (1, 5), (2, 5)])),
        ("data/north/metadata.csv", "file_name,label\na 1.png,cat\nb.png,dog"),
        ("export.json", EXPORTS["label-studio.json"]),
        ("data/a.csv", "path,label\nnorth/b.png,cat\nsouth/d.png,dog"),  # one class at each site
        ("data/labels.yaml", "b.png: cat\nd.png: dog"),
        ("data/labels.json", '{"b": "cat", "d": "dog"}'),
        ("pets.csv", text("path,label", "data/{},{}")),
    ],
    ids=lambda value: value[:24],
)
def test_labels_that_lie_near_the_folders_and_are_not_used_earn_a_warning(name, content, tmp_path):
    found, warnings = scanned(make(tmp_path, [f"data/{file}" for file in FILES], {name: content}) / "data")
    assert found.classes == ["north", "south"] and "taken for the classes" in warnings and name in warnings


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("labels/may.csv", text("file,label", "pets/{},{}")),
        ("labels.csv", text("file,label,confidence", "pets/{},{},1")),
        ("metadata.jsonl", EXPORTS["metadata.jsonl"].replace('"text"', '"confidence"')),
    ],
    ids=lambda value: value[:20],
)
def test_labels_are_found_in_their_usual_places(name, table, tmp_path):
    make(tmp_path, [f"pets/{file}" for file in FILES], {name: table})
    assert scanned(tmp_path)[0].classes == CLASSES


def test_a_few_labels_of_the_models_classes_overrule_sites_that_they_happen_to_follow(tmp_path):
    make(tmp_path, FILES, {"a.csv": "path,label\nnorth/b.png,Öl\nsouth/d.png,cat"})
    assert scan_evaluation(tmp_path, CLASSES, print).labels == [1, 0]


def test_captions_leave_class_folders_alone(tmp_path):
    make(tmp_path, FILES, {"a.txt": "\n".join(f"{file},a photo of pet {n}" for n, file in enumerate(FILES))})
    assert scan_source(tmp_path, pytest.fail).classes == ["north", "south"]


def test_files_that_label_nothing_are_passed_over(tmp_path):
    others = {"info.json": '{"name": "pets", "year": 1}', "b.xml": "<annotation>b.png", "~$a.xlsx": "\0"}
    assert scan_source(make(tmp_path, FILES, others), pytest.fail).classes == ["north", "south"]


def test_several_exports_are_used_only_if_they_agree(tmp_path):
    make(tmp_path, FILES, {name: EXPORTS[name] for name in ("cvat.xml", "coco.json")})
    assert scanned(tmp_path)[0].classes == CLASSES
    assert "ambiguous which of" in scanned(make(tmp_path, [], {"coco.json": coco(pairs=[(0, 9), (1, 5)])}))[1]


@pytest.mark.parametrize("name", ["no_label", "Unlabeled", "_not yet labelled", "unlabeled_images"])
def test_a_folder_of_unlabelled_images_is_a_class_only_if_the_model_has_it(name, tmp_path):
    found, warnings = scanned(make(tmp_path, ["cat/1.png", "dog/1.png", f"{name}/1.png"]))
    assert found.classes == ["cat", "dog"] and f"{name}' have no label, and are left out" in warnings
    assert scan_evaluation(tmp_path, ["cat", "dog"], print).labels == [0, 1]
    assert sorted(scan_evaluation(tmp_path, ["cat", "dog", name], pytest.fail).labels) == [0, 1, 2]


@pytest.mark.parametrize("name", ["Unknown", "none", "-1"])
def test_a_class_that_may_mean_no_label_earns_a_warning_unless_it_is_one_of_two(name, tmp_path):
    assert not scanned(make(tmp_path, ["cat/1.png", f"{name}/1.png"]))[1]
    found, warnings = scanned(make(tmp_path, ["dog/1.png"]))
    assert name in found.classes and f"'{name}' in" in warnings


def test_bottles_with_no_label_are_a_class(tmp_path):
    found, warnings = scanned(make(tmp_path, ["torn_label/1.png", "no_label/1.png"]))
    assert found.classes == ["no_label", "torn_label"] and "taken for a class" in warnings


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("{}/a.jpg", "{}/a_mask.png"),
        ("{}/a.jpg", "{}/a_Mask_1.png"),
        ("{}/a.jpg", "{}/mask-a.png"),
        ("{}/a.jpg", "{}/a_label.png"),
        ("{}/a.jpg", "{}/a.jpg.mask.png"),
        ("{}/img_1.jpg", "{}/mask_1.png"),
        ("{0}/{0}1.jpg", "masks/{0}1.png"),
        ("{}/a.jpg", "{}/masks/a.png"),
        ("{}/images/a.jpg", "{}/masks/a.png"),
        ("{}/a.jpg", "{} GT/a.png"),
        ("images/{}/a.jpg", "masks/{}/a.png"),
        ("{}/a.jpg", "ground_truth/{}/a_mask.png"),
    ],
)
def test_masks_are_left_out_of_class_folders_and_mentioned_in_a_target(image, mask, tmp_path, capsys):
    found, warnings = scanned(make(tmp_path, [each.format(name) for each in (image, mask) for name in "xy"]))
    assert [os.path.relpath(path, tmp_path) for path in found.paths] == [image.format(name) for name in "xy"]
    assert found.classes == ["x", "y"] and "2 files in" in warnings
    assert len(scan_images(tmp_path)) == 4 and "named as masks" in capsys.readouterr().err


def test_people_who_wear_masks_are_no_masks(tmp_path):
    names = ["mask/1.png", "mask/mask_1.png", "face/1.png", "face/2_mask.png", "face_mask/1.png"]
    assert len(scan_source(make(tmp_path, names), pytest.fail).paths) == 5


def test_domains_that_are_each_split_are_no_classes(tmp_path):
    make(tmp_path, [f"{a}/{b}/{c}/1.jpg" for a in "xy" for b in ("train", "val") for c in ("mug", "pen")])
    with pytest.raises(InputError, match=r"same subfolders \('mug', 'pen'\)"):
        scan_source(tmp_path)


def test_office_31_is_refused_at_its_root_and_read_at_a_domain(tmp_path):
    make(
        tmp_path,
        [f"{domain}/images/{name}/1.jpg" for domain in ("amazon", "dslr") for name in ("mug", "pen")],
    )
    with pytest.raises(InputError, match=r"domains, not classes; give one of them, such as '.*amazon'"):
        scan_source(tmp_path)
    assert scan_source(tmp_path / "amazon", pytest.fail).classes == ["mug", "pen"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("file,caption\n1.png,a cat\n2.png,a dog", "captions in the column 'caption'"),
        ("file,text\n1.png,a grey cat\n2.png,a grey cat", "captions"),
        ("image,mask\n1.png,m/1.png\n2.png,m/2.png", "further images in the column 'mask'"),
        ("path,model_prediction\n1.png,cat\n2.png,dog", "a model's answers"),
        ("1.png,a cat on a mat\n2.png,a dog in the fog", "captions"),
        ("file,set\n1.png,train\n2.png,test", "splits of a data set"),
        ("path,predicted\n1.png,cat\n2.png,dog", "a model's answers"),
        ("path,pred_label\n1.png,cat\n2.png,dog", "a model's answers"),
        ("path,predicted,label\n1.png,cat,\n2.png,dog,", "no labels yet"),
    ],
)
def test_a_column_that_holds_no_labels_is_refused(table, message, tmp_path):
    with pytest.raises(InputError, match=message):
        scan_source(make(tmp_path, ["1.png", "2.png"], {"a.csv": table}) / "a.csv")


def test_a_lone_column_of_sites_earns_a_warning_unless_it_is_named(tmp_path):
    make(tmp_path, ["1.png", "2.png"], {"a.csv": "file,site\n1.png,north\n2.png,south"})
    assert "column 'site'" in scanned(tmp_path)[1] and not scanned(tmp_path, label_column="site")[1]


def test_a_class_for_every_image_earns_a_warning(tmp_path):
    table = "file,serial\n" + "\n".join(f"{n}.png,s{n}" for n in range(10))
    assert "class to itself" in scanned(make(tmp_path, [f"{n}.png" for n in range(10)], {"a.csv": table}))[1]


def test_yes_in_a_runs_sheet_is_no_class_of_a_source(tmp_path):
    make(tmp_path, ["1.png", "2.png"], {"check.csv": "path,predicted,label\n1.png,cat,yes\n2.png,cat,dog"})
    assert scan_source(tmp_path / "check.csv").classes == ["cat", "dog"]


def test_the_label_column_may_be_named_for_each_use(tmp_path):
    make(tmp_path, FILES, {"a.csv": text("file,label,Final Verdict", "{},north,{}")})
    root, chosen = str(tmp_path), {"label_column": "final_verdict"}
    assert scan_apart(root, [], scan_source, print, **chosen).classes == CLASSES
    assert scan_evaluation(root, CLASSES, print, **chosen).labels == [0, 1, 0]
    answers = read_answers(root, CLASSES, KnownFiles({"": []}), print, **chosen)
    assert [each.label for each in answers] == [0, 1, 0]
    with pytest.raises(InputError, match=r"no column 'verdict'; .* one of 'label', 'Final Verdict'"):
        scan_source(tmp_path / "a.csv", label_column="verdict")


@pytest.mark.parametrize(
    ("table", "wanted", "warned"),
    [
        ("path,predicted,label\n1.png,cat,Öl", "dx", False),
        ("path,predicted,label\n1.png,cat,Öl", "predicted", False),
        ("path,predicted\n1.png,Öl", "predicted", False),
        ("path,label\n1.png,Öl", "dx", True),
    ],
)
def test_a_table_that_leaves_no_choice_is_read_whatever_column_is_named(table, wanted, warned, tmp_path):
    path, warnings = make(tmp_path, ["1.png"], {"a.csv": table}) / "a.csv", []
    assert scan_evaluation(path, CLASSES, warnings.append, label_column=wanted).labels == [1]
    assert bool(warnings) == warned
