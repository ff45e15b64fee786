import os
import unicodedata
from contextlib import nullcontext
from pathlib import Path

import pytest

from adapt.errors import InputError
from adapt.images.datasets import check_apart, scan_images, scan_labelled, scan_source
from tests.image_variants import variants


def make(root, *names):
    """A PNG under each name, or an empty folder if the name ends with a slash."""
    for name in names:
        path = root / name
        (path if name.endswith("/") else path.parent).mkdir(parents=True, exist_ok=True)
        if not name.endswith("/"):
            path.write_bytes(variants()["png-1-bit"].data)
    return root


def relative(paths, root):
    return [Path(path).relative_to(root).as_posix() for path in paths]


def test_each_image_gets_the_class_of_its_top_folder(tmp_path):
    names = ["big cat, wild/a.png", "big cat, wild/deep/er/b.png", "dog/c.png", "猫/写真.png"]
    found = scan_source(make(tmp_path, *reversed(names)))
    assert found.classes == ["big cat, wild", "dog", "猫"]
    assert relative(found.paths, tmp_path) == names
    assert found.labels == [0, 0, 1, 2]


def test_clutter_and_notes_change_nothing(tmp_path):
    clean = scan_source(make(tmp_path, "cat/a.png", "dog/b.png"))
    make(tmp_path, ".DS_Store", "Thumbs.db", "__MACOSX/cat/._a.png", "cat/._a.png", "lost+found/")
    make(tmp_path, ".ipynb_checkpoints/a.png", "dog/.ipynb_checkpoints/b.png", "dog/@eaDir/b.png/THUMB.jpg")
    notes = {
        "README": "BMW photos, taken in May 2024",
        "cat/notes.txt": "P1 is the first site",
        "dog/x.csv": "",
    }
    for name, text in notes.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "cat/clip.mp4").write_bytes(b"\0\0\0\x18ftypmp42\0\0\0\0mp42isom")
    os.mkfifo(tmp_path / "cat/pipe")
    os.mkfifo(tmp_path / "cat/pipe.png")
    assert scan_source(tmp_path) == clean
    assert scan_images(tmp_path) == clean.paths


def test_an_image_is_found_by_its_content(tmp_path):
    names = [name + ("" if index % 2 else ".dat") for index, name in enumerate(variants())]
    for name, variant in zip(names, variants().values(), strict=True):
        (tmp_path / name).write_bytes(variant.data)
    assert relative(scan_images(tmp_path), tmp_path) == sorted(names)


def test_a_broken_file_with_an_image_extension_is_listed_to_be_reported(tmp_path):
    (tmp_path / "empty.JPG").touch()
    (tmp_path / "gone.png").symlink_to("nowhere")
    (tmp_path / "self.png").symlink_to("self.png")
    (tmp_path / "text.webp").write_text("404")
    assert relative(scan_images(tmp_path), tmp_path) == ["empty.JPG", "gone.png", "self.png", "text.webp"]


@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_classes_and_order_ignore_unicode_composition(form, tmp_path):
    names = ["f/f.png", "f/é.png", "é/a.png"]
    found = scan_source(make(tmp_path, *(unicodedata.normalize(form, name) for name in names)))
    assert found.classes == ["f", "é"]
    assert [unicodedata.normalize("NFC", name) for name in relative(found.paths, tmp_path)] == names
    assert all(map(os.path.exists, found.paths))


def test_the_order_in_which_the_file_system_lists_names_changes_nothing(tmp_path, monkeypatch):
    root = make(tmp_path, "outside/x.png", "root/a/1.png", "root/a/2.png", "root/b/1.png") / "root"
    (root / "a/link").symlink_to(tmp_path / "outside")
    (root / "b/link").symlink_to(tmp_path / "outside")
    expected, scandir = scan_source(root), os.scandir
    monkeypatch.setattr(os, "scandir", lambda folder: nullcontext(list(scandir(folder))[::-1]))
    assert scan_source(root) == expected


def test_links_to_files_and_folders_are_followed(tmp_path):
    root = make(tmp_path, "store/cats/a.png", "store/more/b.png", "store/c.png", "root/dog/") / "root"
    (root / "cat").symlink_to(tmp_path / "store/cats")
    (root / "dog/more").symlink_to(tmp_path / "store/more")
    (root / "dog/c.png").symlink_to(tmp_path / "store/c.png")
    assert relative(scan_source(root).paths, root) == ["cat/a.png", "dog/c.png", "dog/more/b.png"]


@pytest.mark.parametrize(
    ("link", "destination"),
    [("cat/x", "."), ("cat/x", ".."), ("cat/x", "../.."), ("cat/x", "../dog"), ("cat/x", "x"), ("x", ".")],
)
def test_a_loop_or_a_shortcut_adds_no_image_and_no_class(link, destination, tmp_path):
    root = make(tmp_path, "root/cat/a.png", "root/dog/b.png", "neighbour/c.png") / "root"
    clean = scan_source(root)
    (root / link).symlink_to(destination)
    assert scan_source(root) == clean


def test_an_unreadable_folder_is_named_instead_of_skipped(tmp_path, monkeypatch):
    make(tmp_path, "a.png", "locked/b.png")
    scandir = os.scandir

    def refuse(folder):  # permissions would not stop a test that runs as root
        if folder.endswith("locked"):
            raise PermissionError(13, "Permission denied")
        return scandir(folder)

    monkeypatch.setattr(os, "scandir", refuse)
    with pytest.raises(InputError, match=r"locked' \(Permission denied\); fix its permissions"):
        scan_images(tmp_path)


@pytest.mark.parametrize("scan", [scan_images, scan_labelled])
@pytest.mark.parametrize(
    ("name", "message"), [("missing", "does not exist"), ("a.png", "not a folder"), ("empty", "no images")]
)
def test_a_folder_with_nothing_to_scan_is_refused(scan, name, message, tmp_path):
    make(tmp_path, "a.png", "empty/inner/", "empty/.hidden.png")
    with pytest.raises(InputError, match=message):
        scan(tmp_path / name)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a.png", "b.png"], "no class folders.*put each image in a folder"),
        (["a.png", "cat/b.png", "dog/c.png"], "outside its class folders: 'a.png'; move"),
        (["cat/a.png"], "only one class, 'cat'"),
        (["cat/a.png", "dog/b.png", "fox/"], "no images of their own: 'fox'; add"),
        (["train/cat/a.png", "Val/cat/b.png", "labels/"], "splits.*such as '.*train'"),
        (["seg_train/cat/a.png", "seg_test/cat/b.png"], "splits.*such as '.*seg_train'"),
        (["train/cat/a.png", "train/dog/b.png"], "splits"),
    ],
)
def test_a_mistaken_layout_gets_its_cause_and_remedy(names, message, tmp_path):
    with pytest.raises(InputError, match=message):
        scan_source(make(tmp_path, *names))


@pytest.mark.parametrize(
    ("first", "second", "message"), [("Cat", "cat", "only in case"), ("\xe9", "e\u0301", "only in Unicode")]
)
def test_two_spellings_of_one_class_are_refused(first, second, message, tmp_path):
    make(tmp_path, f"{first}/a.png", f"{second}/b.png")
    if len(os.listdir(tmp_path)) == 1:
        pytest.skip("this file system takes them for one name")
    with pytest.raises(InputError, match=message):
        scan_labelled(tmp_path)


def test_a_name_that_is_not_utf8_suits_a_file_but_not_a_class(tmp_path):
    try:
        make(tmp_path, "caf\udce9/caf\udce9.png")
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    assert relative(scan_images(tmp_path), tmp_path) == ["caf\udce9/caf\udce9.png"]
    with pytest.raises(InputError, match="not UTF-8; rename"):
        scan_labelled(tmp_path)


@pytest.mark.parametrize(
    "classes", [["cat"], ["train"], ["bus", "train"], ["invalid", "valid"], ["bullet_train", "test_tube"]]
)
def test_real_classes_are_not_taken_for_splits_and_one_is_enough_to_evaluate(classes, tmp_path):
    assert scan_labelled(make(tmp_path, *(f"{name}/a.png" for name in classes))).classes == classes


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("data", "data/inner", "target .* is inside the source"),
        ("data", "link", "target .* is inside the source"),
        ("link", "data", "source .* is inside the target"),
        ("data", "data/inner/..", "same folder"),
    ],
)
def test_a_source_and_a_target_that_overlap_are_refused(source, target, message, tmp_path):
    make(tmp_path, "data/inner/", "data2/")
    (tmp_path / "link").symlink_to("data/inner")
    check_apart(tmp_path / source, tmp_path / "data2")
    with pytest.raises(InputError, match=message):
        check_apart(tmp_path / source, tmp_path / target)
