import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pyarrow
import pytest

from adapt.errors import InputError
from adapt.images.datasets import scan_source
from adapt.images.datasets.answers import read_answers
from adapt.images.datasets.paths import KnownFiles
from tests.adapt.images.datasets.exports import (
    CLASSES,
    EXPORTS,
    FILES,
    annotation,
    coco,
    cvat,
    make,
    parquet,
    scan_evaluation,
    workbook,
)
from tests.image_variants import png_bytes

EXPECTED = {"north/a 1.png": "cat", "north/b.png": "Öl", "south/c (2).png": "cat"}
PICTURES = [png_bytes(1, side) for side in (1, 2, 3)]


def named(root, paths, labels, classes=CLASSES):
    return {os.path.relpath(path, root): classes[label] for path, label in zip(paths, labels, strict=True)}


def source(root, given="", **options):
    found = scan_source(root / given, print, **options)
    return named(root, found.paths, found.labels, found.classes)


def tasks(*annotations):
    first = {"data": {"image": FILES[0]}, "annotations": annotations}
    return json.dumps([first, {"data": {"image": FILES[1]}, "annotations": [annotation("Öl")]}])


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_gives_the_same_labels_for_each_use(name, tmp_path):
    make(tmp_path, FILES, {name: EXPORTS[name]})
    assert source(tmp_path, name) == EXPECTED
    warnings = []
    found = scan_evaluation(tmp_path, CLASSES, warnings.append)  # where the sites might pass for classes
    assert named(tmp_path, found.paths, found.labels) == EXPECTED
    assert len(warnings) == 1 and "no label for 1 of the images" in warnings[0]
    answers = read_answers(str(tmp_path / name), CLASSES, KnownFiles({"elsewhere": []}), pytest.fail)
    assert named(tmp_path, [each.path for each in answers], [each.label for each in answers]) == EXPECTED


@pytest.mark.parametrize("given", ["annotations/instances.json", ""])
def test_cocos_annotations_lie_in_a_folder_beside_the_images(given, tmp_path):
    make(
        tmp_path,
        [f"images/{n}.png" for n in "abc"],
        {"annotations/instances.json": coco(["a.png", "b.png", "c.png"])},
    )
    assert source(tmp_path, given) == {"images/a.png": "cat", "images/b.png": "Öl", "images/c.png": "cat"}


def test_a_model_whose_classes_are_lists_is_still_evaluated(tmp_path):
    make(tmp_path, FILES, {name: EXPORTS[name] for name in ("lists.csv", "spark.csv")})
    assert scan_evaluation(tmp_path / "lists.csv", ["['cat']", "['Öl']"]).labels == [0, 1, 0]
    assert scan_evaluation(tmp_path / "spark.csv", ["[cat]", "[Öl]"]).labels == [0, 1, 0]


def test_ground_truth_settles_a_disagreement_in_label_studio(tmp_path):
    make(tmp_path, FILES, {"a.json": tasks(annotation("dog"), annotation("cat", ground_truth=True))})
    assert source(tmp_path, "a.json")[FILES[0]] == "cat"


def test_an_attribute_of_cvats_tags_may_be_the_label(tmp_path):
    make(tmp_path, FILES, {"a.xml": cvat('<tag label="pet"><attribute name="kind">{}</attribute></tag>')})
    assert source(tmp_path, label_column="kind") == EXPECTED


def test_a_workbooks_numbers_merged_cells_and_hidden_sheets_read_as_they_look(tmp_path):
    def change(book):
        book["now"].merge_cells("B2:B3")
        book["old"].sheet_state = "hidden"

    book = workbook(change, old=[["id", "label"], [1, 5]], now=[["id", "label"], [1, 7.0], [2], [3, 8]])
    make(tmp_path, ["01.png", "02.png", "03.png"], {"a.xlsx": book})
    assert source(tmp_path) == {"01.png": "7", "02.png": "7", "03.png": "8"}


def test_a_runs_sheet_may_be_saved_as_a_workbook(tmp_path):
    rows = [["path", "predicted", "label"], ["a.png", "Öl", "yes"]]
    make(
        tmp_path,
        [],
        {"run.json": "{}", "check.csv": "path,label\na.png,", "check.xlsx": workbook(check=rows)},
    )
    (answer,) = read_answers(str(tmp_path), CLASSES, KnownFiles({"target": []}), pytest.fail)
    assert answer.label == 1 and answer.where.startswith("row 2 of")


def test_the_images_in_parquet_shards_get_paths_that_outlast_a_move(tmp_path):
    def shard(labels):
        images = [{"bytes": picture, "path": "../../same.jpg"} for picture in PICTURES]
        return parquet(["Öl", "cat"], image=images, label=labels, width=[1, 1, 1])

    shards = {
        f"data/train-0000{n}-of-00002.parquet": shard(each)
        for n, each in enumerate([[1, 0, -1], [-1, -1, 0]])
    }
    found = scan_source(make(tmp_path / "pets", ["banner.png"], shards), print)
    contents = {
        Path(path).read_bytes(): found.classes[n] for path, n in zip(found.paths, found.labels, strict=True)
    }
    assert contents == dict(zip(PICTURES, ["cat", "Öl", "Öl"], strict=True))
    assert all(Path(path).resolve().is_relative_to(os.environ["DWT_MEC_CACHE"]) for path in found.paths)
    written = os.stat(found.paths[0]).st_ctime_ns
    os.remove(found.paths[1])
    assert scan_source((tmp_path / "pets").rename(tmp_path / "moved") / "data", print) == found
    assert os.stat(found.paths[0]).st_ctime_ns == written and os.path.isfile(found.paths[1])


def test_the_splits_in_a_folder_of_parquet_files_are_never_mixed(tmp_path):
    content, warnings = parquet(image=PICTURES, label=["cat", "Öl", "cat"]), []
    make(tmp_path, [], {"train-00000-of-00002.parquet": content, "test-00000-of-00001.parquet": content})
    with pytest.raises(InputError, match=r"several splits.*such as '.*train-00000"):
        scan_source(tmp_path)
    assert scan_evaluation(tmp_path / "test-00000-of-00001.parquet", CLASSES, pytest.fail).labels == [0, 1, 0]
    scan_source(tmp_path / "train-00000-of-00002.parquet", warnings.append)
    assert "one file of several" in warnings[0]


def test_a_cache_that_cannot_be_written_is_explained(tmp_path, monkeypatch):
    make(tmp_path, [], {"a.parquet": parquet(image=PICTURES, label=[0, 1, 0]), "file": ""})
    monkeypatch.setenv("DWT_MEC_CACHE", str(tmp_path / "file"))
    with pytest.raises(InputError, match="set DWT_MEC_CACHE"):
        scan_source(tmp_path)


def test_parquet_that_unpacks_far_beyond_its_size_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("adapt.images.datasets.sheet.MOST_UNPACKED_BYTES", 1 << 20)
    make(tmp_path, [], {"a.parquet": parquet(image=[bytes(1 << 16)] * 64, label=[0, 1] * 32)})
    with pytest.raises(InputError, match="limit of 1 MB unpacked"):
        scan_source(tmp_path)


TWO_ROWS = [["file", "label"], [FILES[0], "cat"]]
POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n"
LONG_LIST = pyarrow.ListArray.from_arrays(
    [0, 6000], pyarrow.DictionaryArray.from_arrays([0] * 6000, ["x" * 10**5])
)
BROKEN = {
    "two.json": (tasks(annotation("cat"), annotation("dog")), r"entry 1 .* several labels \('cat', 'dog'\)"),
    "questions.json": (tasks(annotation("far", question="view")), "'view', 'animal'; .* --label-column"),
    "coco.json": (coco(pairs=[(0, 5), (1, 5), (1, 9)]), "entry 2 .* several labels"),
    "unlisted.json": (coco(pairs=[(0, 6)]), "category 6, which it does not list"),
    "odd.json": ('{"images": 1, "annotations": 2, "categories": 3}', "none of the layouts"),
    "cut.jsonl": ('{"file_name": "a.png", "label": "x"}\n{"file_name": "b', "not valid JSON .*line 2"),
    "comment.json": (f"// May\n{coco()}", "not valid JSON .*line 1"),
    "empty.json": ("\n", "is empty"),
    "padded.json": (json.dumps({FILES[0]: "cat", FILES[1]: "cat\0"}), "entry 2 .* control character"),
    "deep.json": ("[" * 100_000, "not valid JSON"),
    "wide.jsonl": (
        "\n".join(f'{{"path": "a.png", "{n}": 1}}' for n in range(5000)),
        "limit of 20,000,000 cells",
    ),
    "voc.xml": ("<annotation><filename>b.png</filename></annotation>", "only the format 'CVAT for images'"),
    "cut.xml": (cvat("")[:-5], "not well-formed"),
    "entities.xml": ('<!DOCTYPE a [<!ENTITY x "b.png">]><a><image name="&x;"/></a>', "declares XML entities"),
    "sheets.xlsx": (workbook(a=TWO_ROWS, b=[TWO_ROWS[0], [FILES[1], "Öl"]]), "which sheet .* 'a', 'b'"),
    "far.xlsx": (workbook(lambda book: book.active.cell(1_000_000, 90, "x")), "too large"),
    "default.xml": ('<!DOCTYPE a [<!ATTLIST b x CDATA "y">]><a><b/></a>', "limit of 512 MB unpacked"),
    "rows.csv": ("a,b\n" * 5_000_001, "limit of 5,000,000 rows"),
    "rows.json": ("[" + "{}," * 5_000_001, "limit of 5,000,000 rows"),
    "list.parquet": (parquet(path=FILES[:1], label=LONG_LIST), "limit of 512 MB unpacked"),
    "spaces.csv": (f"path,label\n{FILES[0]},a{' ' * 50_000}b", "line 2 .* limit of 1,000 characters"),
    "pointer.csv": (POINTER, "git lfs pull"),
    "pointer.parquet": (POINTER, "git lfs pull"),
    "bucket.csv": ("gs://bucket/x.png,cat", "nothing is downloaded"),
    "cut.parquet": (parquet(image=PICTURES)[:-9], "no sound Parquet file"),
    "index.parquet": (parquet(["cat"], image=PICTURES, label=[0, 1, 0]), "row 2 .* class 1, of only 1"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_a_broken_or_ambiguous_export_is_explained_at_once(name, tmp_path):
    if name == "far.xlsx" and sys.platform != "linux":
        pytest.skip("only Linux bounds the reader's memory")
    content, message = BROKEN[name]
    make(tmp_path, FILES, {name: content})
    started = time.process_time()
    with pytest.raises(InputError, match=message):
        scan_source(tmp_path / name, print)
    assert time.process_time() - started < 1


@pytest.mark.parametrize(
    "command",
    [
        "adapt.train --source {table} --target {folder}",
        "adapt.retarget {folder} --target {folder} --labels {table}",
        "adapt.update {folder} --from {folder} --eval {table}",
    ],
)
def test_a_command_refuses_a_file_past_a_limit_before_it_imports_torch(command, tmp_path, pytestconfig):
    make(tmp_path, [], {"a.xml": BROKEN["default.xml"][0]})
    flags = command.format(table=tmp_path / "a.xml", folder=tmp_path).split()
    line = [sys.executable, "-X", "importtime", "-m", *flags, "--out", tmp_path / "run"]
    done = subprocess.run(line, capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert done.returncode == 2 and "past the limit" in done.stderr and " torch\n" not in done.stderr


def test_a_csv_file_needs_neither_torch_nor_the_libraries_of_other_formats(tmp_path, pytestconfig):
    script = (
        "import sys; from adapt.images.datasets import *; scan_source(sys.argv[1]); "
        "sys.exit(bool({'torch', 'pyarrow', 'python_calamine', 'platformdirs'} & set(sys.modules)))"
    )
    make(tmp_path, FILES, {"a.csv": EXPORTS["label-studio.csv"]})
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=pytestconfig.rootpath, check=True)
