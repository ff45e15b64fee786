import csv
import shutil

import numpy as np
from playwright.sync_api import expect

from adapt.evaluation.intervals import paired_difference
from adapt.report.terminal import beside_unadapted
from adapt.runs.run import load_run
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
        assert len(widths) >= 2 + 28 + 3 * 8 + 3 * 6 and all(widths)
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]


def test_on_a_phone_the_report_shows_each_classs_scores_and_the_images_of_a_cell(trained):
    with chromium() as browser:
        page = browser.new_page(viewport={"width": 360, "height": 640})
        page.goto((trained / "report.html").as_uri())
        expect(page.locator(".figures tr").first).to_have_text("ClassImagesRecallPrecision")
        expect(page.locator(".verdict")).to_contain_text("The unadapted model gets")
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.locator(".matrix a").first.click()
        expect(page.locator(".cell:visible")).to_contain_text("across, answered rightly")
        expect(page.locator(".cell:visible img")).to_have_count(6)


def test_a_run_says_whether_adapting_helped_only_where_its_labels_can_tell(trained):
    summary = load_run(trained).summary
    assert summary.eval_unadapted_accuracy < 0.7 < summary.eval_accuracy
    assert beside_unadapted(summary, "washed")[0].startswith("Adapting helped")
    tie, rows = np.arange(25) > 0, np.arange(25)
    for gain, words in (
        (paired_difference(tie, tie, rows)[1:], "These labels cannot tell"),
        ((-0.3, -0.1), "Adapting did harm"),
    ):
        own = summary.targets["washed"].model_copy(update={"gain_range": gain})
        assert beside_unadapted(summary.model_copy(update={"targets": {"washed": own}}), "washed")[
            0
        ].startswith(words)


def test_wrong_labels_head_the_suspects_and_the_corrected_sheet_mends_them(shift, tmp_path, capsys):
    source = shutil.copytree(shift.source, tmp_path / "source")
    planted = {
        str(path.rename(source / "block" / path.name)) for path in sorted((source / "down").iterdir())[:3]
    }
    shift.train(tmp_path / "run", source=source, steps=20)
    with (sheet := tmp_path / "run" / "suspect_labels.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 120
    assert {(row["path"], row["label"], row["predicted"]) for row in rows[:3]} == {
        (each, "block", "down") for each in planted
    }
    with sheet.open("w", newline="") as file:
        (writer := csv.DictWriter(file, list(rows[0]))).writeheader()
        writer.writerows([row | {"label": "down"} for row in rows[:3]] + rows[3:])
    shift.train(tmp_path / "next", source=source, labels=sheet)
    assert "Corrected 3 of the source's labels" in capsys.readouterr().out
