import json
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest

from adapt.errors import InputError
from adapt.evaluation.evidence import read_test_set
from adapt.images.datasets import scan_source
from adapt.images.datasets.answers import read_answers
from adapt.images.datasets.label_sets import LabelSets, label_text
from adapt.images.datasets.paths import KnownFiles

CLASSES = ["bare soil", "trees", "water"]
SETS = [[0, 1], [1], [1, 2], [], [0, 1, 2], [2], [0]]
TAGS = {f"{number}.png": [CLASSES[each] for each in own] for number, own in enumerate(SETS)}
TEXTS = {name: "; ".join(tags) or "None of these" for name, tags in TAGS.items()}


def lines(header, cells):
    return "\n".join([header, *(f"{name},{cells(tags)}" for name, tags in TAGS.items())]).lstrip()


def flags(yes="1", no="0"):
    return lambda tags: ",".join(yes if each in tags else no for each in CLASSES)


def task(name, *annotations):
    results = [[{"type": "choices", "value": {"choices": own}}] * bool(own) for own in annotations]
    return {"data": {"image": name}, "annotations": [{"result": each} for each in results]}


def cvat(name, tags):
    return f'<image name="{name}">' + "".join(f'<tag label="{each}"/>' for each in tags) + "</image>"


FORMS = {
    "flags.csv": lines(f"file,{','.join(CLASSES)}", flags()),
    "truths.csv": lines(f"file,{','.join(CLASSES)}", flags("TRUE", "FALSE")),
    "ticks.csv": lines(f"file,{','.join(CLASSES)}", flags(no="")),
    "semicolons.csv": lines("file,tags", "; ".join),
    "noted.csv": lines("file,tags", ";".join) + "\nChecked in May",
    "bars.csv": lines("Image Index,Finding Labels", "|".join),
    "commas.csv": lines("file,labels", lambda tags: f'"{", ".join(tags)}"'),
    "pandas.csv": lines("file,labels", lambda tags: f'"{tags}"'),
    "uneven.csv": lines("", ",".join),
    "rows.csv": "file,label\n" + "".join(f"{name},{tag}\n" for name in TAGS for tag in TAGS[name] or [""]),
    "lists.json": json.dumps(TAGS),
    "records.jsonl": "\n".join(json.dumps({"file_name": name, "labels": own}) for name, own in TAGS.items()),
    "studio.json": json.dumps([*(task(name, tags) for name, tags in TAGS.items()), task("unseen.png")]),
    "cvat.xml": f"<annotations>{''.join(map(cvat, TAGS, TAGS.values()))}</annotations>",
    "coco.json": json.dumps(
        {
            "images": [{"id": number, "file_name": name} for number, name in enumerate(TAGS)],
            "categories": [{"id": number, "name": name} for number, name in enumerate(CLASSES)],
            "annotations": [
                {"image_id": n, "category_id": each} for n, own in enumerate(SETS) for each in own
            ],
        }
    ),
}


def write(folder, content, name="labels.csv"):
    for image in (*TAGS, "unseen.png"):
        (folder / image).touch()
    (folder / name).write_text(content)
    return folder / name


def texts(found):
    pairs = zip(found.paths, found.labels, strict=True)
    return {Path(path).name: label_text(found.classes, label) for path, label in pairs}


def answers(path):
    found = read_answers(str(path), classes := LabelSets(CLASSES), KnownFiles({str(path.parent): []}), print)
    return {Path(each.path).name: label_text(classes, each.label) for each in found}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_sets_with_no_flag(name, tmp_path):
    found = scan_source(path := write(tmp_path, FORMS[name], name), print)
    assert (found.classes, list(texts(found).items())) == (CLASSES, list(TEXTS.items()))
    assert scan_source(tmp_path, print, multi_label=True) == found and answers(path) == TEXTS
    assert list(read_test_set(path, LabelSets(CLASSES), print, None).by_path.values()) == list(TEXTS.values())


def test_parquet_lists_take_the_names_that_hugging_face_keeps(tmp_path):
    features = {"info": {"features": {"labels": {"feature": {"names": CLASSES}, "_type": "List"}}}}
    table = pyarrow.table(
        {"path": list(TAGS), "labels": SETS}, metadata={"huggingface": json.dumps(features)}
    )
    pyarrow.parquet.write_table(table, path := write(tmp_path, "", "labels.parquet"))
    assert texts(scan_source(path, print)) == TEXTS


def test_an_empty_cell_or_a_missing_column_is_unknown(tmp_path):
    path = write(tmp_path, "file,trees,water\n0.png,1,\n1.png,0,0\n2.png,,\n3.png,NA,1")
    known = {"0.png": "trees; water?", "1.png": "None of these", "3.png": "trees?; water"}
    assert texts(scan_source(path, print, multi_label=True)) == known
    assert answers(path)["1.png"] == "bare soil?" and "2.png" not in answers(path)


@pytest.mark.parametrize(
    "content",
    [
        "file,label\n0.png,trees;water\n1.png,trees\n2.png,water",
        "file,age,trees,water\n0.png,7,1,1\n1.png,9,1,0\n2.png,8,0,1",
        "file,label\n0.png,trees\n0.png,water\n1.png,trees\n1.png,trees\n2.png,water\n2.png,water",
    ],
)
def test_a_table_that_leaves_the_task_open_names_the_flag(content, tmp_path):
    with pytest.raises(InputError, match="--multi-label"):
        scan_source(path := write(tmp_path, content), print)
    found = scan_source(path, print, multi_label=True)
    assert texts(found) == {"0.png": "trees; water", "1.png": "trees", "2.png": "water"}


def test_people_who_disagree_do_not_change_the_task(tmp_path):
    content = json.dumps([task(name, ["trees"], ["water"]) for name in TAGS])
    with pytest.raises(InputError, match="--multi-label"):
        scan_source(write(tmp_path, content, "studio.json"), print)


def test_the_task_can_be_held_to_one_label(tmp_path):
    with pytest.raises(InputError, match=r"line 2 .* several labels"):
        scan_source(write(tmp_path, FORMS["flags.csv"]), print, multi_label=False)


def test_empty_cells_are_no_class_only_where_the_table_has_no_other_way_to_say_so(tmp_path):
    path = write(tmp_path, "file,tags\n0.png,trees\n1.png,\n2.png,\n3.png,")
    with pytest.raises(InputError, match=r"most rows .* are empty"):
        answers(path)
    path.write_text(path.read_text() + "none of these")
    assert answers(path) == {"0.png": "trees", "3.png": "None of these"}


def test_a_copy_in_two_class_folders_has_both_labels(tmp_path):
    for name, content in {
        "trees/a.png": "a",
        "water/a.png": "a",
        "trees/b.png": "b",
        "water/b.png": "c",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(content)
    found = scan_source(tmp_path, print, multi_label=True)
    assert [label_text(found.classes, each) for each in found.labels] == ["trees; water", "trees", "water"]


@pytest.mark.parametrize(
    ("content", "message"),
    [('file,label\n0.png,"[0, 1]"\n1.png,"[1, 0]"', "names no class"), ("file,a;b,c\n0.png,1,1", "has a ;")],
)
def test_what_cannot_name_a_class_is_refused(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        scan_source(write(tmp_path, content), print, multi_label=True)
