import pytest
import torch

from adapt import InputError
from adapt.evaluate import evaluate
from adapt.pseudolabels.shift import ShiftType
from adapt.retarget import main, retarget
from adapt.runs.run import load_run
from tests.shift import write_domain


@pytest.fixture(scope="module")
def dark(tmp_path_factory):
    return write_domain(tmp_path_factory.mktemp("sets") / "dark", 20, seed=4, low=10, high=30)


def parameters(run):
    return dict(load_run(run).model.named_parameters())


def test_new_statistics_alone_fit_a_new_target(trained, dark, tmp_path):
    main([str(trained), "--target", str(dark), "--out", str(tmp_path)])
    assert evaluate(trained, dark)["accuracy"] < 0.7 and evaluate(tmp_path, dark)["accuracy"] > 0.9
    torch.testing.assert_close(parameters(tmp_path), parameters(trained), atol=0, rtol=0)
    assert load_run(tmp_path).target_name() == "dark"


def test_steps_train_the_features_and_keep_the_classifier(trained, dark, tmp_path):
    assert retarget(trained, dark, tmp_path, steps=5, eval=dark)["eval_accuracy"] > 0.9
    old, new = parameters(trained), parameters(tmp_path)
    changed = {name for name in old if not torch.equal(old[name], new[name])}
    assert changed and not any("head" in name for name in changed)


def test_a_frozen_run_can_be_retargeted_again_and_again(shift, tiny_transformer, dark, tmp_path):
    shift.train(tmp_path / "first", backbone=tiny_transformer, target=[shift.target, dark])
    retarget(tmp_path / "first", dark, tmp_path / "second", steps=2)
    assert list(retarget(tmp_path / "second", f"back={shift.target}", tmp_path / "third")["targets"]) == [
        "back"
    ]


def test_the_run_itself_is_never_overwritten(trained, dark):
    with pytest.raises(InputError, match="the run itself"):
        retarget(trained, dark, trained, overwrite=True)


def test_a_run_in_the_home_folder_is_found(trained, dark, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(trained.parent))
    assert retarget("~/run", dark, tmp_path)["steps"] == 0


def test_steps_that_were_skipped_are_not_reported(shift, tiny_transformer, dark, tmp_path, monkeypatch):
    shift.train(tmp_path / "first", backbone=tiny_transformer)
    monkeypatch.setattr("adapt.pseudolabels.estimate.judge_shift", lambda *_: ShiftType(0.0, 0.0))
    assert retarget(tmp_path / "first", dark, tmp_path / "second", steps=7)["steps"] == 0
    assert load_run(tmp_path / "second").record.settings["steps"] == 0


@pytest.mark.parametrize("frozen", [False, True])
def test_a_class_that_labels_added_is_kept(frozen, shift, tiny_transformer, dark, tmp_path):
    (tmp_path / "l.csv").write_text(f"path,label\n{shift.target / '003.png'},arc")
    backbone = {"backbone": tiny_transformer} if frozen else {}
    shift.train(tmp_path / "first", labels=tmp_path / "l.csv", new_classes="arc", **backbone)
    assert retarget(tmp_path / "first", dark, tmp_path / "second", steps=2)["classes"][-1] == "arc"
