import shutil

from tests.browser import chromium

MARKUP = '<img src=x onerror="document.title=1">'


def test_the_report_stands_alone_with_the_verdict_first_and_names_as_text(shift, tmp_path):
    source = shutil.copytree(shift.source, tmp_path / "source")
    (source / "down").rename(source / MARKUP)
    (source / "block" / "<b>empty.png").touch()
    summary = shift.train(tmp_path / "run", source=source, steps=20)
    report = shutil.move(tmp_path / "run" / "report.html", tmp_path / "sent.html")

    with chromium() as browser:
        page, requests = browser.new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        text = page.inner_text("body")
        assert text.startswith("Verdict: not measured") and summary["verdict"] == "uncertain"
        assert MARKUP in text and "<b>empty.png" in text and "dwt-mec" in text
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth)")
        assert len(widths) == 2 + 28 + 3 * 8 and all(widths)
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
