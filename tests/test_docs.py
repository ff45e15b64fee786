"""The manual: its size, its links, its generated reference, and the commands of its walks."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import time
from pathlib import Path

import httpx
import pytest

from adapt import command, sample_data
from benchmarks.serving.servers import PATIENCE_SECONDS, our_server, running
from tests.field import answer_at_random, traffic

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"```.*?```", "", read(page), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_manual_is_short_enough_to_read():
    to_read = [page for page in PAGES if page.stem not in ("reference", "benchmarks")]
    assert 0 < len(PAGES) <= 13
    assert sum(len(read(page).split()) for page in to_read) < 15_000


@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "CHANGELOG.md", *PAGES], ids=lambda p: p.name)
def test_every_link_leads_to_one_place(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        linked = page.parent / path if path else page
        if not linked.exists() or (anchor and anchors(linked).count(anchor) != 1):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_reference_is_what_the_code_generates():
    up_to_date = runpy.run_path(str(ROOT / "docs/make_reference.py"))["up_to_date"]
    page = read(ROOT / "docs/reference.md")
    assert page == up_to_date(page), "run: make docs"


def test_the_quick_start_goes_from_sample_data_to_an_answer_over_http(tmp_path, monkeypatch, capsys):
    blocks = re.findall(r"```sh\n(.*?)```", read(ROOT / "docs/quick-start.md"), re.DOTALL)
    _, making, *commands, serving, calling = map(shlex.split, "".join(blocks).splitlines())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("adapt.nn.networks.SmallNetwork.cpu_steps", (30, 30))
    monkeypatch.setattr("adapt.nn.networks.SmallNetwork.gpu_steps", (30, 30))

    assert making[:3] == ["python", "-m", sample_data.__name__]
    sample_data.main(making[3:])
    for image in tmp_path.rglob("*[2-9].png"):  # a fifth of the images is enough
        image.unlink()
    for program, *arguments in commands:
        assert program == "dwt-mec"
        command.main(arguments)
    assert "not measured" in capsys.readouterr().out

    assert serving[:-1] == ["dwt-mec", "serve"]
    with our_server(tmp_path / serving[-1], DWT_MEC_WORKERS="1") as server:
        call = [word.replace("http://127.0.0.1:3000", server.url) for word in calling]
        answer = json.loads(subprocess.run(call, capture_output=True, check=True, timeout=60).stdout)
    assert {"confidence", "unfamiliar"} <= answer.keys()
    assert f"0001.png,{answer['label']}," in read(tmp_path / "predictions.csv")


def test_the_loop_goes_from_a_correction_to_a_better_model_with_no_restart(
    trained, tmp_path, monkeypatch, capsys
):
    blocks = re.findall(r"```sh\n(.*?)```", read(ROOT / "docs/updating.md"), re.DOTALL)
    exporting, serving, asking, correcting, labelling, *releasing = map(
        shlex.split, "".join(blocks).splitlines()
    )
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained, "runs/june")
    truth = traffic(tmp_path / "traffic", 40, seed=23)
    shutil.copy(next(path for path in truth if truth[path] == "block"), "picture.png")
    command.main([*exporting[1:], "--json"])
    first = json.loads(capsys.readouterr().out)["identity"]["id"]

    with (
        running(serving[1:], {"DWT_MEC_WORKERS": "1"}, tmp_path) as server,
        httpx.Client(base_url=server.url) as client,
    ):

        def curl(words, answer_id=""):
            words = [
                word.replace("http://127.0.0.1:3000", server.url).replace("ID", answer_id) for word in words
            ]
            return json.loads(
                subprocess.run([*words, "--fail"], capture_output=True, check=True, timeout=60).stdout
            )

        for path in truth:
            client.post("/classify", files={"image": path.read_bytes()}).raise_for_status()
        curl(correcting, curl(asking)["id"])
        # In place of a person at the page.
        monkeypatch.setattr(
            "adapt.app.hosting.host", lambda run, store, *_: answer_at_random(run, store, truth, 60)
        )
        for words in (labelling, *releasing):
            command.main(words[1:])
        assert "The new model is better" in capsys.readouterr().out
        deadline = time.monotonic() + PATIENCE_SECONDS
        while client.get("/info").json()["model_id"] == first:
            assert time.monotonic() < deadline
            time.sleep(0.1)
        swapped = next(path for path in truth if truth[path] == "down")
        assert client.post("/classify", files={"image": swapped.read_bytes()}).json()["label"] == "down"
