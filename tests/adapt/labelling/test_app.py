import json
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect
from starlette.testclient import TestClient

from adapt.app.finishing import Finishing
from adapt.app.next_round import NextRound
from adapt.app.routes import application
from adapt.app.sitting import Change, Sitting
from adapt.datasets.tables import read_table
from adapt.errors import InputError
from adapt.label import label
from adapt.retarget import retarget
from adapt.runs.run import load_run
from serve import load
from tests.shift import CLASSES


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


def sitting_of(run):
    return Sitting(opened := load_run(run), *NextRound.of(opened).images())


def answer(sitting, image, label=None, was=None, **more):
    guess = image["likeliest"][0][0]
    lost = sitting.record(
        [Change(id=image["id"], label=guess if label is None else label, was=was, predicted=guess, **more)]
    )
    sitting._fitting.result()
    return lost


@contextmanager
def app(run, root, port=0):
    command = [sys.executable, "-m", "adapt.label", run, "--no-browser", f"--port={port}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as process:
        try:
            yield next(line.split()[1] for line in process.stdout if line.startswith("Open"))
        finally:
            process.kill()


def test_a_sitting_outlives_sigkill_and_another_tab_and_ends_in_a_model(
    page, browser, run, shift, pytestconfig
):
    other = browser.new_page()
    with app(run, pytestconfig.rootpath) as address:
        for tab in (page, other):
            tab.goto(address)
            expect(tab.locator("#kind")).to_have_text("Random, to measure")
        for key in [*"dots", "ArrowDown", *["Enter"] * 40]:
            page.keyboard.press(key)
        expect(page.locator(".tile")).to_have_count(24)
        expect(page.locator("#measured")).to_contain_text("Accuracy")
        other.keyboard.press("0")  # on the first image still
        expect(other.locator("#last")).to_contain_text("Another tab")
        other.keyboard.press("Control+z")
        expect(other.locator("#name")).to_have_text("You said: dots")
        page.locator(".tile").first.click()
        page.locator("#none").click()
        expect(page.locator(".tile span")).to_have_text("None of these")
    page.locator(".tile").last.click()
    page.locator("#none").click()
    expect(page.locator("#fault")).to_contain_text("does not answer")

    with app(run, pytestconfig.rootpath, address.split(":")[2].strip("/")):
        page.set_viewport_size({"width": 1200, "height": 1000})
        page.reload()
        expect(page.locator("#count")).to_have_text("41 labelled")
        page.wait_for_load_state("networkidle")
        page.wait_for_timeout(500)  # a grid that has only just appeared cannot be confirmed
        page.keyboard.press("Enter")
        expect(page.locator("#count")).to_have_text("65 labelled")
        for button in ("#to-finish", "#train", "#export"):
            page.locator(button).click(timeout=120_000)
        expect(page.locator("#exported")).to_be_visible(timeout=120_000)
        assert "dots" in page.request.get(f"{address}report").text()
    summary = json.loads((run.parent / "run-round2/summary.json").read_text())
    assert summary["classes"] == [*CLASSES, "dots"] and summary["labelled_sample"]["images"] == 20
    assert (
        load(run.parent / "run-round2/model.onnx").classify(next(shift.target.iterdir()))[0].label
        in summary["classes"]
    )


def test_only_the_random_sample_measures_and_no_image_by_its_own_label(run):
    sitting = sitting_of(run)
    for image in sitting.state()["grid"][:3]:
        answer(sitting, image, from_grid=True)
    assert sitting.state()["measured"] is None
    first = sitting.state()["random"][0]
    answer(sitting, first, first["likeliest"][-1][0], was=sitting.state()["answers"].get(first["id"]))
    answer(sitting, sitting.state()["random"][0], "")
    state = sitting.state()
    assert (state["sampled"], state["measured"]["accuracy"]) == (1, 0) and "skipped 1" in state["advice"]
    assert sitting_of(run).state()["answers"] == state["answers"]


def test_a_target_with_two_copies_of_each_file_is_measured_like_any_other(shift, tmp_path):
    for copy in ("a", "b"):
        shutil.copytree(shift.test, tmp_path / "twice" / copy)
    shift.train(run := tmp_path / "run", target=tmp_path / "twice")
    sitting = sitting_of(run)
    for _ in range(10):
        answer(sitting, sitting.state()["random"][0])
    assert sitting.state()["sampled"] == sitting_of(run).state()["sampled"] == 10


def test_an_answer_that_cannot_be_saved_changes_nothing(run):
    sitting = sitting_of(run)
    image = sitting.state()["random"][0]
    with pytest.raises(InputError, match="another name"):
        answer(sitting, image, "yes")
    (run / "labels-app.csv.partial").mkdir()
    with pytest.raises(OSError):
        answer(sitting, image, "new")
    assert sitting.state()["answers"] == {} and sitting.classes == CLASSES


def test_a_retargeted_run_finishes_by_retargeting_and_keeps_its_classes(trained, shift, tmp_path):
    retarget(trained, shift.test, run := tmp_path / "run")
    sitting = sitting_of(run)
    with pytest.raises(InputError, match="keeps its classes"):
        answer(sitting, sitting.state()["random"][0], "new")
    answer(sitting, sitting.state()["random"][0])
    out, _ = NextRound.of(sitting.run)._replace(steps=2).train()
    assert load_run(out).record.settings["retargeted_from"] == str(trained) and load_run(out).record.labelled


def test_a_run_with_no_note_of_its_command_opens(run):
    (run / "next.json").unlink()
    answer(sitting := sitting_of(run), sitting.state()["random"][0], "=1+1")
    assert [row.label for row in read_table(run / "labels-app.csv").rows] == ["=1+1"]
    assert b",=" not in (run / "labels-app.csv").read_bytes()


def test_it_answers_only_its_own_page_and_serves_only_the_runs_images(run):
    sitting = sitting_of(run)
    client = TestClient(application(sitting, Finishing(NextRound.of(sitting.run))), "http://127.0.0.1:1")
    picture = client.get("/state").json()["random"][0]["picture"]
    assert client.get(picture).headers["content-type"] == "image/png"
    statuses = [
        client.get("/images/run.json"),
        client.get("/state", headers={"Host": "other.example"}),
        client.get(picture, headers={"Sec-Fetch-Site": "cross-site"}),
        client.post("/finish", json={}, headers={"Origin": "http://127.0.0.1:2"}),
        client.post("/finish", content="{}"),
        client.post("/answers", json=["x" * 2**20]),
        client.post("/answers", json=[{"id": "0", "label": "a", "was": None, "predicted": "a"}]),
        client.post("/export", json={}),
    ]
    assert [each.status_code for each in statuses] == [404, 400, 403, 403, 415, 413, 400, 400]


def test_a_run_that_cannot_learn_from_labels_is_refused(shift, tmp_path):
    shift.train(tmp_path / "run", method="source-only")
    with pytest.raises(InputError, match="cannot learn from labels"):
        label(tmp_path / "run", port=0)
