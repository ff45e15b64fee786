import json

import numpy as np
import pytest
from sklearn.metrics import average_precision_score

import serve
from adapt import InputError
from adapt.evaluate import evaluate
from adapt.runs.labelled import LabelledSample
from adapt.runs.run import load_run
from export.onnx import export_onnx, main
from export.promise import Promise
from serve.decisions import decision_rule
from tests.several import read_truth
from tests.shift import CLASSES


@pytest.mark.parametrize("precision", ["fp32", "fp16", "int8"])
def test_a_file_has_the_runs_labels_a_promised_recall_and_its_own_figure(
    trained_on_sets, several, tmp_path, capsys, precision
):
    model, truth = tmp_path / "model.onnx", read_truth(several.test / "labels.csv")
    flags = ["--precision", precision, "--min-recall", "across=0.8", "--json"]
    flags += ["--calibrate-on", str(several.test)] * (precision == "int8")
    main([str(trained_on_sets), "--out", str(model), *flags])
    printed = capsys.readouterr()
    facts, own = json.loads(printed.out), load_run(trained_on_sets).thresholds("washed")
    assert "Its mean average precision is" in printed.err and "accuracy" not in printed.err
    promised = facts["review"]["recalls"]["across"]
    assert facts["thresholds"] == own | {"across": min(own["across"], promised["threshold"])}

    answers = serve.load(model).classify([several.test / name for name in truth], heat_map=True)
    found = [{each.label: each.probability for each in answer.top} for answer in answers]
    for answer, probabilities in zip(answers, found, strict=True):
        assert answer.labels == [name for name in CLASSES if probabilities[name] >= facts["thresholds"][name]]
        assert list(answer.heat_maps) == answer.labels
    figure = average_precision_score(
        list(truth.values()), [[each[name] for name in CLASSES] for each in found]
    )
    assert facts["identity"]["measured"]["mean_average_precision"] == pytest.approx(figure, abs=1e-3)
    audit = evaluate(model, several.test)["promise"]
    assert audit["held"] and "accuracy" not in audit
    assert audit["recalls"]["across"]["measured"] == pytest.approx(promised["recall"][1])


def test_a_promised_accuracy_is_refused(trained_on_sets, tmp_path):
    with pytest.raises(InputError, match=r"gives an image several.*--min-recall"):
        export_onnx(trained_on_sets, tmp_path / "model.onnx", min_accuracy=0.9)


def test_a_recall_lowers_one_threshold_and_an_unknown_cell_counts_as_a_miss():
    probabilities, truth = np.linspace(0.01, 0.9, 100)[:, None].repeat(2, 1), np.ones((100, 2), np.int8)
    sample = LabelledSample([""] * 100, truth, np.arange(100), probabilities, np.zeros(100, bool))
    promise = Promise(["dent", "rust"], None, {"dent": 0.9}, [0.5, 0.5])
    dent, rust = promise.decisions(promise.rule(sample)).thresholds
    assert (probabilities[:, 0] >= dent).mean() > 0.9 and rust == 0.5
    truth[-9:, 0] = -1
    with pytest.raises(InputError, match="9 skipped images count as errors"):
        promise.rule(sample)


def test_rounding_moves_each_class_by_its_own_logit():
    before, after = np.float32([[0.5, 0.2, 1]]), np.float32([[0.8, 0.2, 1 - 1e-7]])
    moved = decision_rule(CLASSES, [0.5] * 3).shifted(np.float32([[0.2, 0.9, 0.7]]), before, after)
    assert moved == pytest.approx(np.array([[0.5, 0.9, 0.7]]))
