import base64
import csv
import io
import json
import shutil
from types import SimpleNamespace

import numpy as np
import torch
from PIL import Image
from playwright.sync_api import expect

from adapt.data.collection import collect
from adapt.data.domains import NONE_OF_THESE, Domain
from adapt.data.rows import RowCache
from adapt.images import PixelSpec
from adapt.labelling.page import Question, pictures_of, render_label_page
from adapt.pipeline.load import load
from adapt.pipeline.plan_training import plan_training
from tests.adapt.images.datasets.exports import read_labels
from tests.shift import CLASSES

MARKUP = '=</script><img src=x onerror="document.title=1">, {{ "a" }}'


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def save(page, folder):
    with page.expect_download() as download:
        press(page, "Control+s")
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def paths_of(sheet):
    return [row["path"] for row in csv.DictReader(io.StringIO(sheet.read_text("utf-8-sig")))]


def open_page(page, folder, classes, run=MARKUP):
    """Of three images, for which the classes are likely in their own order."""
    chances = torch.linspace(1, 0, len(classes)).softmax(0)
    questions = [
        Question(f"/{MARKUP}{number}.png", str(number) * 64, "data:,", chances, True) for number in range(3)
    ]
    words = dict.fromkeys(["target", "folder", "command"], MARKUP) | {"file": "labels.csv", "folder": run}
    (folder / "label.html").write_bytes(render_label_page(questions, classes, {}, words))
    page.goto((folder / "label.html").as_uri())


def test_twenty_images_are_labelled_by_keyboard_across_a_reload_and_trained_on(
    page, trained, shift, tmp_path
):
    page.goto(shutil.copy(trained / "label.html", tmp_path / "sent.html").as_uri())
    expect(page.locator(".examples img")).to_have_count(9)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    second = page.locator(".choice .name").nth(1).text_content()
    press(page, "2", "0", "ArrowRight", "3", "ArrowLeft", *"blo", "Enter", *["Enter"] * 7)
    expect(page.locator("#count")).to_have_text("10 of 100 labelled")
    page.reload()
    expect(page.locator("#count")).to_have_text("10 of 100 labelled")
    press(page, *["Enter"] * 10)
    rows, asked = read_labels(save(page, tmp_path), CLASSES), paths_of(trained / "check.csv")
    assert [row.path for row in rows] == asked[:2] + asked[3:21]
    assert [row.label for row in rows[:3]] == [CLASSES.index(second), NONE_OF_THESE, CLASSES.index("block")]
    assert all(row.cells["label"] == row.cells["predicted"] for row in rows[3:])

    moved = tmp_path / "moved"  # under other names, as only the content can tell
    moved.mkdir()
    for path in shift.target.iterdir():
        shutil.copy(path, moved / f"x{path.name}")
    shift.train(tmp_path / "run", target=moved, labels=tmp_path / "labels.csv")
    names = [path.rpartition("/x")[2] for path in paths_of(tmp_path / "run/check.csv")]
    assert names[:80] == [path.rpartition("/")[2] for path in asked[2:3] + asked[21:]]
    assert len(json.loads((tmp_path / "run/run.json").read_text())["labelled"]) == 2 * 20


def test_the_page_has_fifty_random_images_and_then_fifty_chosen(page, trained):
    page.goto((trained / "label.html").as_uri())
    shown = [image["name"] for image in json.loads(page.locator("#data").text_content())["images"]]
    assert shown == paths_of(trained / "check.csv")[:50] + paths_of(trained / "to_label.csv")[:50]


def test_typing_searches_hundreds_of_classes_whose_names_stay_text(page, tmp_path):
    classes = [MARKUP, *(f"part {number}" for number in range(300)), "Öl", "None of these"]
    open_page(page, tmp_path, classes)
    expect(page.locator(".choice .name").first).to_have_text(MARKUP)
    expect(page.locator("#none")).to_be_hidden()
    press(page, "Enter", *"part 27", "Enter", *"zz", "Enter", "Escape", *"ol", "Enter")
    expect(page.locator("pre")).to_have_text(MARKUP)
    assert page.title() == f"Label {MARKUP}" and page.locator("img[src=x]").count() == 0
    rows = read_labels(sheet := save(page, tmp_path), classes)
    assert [classes[row.label] for row in rows] == [MARKUP, "part 27", "Öl"]
    assert rows[0].written == f"/{MARKUP}0.png" and b',"=' not in sheet.read_bytes()


def test_a_digits_key_means_the_class_of_that_name(page, tmp_path):
    open_page(page, tmp_path, classes := list("9876543210"))
    press(page, "7", "0", "-")
    assert [row.cells["label"] for row in read_labels(save(page, tmp_path), classes)] == [
        "7",
        "0",
        "None of these",
    ]


def labels_of(page, folder, classes):
    return [row.cells["label"] for row in read_labels(save(page, folder), classes)]


def test_a_name_that_starts_with_a_digit_is_typed(page, tmp_path):
    open_page(page, tmp_path, classes := ["stop", "30 km", "20 km"])
    press(page, *"20", "Enter")
    assert labels_of(page, tmp_path, classes) == ["20 km"]


def test_a_second_look_keeps_the_answer_and_a_double_click_labels_once(page, tmp_path):
    open_page(page, tmp_path, classes := [f"part {letter}" for letter in "abcdefghijkl"])
    press(page, "0", *"part l", "Enter", "ArrowLeft", "ArrowLeft", "Enter")
    page.locator("#to-answers").click()
    page.locator(".tile").last.click()
    press(page, "Enter")
    assert labels_of(page, tmp_path, classes) == ["None of these", "part l"]
    press(page, *["Control+z"] * 4)
    page.locator(".choice").nth(1).dblclick()
    assert labels_of(page, tmp_path, classes) == ["part b"]


def test_each_run_has_its_own_answers_and_can_start_again(page, tmp_path):
    for run, count in (("first", 0), ("second", 0), ("first", 1)):
        open_page(page, tmp_path, CLASSES, run)
        expect(page.locator("#count")).to_have_text(f"{count} of 3 labelled")
        press(page, "Enter")
        expect(page.locator("#count")).to_have_text(f"{count + 1} of 3 labelled")  # before the page is left
    page.on("dialog", lambda dialog: dialog.accept())
    page.locator("#to-answers").click()
    page.locator("#restart").click()
    expect(page.locator("#count")).to_have_text("0 of 3 labelled")


def test_a_small_screen_shows_whole_names_the_picture_and_a_hint_of_more(page, tmp_path):
    open_page(page, tmp_path, [f"{'a very long name ' * 4}{letter}" for letter in "abcdef"])
    expect(page.locator("#more")).to_contain_text("more")
    name, button = (page.locator(each).first.bounding_box() for each in (".name", ".choice"))
    assert name["height"] <= button["height"]
    page.set_viewport_size({"width": 667, "height": 375})
    assert page.locator("#picture").bounding_box()["height"] > 200


def test_pictures_come_from_the_files_within_a_bound(tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (600, 800, 3), np.uint8)
    paths = [str(tmp_path / name) for name in ("a.bmp", "gone.bmp")]
    for path in paths:
        Image.fromarray(noise).save(path)
    domain = Domain.split("", 1, collect(tmp_path, paths, spec := PixelSpec(16, 1), RowCache()), 0, 0)
    (tmp_path / "gone.bmp").unlink()
    uris = pictures_of(domain, [0, 1], SimpleNamespace(spec_of=lambda _: spec))
    contents = [base64.b64decode(uri.partition(",")[2]) for uri in uris]
    assert [Image.open(io.BytesIO(content)).size for content in contents] == [(512, 384), (16, 16)]
    assert len(contents[0]) < 70_000


def test_an_answer_that_was_saved_and_then_skipped_or_undone_is_no_label(page, trained, shift, tmp_path):
    page.goto(shutil.copy(trained / "label.html", tmp_path / "sent.html").as_uri())
    press(page, "Enter", "Enter", *"rivr", "ArrowDown", "Enter")
    first = save(page, tmp_path).rename(tmp_path / "first.csv")
    press(page, "Control+z", "Control+z", "ArrowRight")
    second, asked = save(page, tmp_path), paths_of(trained / "check.csv")
    for files in ([first, second], [second, first]):
        plan = plan_training(shift.settings(tmp_path / "out", labels=files))
        (domain,) = load(plan).targets
        labelled, skipped = (
            [domain.images.paths[row] for row in rows] for rows in (domain.answered, domain.skipped)
        )
        assert (labelled, skipped, plan.folders.classes) == (asked[:1], asked[1:2], CLASSES)


def test_the_search_finds_none_of_these(page, tmp_path):
    open_page(page, tmp_path, CLASSES)
    press(page, *"none", "Enter")
    assert labels_of(page, tmp_path, CLASSES) == ["None of these"]
