import csv
import json
import shutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from urllib.parse import urlsplit

import pytest
import uvicorn
from playwright.sync_api import expect
from starlette.testclient import TestClient

from adapt.app.hosting import _listening
from adapt.app.label_queue import Change, LabelQueue
from adapt.app.next_run import NextRun
from adapt.app.routes import application
from adapt.app.secret import open_in_browser, secret_of
from adapt.errors import InputError
from adapt.images.datasets.tables import read_table
from adapt.label import label
from adapt.pipeline import stages
from adapt.pipeline.next_round import NextRound
from adapt.retarget import retarget
from adapt.runs.run import load_run
from serve import load
from tests.shift import CLASSES

A_LOOK = 800  # milliseconds. A grid that has only just appeared cannot be confirmed


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained, tmp_path / "run")


def queue_of(run):
    return LabelQueue(NextRound.of(load_run(run)))


def answer(queue, image, label=None, was=None, **more):
    guess = image["likeliest"][0][0]
    lost = queue.record(
        [Change(id=image["id"], label=guess if label is None else label, was=was, predicted=guess, **more)]
    )
    queue._fitting.result()
    return lost


@contextmanager
def app(run, root, port=0):
    command = [sys.executable, "-m", "adapt.label", run, "--no-browser", f"--port={port}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=root) as process:
        try:
            yield next(line.split()[1] for line in process.stdout if line.startswith("Open"))
        finally:
            process.kill()


def application_of(run):
    next_round = NextRound.of(load_run(run))
    return application(LabelQueue(next_round), NextRun(next_round), secret_of(run))


def client_of(run):
    return TestClient(application_of(run), f"http://127.0.0.1:1/{secret_of(run)}")


@contextmanager
def served(run, port=0):
    """In this process, which is quicker than the command."""
    server = uvicorn.Server(
        uvicorn.Config(application_of(run), log_level="warning", timeout_graceful_shutdown=1)
    )
    with _listening([port]) as listener:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}/{secret_of(run)}/"
        (thread := threading.Thread(target=server.run, args=[[listener]])).start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def begin(page, address, *keys):
    page.goto(address)
    expect(page.locator("#kind")).to_have_text("Random, to measure")
    press(page, *keys)


def lines_of(run):
    with open(run / "labels-app.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def own_run(shift, tmp_path):
    """With a target of its own, whose files a test may change."""
    shift.train(tmp_path / "run", target=shutil.copytree(shift.target, tmp_path / "target"))
    return tmp_path / "run"


def test_answers_outlive_sigkill_and_another_tab_and_end_in_a_model(page, browser, run, shift, pytestconfig):
    other = browser.new_page()
    with app(run, pytestconfig.rootpath) as address:
        for tab in (page, other):
            tab.goto(address)
            expect(tab.locator("#kind")).to_have_text("Random, to measure")
        for key in [*"dots", "ArrowDown", *["Enter"] * 40]:
            page.keyboard.press(key)
        expect(page.locator(".tile")).to_have_count(24)
        expect(page.locator("#measured")).to_contain_text("on 40 new random images")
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

    with app(run, pytestconfig.rootpath, urlsplit(address).port):
        page.set_viewport_size({"width": 1200, "height": 1000})
        page.reload()
        expect(page.locator("#count")).to_have_text("41 labelled")
        page.wait_for_load_state("networkidle")
        page.wait_for_timeout(A_LOOK)
        page.keyboard.press("Enter")
        expect(page.locator("#count")).to_have_text("65 labelled")
        for button in ("#to-finish", "#anyway", "#train", "#export"):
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
    queue = queue_of(run)
    for image in queue.state()["grid"][:3]:
        answer(queue, image, from_grid=True)
    assert queue.state()["measured"] is None
    first = queue.state()["random"][0]
    answer(queue, first, first["likeliest"][-1][0], was=queue.state()["answers"].get(first["id"]))
    answer(queue, queue.state()["random"][0], "")
    state = queue.state()
    assert (state["sampled"], state["measured"]["accuracy"]) == (1, 0) and "skipped 1" in state["advice"]
    assert queue_of(run).state()["answers"] == state["answers"]


def test_a_target_with_two_copies_of_each_file_is_measured_like_any_other(shift, tmp_path):
    for copy in ("a", "b"):
        shutil.copytree(shift.test, tmp_path / "twice" / copy)
    shift.train(run := tmp_path / "run", target=tmp_path / "twice")
    queue = queue_of(run)
    for _ in range(10):
        answer(queue, queue.state()["random"][0])
    assert queue.state()["sampled"] == queue_of(run).state()["sampled"] == 10


def test_an_answer_that_cannot_be_saved_changes_nothing(run, monkeypatch):
    def fail(_):
        raise OSError("the disk is full")

    queue = queue_of(run)
    image = queue.state()["random"][0]
    with pytest.raises(InputError, match="another name"):
        answer(queue, image, "yes")
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr("os.fsync", fail)
        answer(queue, image, "new")
    assert queue.state()["answers"] == {} and queue.classes == CLASSES


def test_a_retargeted_run_finishes_by_retargeting_and_keeps_its_classes(trained, shift, tmp_path):
    retarget(trained, shift.test, run := tmp_path / "run")
    queue = queue_of(run)
    with pytest.raises(InputError, match="keeps its classes"):
        answer(queue, queue.state()["random"][0], "new")
    answer(queue, queue.state()["random"][0])
    stages.run(NextRound.of(queue.run)._replace(steps=2).job(out=(out := tmp_path / "next")))
    assert load_run(out).record.settings["retargeted_from"] == str(trained) and load_run(out).record.labelled


def test_a_run_with_no_note_of_its_command_opens(run):
    (run / "next.json").unlink()
    answer(queue := queue_of(run), queue.state()["random"][0], "=1+1")
    assert [row.label for row in read_table(run / "labels-app.csv").rows] == ["=1+1"]
    assert b",=" not in (run / "labels-app.csv").read_bytes()


def test_it_answers_only_its_own_page_and_serves_only_the_runs_images(run):
    client = client_of(run)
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


def test_an_open_tab_undoes_an_answer_for_good_after_the_images_were_renamed(page, own_run):
    with served(own_run) as address:
        begin(page, address, "Enter", "Enter", "Enter")
        expect(page.locator("#count")).to_have_text("3 labelled")
    first, second, third = lines_of(own_run)
    shutil.move(third["path"], own_run.parent / "target/0 renamed.png")
    with served(own_run, urlsplit(address).port):
        press(page, "Control+z")
        expect(page.locator("#count")).to_have_text("2 labelled")
    assert lines_of(own_run) == [first, second] and len(queue_of(own_run).state()["answers"]) == 2


def test_edits_of_the_sheet_are_kept_and_followed(run):
    queue = queue_of(run)
    for _ in range(3):
        answer(queue, noted := queue.state()["random"][0], "down")
    removed, changed, last = lines_of(run)
    added = queue.state()["grid"][0]
    edited = [
        changed | {"label": "block"},
        last | {"My Notes": "blurred"},
        {"path": added["name"], "label": "across"},
    ]
    with open(run / "labels-app.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, ["My Notes", *last], delimiter=";")
        writer.writeheader()
        writer.writerows(edited)
    answer(queue, noted, "across", was="down")
    assert [(each["label"], each["My Notes"]) for each in lines_of(run)] == [
        ("block", ""),
        ("across", "blurred"),
        ("across", ""),
    ]
    assert queue.state()["random"][0]["name"] == removed["path"]
    queue.record([Change(id=noted["id"], label=None, was="across", predicted="down")])
    assert lines_of(run)[1]["My Notes"] == "blurred"
    assert sorted(queue.state()["answers"].values()) == ["across", "block"]
    assert queue_of(run).state()["answers"] == queue.state()["answers"]
    assert (run / "labels-app.csv").stat().st_mode & 0o777 == 0o600


def test_a_sheet_that_cannot_be_read_is_never_written_over(run):
    answer(queue := queue_of(run), queue.state()["random"][0], "down")
    whole, image = (sheet := run / "labels-app.csv").read_text("utf-8-sig"), queue.state()["random"][0]
    for text in ("", f'{whole}"open', f"My title\n{whole}", f"{whole}wrong.png,,down\n"):
        sheet.write_text(text)
        with pytest.raises(InputError, match="labels-app"):
            answer(queue, image)
        assert sheet.read_text() == text and "labels-app" in queue.state()["notice"]
    sheet.write_text(whole)
    answer(queue, image)
    assert len(lines_of(run)) == 2 and not queue.state()["notice"]


def test_a_deleted_image_is_a_warning_and_an_export_replaces_no_file(page, own_run):
    queue = queue_of(own_run)
    for name in ("down", "rare"):
        answer(queue, image := queue.state()["random"][0], name)
    shutil.move(image["name"], own_run.parent / "bin")
    with served(own_run) as address:
        begin(page, address)
        expect(page.locator("#notice")).to_contain_text("their images are gone")
        page.locator("#to-finish").click()
        page.locator("#train").click()
        expect(page.locator("#warnings")).to_contain_text("their images are gone")
        (mine := own_run.parent / "run-round2/model.onnx").write_text("mine")
        page.locator("#export").click()
        expect(page.locator("#model")).to_contain_text("model-2.onnx", timeout=120_000)
    assert mine.read_text() == "mine"


def test_hasty_presses_confirm_no_grid_and_no_tile_that_was_out_of_sight(page, run):
    with served(run) as address:
        begin(page, address)
        page.locator("#to-grid").click()
        expect(page.locator("#last")).to_have_text("Tap any that is wrong")
        page.set_viewport_size({"width": 1200, "height": 1000})  # all are in sight
        page.wait_for_timeout(A_LOOK)
        page.locator(".tile").first.click()
        press(page, "ArrowDown", "Enter", "Enter", "Enter")
        expect(page.locator("#last")).to_contain_text("Look them over")
        assert len(lines_of(run)) == 1

        page.set_viewport_size({"width": 375, "height": 500})
        page.locator("#to-grid").click()
        expect(page.locator("#last")).to_have_text("Tap any that is wrong")
        page.locator(".tile").last.scroll_into_view_if_needed()  # past those in the middle
        page.wait_for_timeout(A_LOOK)
        press(page, "Enter")
        expect(page.locator("#last")).to_contain_text("Look at these too")
        press(page, "Enter")
        expect(page.locator("#last")).to_contain_text("Look them over")
        assert len(lines_of(run)) == 1
        for _ in range(8):
            page.wait_for_timeout(A_LOOK)
            if len(lines_of(run)) == 1:
                press(page, "Enter")
            else:
                break
        assert len(lines_of(run)) == 25


def test_a_random_image_that_a_grid_has_answered_can_be_skipped(page, run):
    queue = queue_of(run)
    answer(queue, image := queue.state()["random"][0], "down", from_grid=True)
    with served(run) as address:
        begin(page, address, "ArrowRight")
        expect(page.locator("#advice")).to_contain_text("You skipped 1")
        for text in ("#last", "#standing"):
            assert page.locator(text).evaluate("x => x.scrollHeight <= x.clientHeight")
        press(page, "Enter")
        expect(page.locator("#count")).to_have_text("1 labelled")
        expect(page.locator("#name")).not_to_have_attribute("title", image["name"])
        press(page, "Control+z", "Control+z")
        expect(page.locator("#name")).to_have_text("You said: down")
    assert [(each["label"], each["asked"]) for each in lines_of(run)] == [("down", "grid")]


def test_a_class_that_was_added_by_a_slip_stops_finishing_and_goes_with_its_image(page, run):
    with served(run) as address:
        begin(page, address, "Enter", *"rivr", "ArrowDown", "Enter")
        expect(page.locator("#count")).to_have_text("2 labelled")
        page.locator("#to-finish").click()
        expect(page.locator("#scarce")).to_contain_text("“rivr” has only 1 image.")
        expect(page.locator("#train")).to_be_disabled()
        page.locator("#review").click()
        expect(page.locator(".group h2")).to_have_text(["rivr"])
        press(page, "Control+z")
        expect(page.locator("#count")).to_have_text("1 labelled")
        assert sorted(page.locator(".choice .name").all_text_contents()) == CLASSES
        page.locator("#to-finish").click()
        expect(page.locator("#train")).to_be_enabled()


def test_a_slip_that_a_round_has_learnt_can_be_mended_in_that_round(own_run):
    answer(queue := queue_of(own_run), image := queue.state()["random"][0], "rivr")
    stages.run(NextRound.of(queue.run).job(out=(second := own_run.with_name("run-round2"))))
    assert any("'rivr' has 1 of the 15" in each for each in load_run(second).summary.warnings)
    answer(queue_of(second), image, "down", was="rivr")
    state = queue_of(second).state()
    assert state["classes"] == sorted(name for name, _ in state["random"][0]["likeliest"]) == CLASSES


def test_a_round_is_offered_as_it_is_across_a_kill_more_answers_and_a_restart(page, run, pytestconfig):
    second = run.with_name("run-round2")
    with app(run, pytestconfig.rootpath) as address:
        begin(page, address, *["Enter"] * 40)
        expect(page.locator("#count")).to_have_text("40 labelled")
        page.locator("#to-finish").click()
        page.locator("#train").click()
        expect(page.locator("#doing")).not_to_be_empty()
        while not (second / "run.json").exists():
            assert page.locator("#train").is_disabled()
            page.wait_for_timeout(20)
    expect(page.locator("#fault")).to_contain_text("does not answer")
    expect(page.locator("#doing")).to_be_empty()
    (second / "notes.txt").write_text("mine")
    with served(run, port := urlsplit(address).port):
        expect(page.locator("#doing")).to_contain_text("interrupted")
        expect(page.locator("#fault")).to_be_hidden()
        page.locator("#train").click()
        expect(page.locator("#trained")).to_contain_text(f"The new run is {second}.", timeout=120_000)
        page.locator("#to-random").click()
        press(page, "0", "0", "0")
        expect(page.locator("#count")).to_have_text("43 labelled")
        page.locator("#to-finish").click()
        expect(page.locator("#trained")).to_contain_text("An older run lacks 3 answers")
    with served(run, port):
        page.reload()
        page.locator("#to-finish").click()
        expect(page.locator("#trained")).to_contain_text("An older run lacks 3 answers")
    assert sorted(run.parent.iterdir()) == [run, second] and (second / "notes.txt").exists()

    summary = load_run(second).summary
    with served(second) as address:  # its three new images say nothing yet
        begin(page, address)
        low, high = summary.measured_accuracy_range
        figure = f"run-round2 measured {summary.measured_accuracy:.0%} ({low:.0%} to {high:.0%})."
        expect(page.locator("#measured")).to_have_text(figure)


def test_an_interrupted_round_starts_anew_in_its_folder_once_the_answers_have_changed(own_run):
    queue, next_run = queue_of(own_run), NextRun(NextRound.of(load_run(own_run)))
    for count in (1, 2):
        answer(queue, queue.state()["random"][0])
        next_run.train(queue.evidence())
        with next_run._busy:
            state = next_run.state(queue.evidence())
        assert (state["error"], state["run"], state["behind"]) == (None, f"{own_run}-round2", 0)
        assert len(load_run(state["run"]).record.labelled) == 2 * count
        next_run.run.summary.unlink()


def test_only_the_address_with_the_secret_opens_the_app(browser, run, monkeypatch):
    page, commands = browser.new_page(), []
    monkeypatch.setattr("webbrowser.open", commands.append)
    with served(run) as address:
        root = address.removesuffix(f"{secret_of(run)}/")
        picture = page.request.get(f"{address}state").json()["random"][0]["picture"]
        for path in ("state", "answered", "report", picture, f"{'0' * 32}/state"):
            assert page.request.get(root + path).status == 403
        assert page.request.post(f"{root}finish", data={}).status == 403
        page.goto(root)
        expect(page.locator("body")).to_contain_text("open the whole address")
        open_in_browser(address, run)
        begin(page, commands[0])
        begin(page, address.removesuffix("/"))
    secret, kept = secret_of(run), run / ".labelling-secret"
    assert secret not in commands[0]
    assert {each.stat().st_mode & 0o777 for each in (kept, run / ".labelling.html")} == {0o600}
    kept.chmod(0o644)
    assert secret_of(run) != secret


def test_huge_answers_are_refused_briefly_and_reach_no_sheet(run):
    client = client_of(run)
    good = {
        "id": client.get("/state").json()["random"][0]["id"],
        "label": "down",
        "was": None,
        "predicted": "down",
    }
    for body in ([{}] * 100_000, [good] * 1000, *([good | {name: "x" * 500_000}] for name in good)):
        response = client.post("/answers", json=body)
        assert response.status_code == 400 and len(response.content) < 200
    assert not (run / "labels-app.csv").exists()
