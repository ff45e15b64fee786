import pytest

from tests.browser import chromium

OWN = ("file:", "data:", "blob:", "http://127.0.0.1:")


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """At a phone's width. It may load nothing from elsewhere, and raise no error."""
    page, faults = browser.new_page(viewport={"width": 375, "height": 667}), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "ERR_CONNECTION" in message.text or faults.append(message.text))
    page.on("request", lambda request: request.url.startswith(OWN) or faults.append(request.url))
    yield page
    page.close()
    assert faults == []
