import csv
import json
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import httpx
import pytest
from playwright.sync_api import Browser, Page, Route, expect

from adapt.images.datasets import spreadsheet_text
from benchmarks.serving.servers import Server, our_server
from serve.model_card import Identity, MeasuredAccuracy, RecallRule, ReviewRule
from serve.store import kept_images
from tests.browser import chromium
from tests.serve.clients import TOKEN, classify, connect, id_of, metric
from tests.serve.tiny_model import CLASSES, card, picture, plain, unseen, write_model

MARKUP = CLASSES[4]

DISPATCH = """([kind, name, bytes]) => {
    const data = new DataTransfer();
    data.items.add(new File([new Uint8Array(bytes)], name));
    const options = { bubbles: true, cancelable: true };
    document.body.dispatchEvent(kind === "drop"
        ? new DragEvent(kind, { ...options, dataTransfer: data })
        : new ClipboardEvent(kind, { ...options, clipboardData: data }));
}"""


@pytest.fixture(scope="module")
def browser() -> Iterator[Browser]:
    with chromium() as started:
        yield started


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    with browser.new_context() as context:
        yield context.new_page()


def open_page(page: Page, server: Server) -> None:
    page.goto(server.url)
    expect(page.get_by_role("button", name="Choose images")).to_be_visible()


def give(page: Page, how: str, name: str, content: bytes) -> None:
    page.evaluate(DISPATCH, [how, name, list(content)])


def drop_from_disk(page: Page, path: Path) -> None:
    """As the desktop does it: a script cannot make a folder to drop."""
    devtools = page.context.new_cdp_session(page)
    data = {"items": [], "files": [str(path)], "dragOperationsMask": 1}
    for step in ("dragEnter", "dragOver", "drop"):
        devtools.send("Input.dispatchDragEvent", {"type": step, "x": 200, "y": 200, "data": data})


class Turnstile:
    """Lets `free` uploads through and holds the others, so that a batch stands still at a known place."""

    def __init__(self, page: Page) -> None:
        self.free, self._held = 0, []
        page.route("**/classify?*", self._arrive)

    def open(self) -> None:
        self.free = 10**6
        for route in self._held:
            route.continue_()

    def _arrive(self, route: Route) -> None:
        self.free -= 1
        if self.free >= 0:
            route.continue_()
        else:
            self._held.append(route)


def upload(name: str, content: bytes) -> dict:
    return {"name": name, "mimeType": "image/png", "buffer": content}


def test_a_dropped_image_is_shown_with_its_bars_and_nothing_comes_from_elsewhere(
    page: Page, server: Server, client: httpx.Client
) -> None:
    urls, complaints = [], []
    page.on("request", lambda request: urls.append(request.url.removeprefix("blob:")))
    page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
    open_page(page, server)
    give(page, "drop", "a.png", picture("mirrored"))

    top = classify(client, picture("mirrored"), top_k=3).json()["top"]
    expect(page.locator(".card .label")).to_have_text([entry["label"] for entry in top])
    expect(page.locator(".card img")).to_have_js_property("naturalWidth", 96)
    shares = page.locator(".fill").evaluate_all(
        "all => all.map(e => e.offsetWidth / e.parentNode.offsetWidth)"
    )
    assert shares == pytest.approx([entry["probability"] for entry in top], abs=0.01)
    assert {url[: len(server.url)] for url in urls} == {server.url}
    assert complaints == []


def test_a_pasted_images_names_stay_text(page: Page, server: Server) -> None:
    open_page(page, server)
    give(page, "paste", "<b>bold</b>.png", picture(MARKUP))
    expect(page.locator(".card h2")).to_have_text(MARKUP)
    expect(page.locator(".card .name")).to_have_text("<b>bold</b>.png")


def test_an_unfamiliar_image_is_not_headed_by_a_class(page: Page, server: Server) -> None:
    open_page(page, server)
    page.locator("#files").set_input_files([upload("a.png", picture("g")), upload("b.png", plain(230))])
    expect(page.locator(".card h2")).to_have_text(["g", "Unfamiliar"])
    expect(page.get_by_role("status")).to_have_text("2 of 2 classified · 1 unfamiliar")
    page.get_by_label("Show only").check()
    expect(page.locator(".card:visible .novelty")).to_have_text(["Novelty 4.00"])


def test_a_bad_file_shows_its_reason_among_good_ones(page: Page, server: Server) -> None:
    open_page(page, server)
    files = [upload(f"{index}.png", picture(label)) for index, label in enumerate(CLASSES)]
    page.locator("#files").set_input_files([upload("bad.png", b"junk"), *files])
    expect(page.locator(".card h2")).to_have_text(["Not classified", *CLASSES])
    expect(page.locator(".card").first).to_contain_text("Not an image")


def test_a_dropped_folder_survives_a_stop_a_dead_server_and_a_new_model(
    page: Page, model: Path, tmp_path: Path
) -> None:
    folder = tmp_path / "=photos"
    (folder / "more").mkdir(parents=True)
    # Chromium lists a folder a hundred files at a time, and the page shows as many cards.
    labels = {f"=photos/more/{number}.png": CLASSES[number % 8] for number in range(104)}
    for path, label in labels.items():
        (tmp_path / path).write_bytes(picture(label))
    for name in ("notes.txt", "._0.png", "z, damaged.png"):
        (folder / name).write_bytes(b"junk")
    tally, uploads = page.get_by_role("status"), Turnstile(page)

    with our_server(model, DWT_MEC_WORKERS="1") as first:
        open_page(page, first)
        uploads.free = 10
        drop_from_disk(page, folder)
        expect(tally).to_have_text("10 of 105 classified")
        expect(page.get_by_role("progressbar")).to_have_js_property("value", 10)
        expect(page.get_by_role("alert")).to_have_text("Left out 1 file that is not an image.")
        page.get_by_role("button", name="Stop").dblclick(delay=100)  # Retry takes its place
        expect(tally).to_have_text("10 of 105 classified · 95 stopped")
        uploads.free = 5
        page.get_by_role("button", name="Retry 95").click()
        expect(tally).to_have_text("15 of 105 classified")
    uploads.open()
    expect(tally).to_have_text("15 of 105 classified · 90 failed")
    expect(page.locator("#failures")).to_contain_text("cannot be reached. =photos/more/15.png")

    renamed = card(classes=[name.upper() for name in CLASSES])
    new = write_model(tmp_path / "new.onnx", renamed.to_metadata())
    with our_server(new, first.port, DWT_MEC_WORKERS="1"):
        expect(page.get_by_role("alert")).to_have_text("The server now runs another model.")
        expect(page.locator("#classes li")).to_have_text(renamed.classes)
        expect(tally).to_contain_text("90 stopped · 15 by the earlier model")
        expect(page.locator("main")).not_to_contain_text("cannot be reached")
        page.get_by_role("button", name="Retry 105").click()
        expect(tally).to_have_text("104 of 105 classified · 1 failed")
    expect(page.locator(".card")).to_have_count(100)
    page.get_by_role("button", name="Show more").click()
    expect(page.locator(".card")).to_have_count(105)
    with page.expect_download() as saved:
        page.get_by_role("button", name="Save as CSV").click()
    with open(saved.value.path(), encoding="utf-8", newline="") as file:
        *rows, damaged = csv.DictReader(file)
    assert [(row["path"], row["label"]) for row in rows] == [
        (spreadsheet_text(path), spreadsheet_text(label.upper())) for path, label in labels.items()
    ]
    assert all((row["predicted"], row["model"]) == (row["label"], id_of(new)) for row in rows)
    assert damaged["path"] == "'=photos/z, damaged.png" and "Not an image" in damaged["error"]


def test_one_lost_request_is_forgiven_and_a_hung_server_is_reported(page: Page, server: Server) -> None:
    page.clock.install(time=0)
    page.clock.pause_at(3600)
    page.route("**/info", lambda route: route.abort(), times=1)
    open_page(page, server)
    worker = server.processes()[-1]
    worker.suspend()
    try:
        give(page, "drop", "a.png", picture("g"))
        expect(page.locator(".card h2")).to_have_text("Waiting…")
        for _ in range(15):
            page.clock.run_for(4000)
        expect(page.get_by_role("alert")).to_contain_text("The server is not answering.")
        expect(page.locator(".card .error")).to_have_text("The server is not answering.")
    finally:
        worker.resume()
    page.clock.resume()
    expect(page.get_by_role("alert")).to_be_hidden()


@pytest.mark.skipif(not shutil.which("curl"), reason="there is no curl on PATH")
def test_the_calls_and_links_on_the_page_work_with_a_token(
    page: Page, strict_server: Server, tmp_path: Path
) -> None:
    page.goto(strict_server.url)
    page.get_by_label("Access token").fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#classes li")).to_have_text(CLASSES)
    (tmp_path / "photo.jpg").write_bytes(picture("g"))
    shell = {"shell": True, "cwd": tmp_path, "env": {"PATH": os.environ["PATH"], "DWT_MEC_TOKEN": TOKEN}}
    grey, photo = (subprocess.check_output(call, **shell) for call in page.locator("pre").all_inner_texts())
    assert json.loads(grey)["label"] in CLASSES and json.loads(photo)["label"] == "g"
    assert TOKEN not in page.content()
    with page.expect_download() as saved:
        page.get_by_role("link", name="OpenAPI").click()
    assert "/classify" in json.loads(saved.value.path().read_text())["paths"]


def test_the_keyboard_alone_gives_the_token_and_chooses_a_file(page: Page, strict_server: Server) -> None:
    # Listening from the start, since a key press can overtake a listener added just before it.
    page.on("filechooser", lambda chooser: chooser.set_files(upload("a.png", picture("upright"))))
    assert page.goto(strict_server.url).status == 401
    expect(page.get_by_label("Access token")).to_be_focused()
    page.keyboard.type("wrong\n")
    expect(page.get_by_role("alert")).to_have_text("That token is wrong.")
    page.keyboard.type(f"{TOKEN}\n")
    expect(page.get_by_role("button", name="Choose images")).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator(".card h2")).to_have_text("upright")


def test_a_promise_is_explained_and_the_figure_has_its_range_and_count(page: Page, tmp_path: Path) -> None:
    rule = ReviewRule(min_accuracy=0.9, recalls={"h": RecallRule(min_recall=0.8, threshold=0)})
    measured = MeasuredAccuracy(accuracy=0.7, interval=(0.6, 0.8), on="a sample", images=90)
    metadata = card(review=rule, identity=Identity(measured=measured)).to_metadata()
    model = write_model(tmp_path / "model.onnx", metadata)
    with our_server(model, DWT_MEC_WORKERS="1") as server, connect(server) as client:
        open_page(page, server)
        expect(page.locator("#identity")).to_contain_text(
            f"model {id_of(model)}. Its accuracy is 70.0%, with a 95% range of 60.0% to 80.0%, "
            "on a sample (90 images)."
        )
        page.set_input_files("#files", [upload("a.png", picture("upright")), upload("b.png", plain(230))])
        expect(page.locator(".card h2")).to_have_text(["h", "Unfamiliar"])
        claimed, strange = page.locator(".card").all()
        expect(claimed).to_contain_text("“upright” is likelier, but the model must not miss “h”")
        expect(claimed.locator(".bars li").first).to_have_text(re.compile(r"^h[\d.]+%$"))
        expect(strange).to_contain_text("For review")
        expect(strange).to_contain_text("0 is typical, and above 1 is unfamiliar")
        assert metric(client, "dwt_mec_review_total") == 1


def test_a_heat_map_has_a_legend_and_its_failure_is_told_on_its_card(page, tmp_path, pytestconfig) -> None:
    files = [tmp_path / f"{index}.png" for index in range(24)]
    for file in files:
        file.write_bytes(picture("g"))
    with our_server(pytestconfig.rootpath / "tests/formats/model-2.onnx", DWT_MEC_WORKERS="1") as server:
        open_page(page, server)
        page.set_input_files("#files", files)
        expect(page.get_by_role("status")).to_contain_text("24 of 24")
        page.get_by_role("button", name="Why?").first.click()
        expect(page.locator(".legend:visible")).to_contain_text("Evidence for")
        files[-1].unlink()
        page.get_by_role("button", name="Why?").last.click()
        expect(page.get_by_role("alert")).to_contain_text("The file cannot be read")
        expect(page.get_by_role("alert")).to_be_in_viewport(ratio=1)


def test_results_outlive_a_link_and_a_reload_asks_until_they_are_saved(page: Page, server: Server) -> None:
    questions = []
    page.on("dialog", lambda dialog: (questions.append(dialog.type), dialog.dismiss()))
    open_page(page, server)
    give(page, "drop", "a.png", picture("g"))
    expect(page.locator(".card h2")).to_have_text("g")
    page.get_by_text("Call it from a program").click()
    for link in page.get_by_role("link").all():
        with page.context.expect_page() as opened:
            link.click()
        opened.value.close()
    with page.expect_event("dialog"):
        page.evaluate("setTimeout(() => location.reload())")
    expect(page.locator(".card h2")).to_have_text("g")
    with page.expect_download():
        page.get_by_role("button", name="Save as CSV").click()
    page.reload()
    assert questions == ["beforeunload"]


def test_a_phone_needs_no_sideways_scrolling(browser: Browser, server: Server) -> None:
    with browser.new_context(viewport={"width": 320, "height": 640}, is_mobile=True, has_touch=True) as phone:
        page = phone.new_page()
        open_page(page, server)
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Choose images").tap()
        chooser.value.set_files(upload("long" * 40 + ".png", picture("upright")))
        expect(page.locator(".card h2")).to_have_text("upright")
        expect(page.locator(".card h2")).to_be_in_viewport()
        assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_a_card_and_the_queue_are_corrected_under_a_prefix_and_labels_stay_text(page, keeping_server, store):
    def save(shown, label, button):
        shown.get_by_label("Right label").select_option(label)
        shown.get_by_role("button", name=button).click()
        expect(shown.locator(".saved")).to_have_text(f"Saved as “{label}”.")

    page.goto(f"{keeping_server.url}/shop/parts")
    page.get_by_label("Access token").fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Choose images")).to_be_visible()
    give(page, "drop", "a.png", dropped := unseen("mirrored"))
    page.route("**/feedback", lambda route: route.fulfill(status=410, json={"error": "gone"}), times=1)
    save(page.locator("#results .card"), "g", "Save")
    save(page.locator("#results .card"), MARKUP, "Change")
    with page.expect_download() as download:
        page.get_by_role("button", name="Save as CSV").click()
    (row,) = csv.DictReader(Path(download.value.path()).read_text().splitlines())
    assert (row["label"], row["predicted"]) == (MARKUP, "mirrored")

    with connect(keeping_server, TOKEN) as client:
        client.get("/picture", params={"id": classify(client, queued := plain(251, side=77)).json()["id"]})
    page.get_by_text("Answers that await review").click()
    expect(page.locator("#waiting img").first).to_have_js_property("naturalWidth", 77)
    save(page.locator("#waiting .card").first, "None of these", "Save")
    labels = {each.path.read_bytes(): each.label for each in kept_images(store)}
    assert (labels[dropped], labels[queued]) == (MARKUP, "None of these")
    expect(page.locator(".correction img")).to_have_count(0)
