"""Targets that hold only some of the classes."""

import pytest
import torch

from adapt import InputError
from adapt.evaluate import evaluate
from adapt.pseudolabels.shift import ShiftType
from adapt.retarget import retarget
from adapt.runs.run import load_run
from adapt.train import main
from export.onnx import export_onnx
from serve.classifier import Classifier
from tests.shift import write_domain


@pytest.fixture(scope="module")
def blocks(tmp_path_factory):
    """One class, which looks as it does in the source."""
    return write_domain(tmp_path_factory.mktemp("sets") / "blocks", [0, 60, 0], seed=5, labelled=False)


def test_label_shift_alone_gives_the_unadapted_model_with_the_prior_in_its_bias(
    shift, blocks, tiny_transformer, tmp_path
):
    frozen = {"backbone": tiny_transformer, "target": blocks, "steps": 40, "head_learning_rate": 0.05}
    summary = shift.train(tmp_path / "adapted", **frozen)
    shift.train(tmp_path / "baseline", method="source-only", **frozen)
    adapted, baseline = (load_run(tmp_path / name) for name in ("adapted", "baseline"))
    torch.testing.assert_close(adapted.model.state_dict(), baseline.model.state_dict(), atol=0, rtol=0)
    assert adapted.calibrations["blocks"].prior_bias.argmax() == 1 and summary["verdict"] != "failed"

    export_onnx(tmp_path / "adapted", tmp_path / "model.onnx")
    pixels, predictor = adapted.target_sample()[:8], adapted.predictor()
    served = Classifier(tmp_path / "model.onnx", "cpu").run(pixels).probabilities
    assert served == pytest.approx(predictor(torch.from_numpy(pixels))[0].numpy(), abs=1e-4)
    predictor.prior_bias = torch.zeros(())
    gains = served[:, 1] - predictor(torch.from_numpy(pixels))[0].numpy()[:, 1]
    assert gains.min() > -1e-5 and gains.max() > 0.01

    predictor.temperature = torch.ones(())  # the fitted one rounds the surest answers to 1
    without = predictor(torch.from_numpy(pixels))[0][:, 1]
    predictor.prior_bias = adapted.calibrations["blocks"].prior_bias
    assert (predictor(torch.from_numpy(pixels))[0][:, 1] > without).all()


def test_an_ambiguous_run_says_so(shift, tiny_transformer, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("adapt.pseudolabels.estimate.judge_shift", lambda *_: ShiftType(0.6, 0.5))
    summary = shift.train(tmp_path, backbone=tiny_transformer)
    printed = capsys.readouterr().out
    assert summary["ambiguous"] is True
    assert "cannot tell" in printed and "--target-classes" in printed


def test_a_line_that_has_seen_one_class_still_catches_the_others(shift, tmp_path):
    faded = {"low": 30, "high": 200}
    target = write_domain(tmp_path / "line", [0, 60, 0], seed=5, labelled=False, **faded)
    test = write_domain(tmp_path / "test", 10, seed=6, **faded)
    summary = shift.train(tmp_path / "run", target=target, target_classes=["Block"], steps=40, eval=test)
    assert min(summary["eval_per_class"].values()) >= 0.9 and summary["ambiguous"] is False
    assert "collapsed" not in " ".join(summary["reasons"])
    assert load_run(tmp_path / "run").record.settings["target_classes"] == ["block"]


def test_retargeting_to_stated_classes_keeps_the_others(shift, trained, blocks, tmp_path):
    retarget(trained, blocks, tmp_path, target_classes=["block"])
    assert (
        min(
            evaluate(tmp_path, write_domain(tmp_path / "crisp", 20, seed=21, grain=0.17))[
                "per_class"
            ].values()
        )
        >= 0.9
    )


def test_a_misspelt_class_gets_the_right_spelling(shift, trained, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*shift.flags(tmp_path), "--target-classes", "down", "blok"])
    assert "'blok', which is no class of the source; did you mean 'block'?" in capsys.readouterr().err
    with pytest.raises(InputError, match="did you mean 'across'"):
        retarget(trained, shift.target, tmp_path, target_classes=["acros"])


@pytest.mark.parametrize("then", [0.0, 1.0])
def test_a_resumed_run_keeps_its_type_of_shift(shift, tiny_transformer, tmp_path, monkeypatch, capsys, then):
    for domain_shift in (then, 1 - then):
        monkeypatch.setattr(
            "adapt.pseudolabels.estimate.judge_shift", lambda *_, own=domain_shift: ShiftType(own, 0)
        )
        shift.train(tmp_path, resume=True, backbone=tiny_transformer, keep_candidates=True)
        assert ("only the class prior adapts" in capsys.readouterr().out) == (not then)
        (tmp_path / "summary.json").unlink()
