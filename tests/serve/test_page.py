from collections.abc import Iterator

import httpx
import pytest
from playwright.sync_api import Browser, Page, expect

from benchmarks.serving.servers import Server
from tests.browser import chromium
from tests.serve.clients import TOKEN, classify
from tests.serve.tiny_model import CLASSES, picture, plain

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


def test_an_unfamiliar_image_is_marked_beside_its_label(page: Page, server: Server) -> None:
    open_page(page, server)
    page.locator("#files").set_input_files([upload("a.png", plain(128)), upload("b.png", plain(230))])
    expect(page.locator(".novelty")).to_have_text(["Novelty 0.00", "Novelty 4.00"])
    expect(page.locator(".unfamiliar").first).to_be_hidden()
    expect(page.locator(".unfamiliar").last).to_be_visible()


def test_a_bad_file_shows_its_reason_among_good_ones(page: Page, server: Server) -> None:
    open_page(page, server)
    files = [upload(f"{index}.png", picture(label)) for index, label in enumerate(CLASSES)]
    page.locator("#files").set_input_files([upload("bad.png", b"junk"), *files])
    expect(page.locator(".card h2")).to_have_text(["Not classified", *CLASSES])
    expect(page.locator(".card").first).to_contain_text("not an image")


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


def test_a_phone_needs_no_sideways_scrolling(browser: Browser, server: Server) -> None:
    with browser.new_context(viewport={"width": 320, "height": 640}, is_mobile=True, has_touch=True) as phone:
        page = phone.new_page()
        open_page(page, server)
        with page.expect_file_chooser() as chooser:
            page.get_by_role("button", name="Choose images").tap()
        chooser.value.set_files(upload("long" * 40 + ".png", picture("upright")))
        expect(page.locator(".card h2")).to_have_text("upright")
        assert page.evaluate("document.documentElement.scrollWidth") == 320
