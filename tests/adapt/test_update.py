"""The loop after the first day: a server's store in, the next run out, and a gate."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from adapt import InputError, command
from adapt.evaluate import evaluate
from adapt.pipeline import stages
from adapt.pipeline.next_round import NextRound
from adapt.retarget import retarget
from adapt.runs.images import read_index
from adapt.runs.run import load_run
from adapt.update import update
from tests.field import answer_at_random, traffic
from tests.serve.stores import fill_store

FORMATS = Path(__file__).parents[1] / "formats"


def in_folders(folder, labels):
    for path, label in labels.items():
        (folder / label).mkdir(parents=True, exist_ok=True)
        shutil.copy(path, folder / label)
    return folder


def labels_kept(run):
    return sorted(each.label for each in read_index(run / "images.zip").images if not each.is_source)


@pytest.fixture(scope="module")
def deployed(shift, tiny_transformer, tmp_path_factory):
    """It had six labels, and all its folders are gone."""
    root = tmp_path_factory.mktemp("deployed")
    source, target = (
        shutil.copytree(each, root / "gone" / each.name) for each in (shift.source, shift.target)
    )
    labels = in_folders(root / "gone" / "labels", traffic(root / "gone" / "drawn", 2, seed=20))
    settings = {
        "backbone": tiny_transformer,
        "steps": 60,
        "head_learning_rate": 0.1,
        "score_unadapted": False,
    }
    shift.train(root / "run", source=source, target=target, labels=labels, **settings)
    shutil.rmtree(root / "gone")
    return root / "run"


def test_an_update_needs_no_folder_and_keeps_every_label(deployed, tmp_path, capsys):
    first, second = traffic(tmp_path / "june", 20, seed=21), traffic(tmp_path / "july", 20, seed=22)
    fill_store(tmp_path / "store", first, dict(list(first.items())[::6]))
    summary = update(deployed, tmp_path / "store", tmp_path / "new")
    assert len(labels_kept(tmp_path / "new")) == 6 + 10
    assert summary["compared"]["verdict"] == "not measured" and "measured_accuracy" not in summary
    assert f"update {tmp_path / 'new'} --from {tmp_path / 'store'} --out" in capsys.readouterr().out

    shutil.rmtree(tmp_path / "store")
    fill_store(tmp_path / "other", second, dict(list(second.items())[::12]))
    update((tmp_path / "new").rename(tmp_path / "moved"), tmp_path / "other", tmp_path / "newer")
    assert len(labels_kept(tmp_path / "newer")) == 6 + 10 + 5
    assert sum(each.is_source for each in read_index(tmp_path / "newer/images.zip").images) == 120
    assert (tmp_path / "newer/images.zip").stat().st_mode & 0o077 == 0


def test_corrections_of_errors_never_pass_the_gate_and_random_labels_do(trained, tmp_path, capsys):
    run, store = shutil.copytree(trained, tmp_path / "run"), tmp_path / "store"
    truth = traffic(tmp_path / "june", 40, seed=23)
    fill_store(store, truth, {path: label for path, label in truth.items() if label != "block"})
    words = [
        "update",
        str(run),
        "--from",
        str(store),
        "--require",
        "better",
        "--json",
        "--steps",
        "80",
        "--out",
    ]
    with pytest.raises(SystemExit, match="1"):
        command.main([*words, str(tmp_path / "unproven")])
    assert json.loads(capsys.readouterr().out)["compared"]["verdict"] == "not measured"

    answer_at_random(run, store, truth, 50)
    capsys.readouterr()
    command.main([*words, str(tmp_path / "proven")])
    compared = json.loads(capsys.readouterr().out)["compared"]
    unseen = in_folders(tmp_path / "unseen", traffic(tmp_path / "july", 30, seed=24))
    assert compared["verdict"] == "better" and compared["images"] >= 20
    for name, model in (("old_accuracy", run), ("new_accuracy", tmp_path / "proven")):
        assert compared[name] == pytest.approx(evaluate(model, unseen)["accuracy"], abs=0.2)
    assert "The new model is better" in (tmp_path / "proven/report.html").read_text()

    # The labels that a run has learnt cannot vouch for its successor.
    assert (
        update(tmp_path / "proven", store, tmp_path / "again", steps=1)["compared"]["verdict"]
        == "not measured"
    )


def test_labels_for_all_of_the_traffic_measure_but_for_the_doubtful_pool(deployed, tmp_path):
    truth = traffic(tmp_path / "june", 40, seed=25)
    fill_store(tmp_path / "store", truth, truth, doubtful=list(truth), most_images=160)
    # The uniform sample has 40 of the 120. Some are near copies of images that the run has learnt.
    assert 25 <= update(deployed, tmp_path / "store", tmp_path / "new")["compared"]["images"] <= 40


def test_a_newer_correction_overrules_a_label_that_the_run_had(deployed, tmp_path):
    truth, store = traffic(tmp_path / "june", 10, seed=26), tmp_path / "store"
    image = next(iter(truth))
    fill_store(store, truth, {image: "None of these"})
    update(deployed, store, tmp_path / "new")
    assert labels_kept(tmp_path / "new").count("None of these") == 1
    fill_store(tmp_path / "later", truth, {image: "block"}, at=time.time())
    update(tmp_path / "new", tmp_path / "later", tmp_path / "newer")
    assert labels_kept(tmp_path / "newer") == sorted([*labels_kept(deployed), "block"])


@pytest.mark.parametrize("kind", ["small", "adapters"])
def test_an_update_trains_the_backbone_and_learns_a_new_class(
    kind, trained, shift, tiny_transformer, tmp_path
):
    if kind == "adapters":
        shift.train(
            trained := tmp_path / "run", backbone=tiny_transformer, recipe="adapters", score_unadapted=False
        )
    random, dots = np.random.default_rng(0), {}
    for number in range(30):
        dots[tmp_path / f"{number}.png"] = "dots"
        Image.fromarray(random.choice(np.uint8([0, 255]), (16, 16))).save(tmp_path / f"{number}.png")
    taught, unseen = dict(list(dots.items())[:20]), dict(list(dots.items())[20:])
    fill_store(
        tmp_path / "store",
        [*shift.target.iterdir(), *taught],
        dict.fromkeys(taught, "None of these"),
        at=1000,
    )
    labels = in_folders(tmp_path / "labels", taught)
    summary = update(trained, tmp_path / "store", tmp_path / "new", labels=labels, new_classes=["dots"])
    assert summary["classes"] == ["across", "block", "down", "dots"]
    assert evaluate(tmp_path / "new", in_folders(tmp_path / "unseen", unseen))["accuracy"] >= 0.9
    assert sum(row[-1] for row in evaluate(tmp_path / "new", shift.test)["confusion"]) == 0
    old, new = (dict(load_run(each).model.named_parameters()) for each in (trained, tmp_path / "new"))
    assert any(not torch.equal(old[name], new[name]) for name in old if ".backbone." in name)
    assert (
        update(tmp_path / "new", tmp_path / "store", tmp_path / "newer", steps=1)["classes"]
        == summary["classes"]
    )


def test_a_retargeted_run_hands_on_the_source(deployed, shift, tmp_path):
    retarget(deployed, shift.target, tmp_path / "retargeted")
    fill_store(tmp_path / "store", traffic(tmp_path / "june", 10, seed=27), {})
    next_round = NextRound.of(load_run(tmp_path / "retargeted"), tmp_path / "store")
    assert stages.plan_of(next_round.job()).folders.sizes == [120, 30]


def test_a_run_of_an_earlier_release_updates_with_or_without_its_source(shift, tmp_path):
    truth, run = traffic(tmp_path / "june", 10, seed=28), FORMATS / "run-2-frozen"
    fill_store(store := tmp_path / "store", truth, dict(list(truth.items())[::3]))
    update(run, store, tmp_path / "alone", steps=2)
    assert len(labels_kept(tmp_path / "alone")) == 10
    with pytest.raises(InputError, match="--source"):
        update(run, store, tmp_path / "refused", new_classes=["dots"])
    update(run, store, tmp_path / "whole", source=shift.source, steps=2)
    assert len(read_index(tmp_path / "whole/images.zip").images) == 120 + 10


@pytest.mark.parametrize(
    ("store", "out", "message"),
    [("absent", "new", "serve --keep"), (".", "new", "holds no images"), (".", None, "the run itself")],
)
def test_a_wrong_folder_is_refused(deployed, tmp_path, store, out, message):
    with pytest.raises(InputError, match=message):
        update(deployed, tmp_path / store, tmp_path / out if out else deployed)


def test_train_and_retarget_print_json_alone_and_an_unmeasured_run_is_not_good(shift, tmp_path, capsys):
    quick = ["--steps", "2", "--image-size", "16", "--json"]
    with pytest.raises(SystemExit, match="1"):
        command.main(["train", *shift.flags(tmp_path / "run"), *quick, "--require", "good"])
    printed = capsys.readouterr()
    assert json.loads(printed.out) == json.loads((tmp_path / "run/summary.json").read_text())
    assert "Verdict" in printed.err and "not met: --require good" in printed.err
    command.main(
        [
            "retarget",
            str(tmp_path / "run"),
            "--target",
            str(shift.test),
            "--out",
            str(tmp_path / "new"),
            "--json",
        ]
    )
    assert json.loads(capsys.readouterr().out)["targets"].keys() == {"test"}
