"""The page and the app, where an image has several labels."""

import shutil

from playwright.sync_api import expect

from adapt.runs.images import read_index
from tests.adapt.labelling.test_app import lines_of, served
from tests.adapt.labelling.test_label_page import press, save
from tests.shift import CLASSES


def tick_only(page, *names):
    """By the digit of each class, as the page shows them now."""
    for digit, choice in enumerate(page.get_by_role("checkbox").all(), 1):
        if choice.is_checked() != (choice.locator(".name").text_content() in names):
            press(page, str(digit))
    expect(page.locator("#ticked")).to_have_text("; ".join(names) or "None of these")


def test_sets_are_ticked_by_keyboard_and_read_from_the_saved_sheet(page, trained_on_sets, several, tmp_path):
    page.goto((trained_on_sets / "label.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    tick_only(page, *CLASSES)
    press(page, "Enter", "0")
    expect(page.locator("#count")).to_have_text("2 of 100 labelled")
    tick_only(page)
    press(
        page,
        *"dow",
        "Enter",
        *"acr",
        "Enter",
        " ",
        *"blo",
        "Enter",
        "Enter",
        "ArrowRight",
        "ArrowLeft",
        "ArrowLeft",
    )
    expect(page.locator("#name")).to_have_text("You said: block; down")
    expect(page.get_by_role("checkbox", checked=True)).to_have_count(2)
    several.train(tmp_path / "run", labels=save(page, tmp_path))
    kept = [each.label for each in read_index(tmp_path / "run/images.zip").images if not each.is_source]
    assert sorted(kept) == ["None of these", "across; block; down", "block; down"]


def test_ticked_sets_measure_and_end_in_a_run(page, trained_on_sets, tmp_path):
    run = shutil.copytree(trained_on_sets, tmp_path / "run")
    with served(run) as address:
        page.goto(address)
        expect(page.locator("#kind")).to_have_text("Random, to measure")
        tick_only(page, "across", "down")
        press(page, *["Enter"] * 40)
        expect(page.locator("#measured")).to_contain_text("mAP (", use_inner_text=True)
        expect(page.locator(".tile").first).to_be_visible()
        assert [each["label"] for each in lines_of(run)][:1] == ["across; down"] and len(lines_of(run)) == 40
        for button in ("#to-finish", "#train"):
            expect(page.locator(button)).to_be_visible()
            page.locator(button).press("Enter")
        expect(page.locator("#verdict")).to_contain_text("% mAP, from")
    kept = [
        each.label for each in read_index(tmp_path / "run-round2/images.zip").images if not each.is_source
    ]
    assert sorted(kept) == sorted(each["label"] for each in lines_of(run))
