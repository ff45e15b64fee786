"""Write a foreign model as a finished run, which gives that model's own answers."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from adapt.callback import say
from adapt.config import Settings
from adapt.config.recipes import QUICK_SECOND, TINY_IMAGE_SIDE, usual_settings
from adapt.data.domains import SourceSample
from adapt.errors import InputError
from adapt.evaluation.comparison import score
from adapt.evaluation.evidence import read_test_set
from adapt.evaluation.models import RunModel
from adapt.evaluation.verdict import NO_GUIDE
from adapt.images import PER_FILE, sides
from adapt.images.datasets.label_sets import classes_for
from adapt.nn.classifier import Classifier, ModelConfig
from adapt.nn.convert import batch_norms
from adapt.nn.importing import pointing_to_onnx
from adapt.nn.importing.foreign import ForeignModel, checked_classes
from adapt.nn.networks import build
from adapt.runs.files import explaining_faults, write_json
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Calibration, Run
from adapt.runs.summary import Summary, TargetSummary

TARGET = "imported"
LEAST_USUAL = 0.95  # an accuracy that is clearly lower gets advice
NOT_ADAPTED = TargetSummary(
    verdict="uncertain",
    reasons=["The model was imported, and has been neither adapted nor measured."],
    next_steps=["Score it with `dwt-mec evaluate`, or adapt it with `dwt-mec retarget`."],
    estimated_accuracy=0.0,
    estimated_accuracy_range=NO_GUIDE,
)


def write_run(foreign: ForeignModel, out: Path, overwrite: bool, labelled: Path | None) -> Run:
    """`labelled` will check it, so a fault there must show before anything is replaced."""
    with pointing_to_onnx():
        model = _classifier(foreign)
    if labelled:
        read_test_set(
            labelled, classes_for(model.config.classes, model.config.multi_label), lambda _: None, None
        )
    with explaining_faults("The model is untouched"):
        (folder := RunFolder(out)).check_free(resume=None, overwrite=overwrite)
        with folder.locked():
            return _write(model, foreign, folder)


def check_run(run: Run, labelled: Path) -> dict[str, Any]:
    """Score it, and say which flags could explain a low score."""
    result = score(RunModel(run.folder.path, "auto"), labelled, None, None)
    low, high = result["interval"]
    figure = run.summary.in_words(result[run.summary.metric])
    say(f"Check     {figure} of {result['images']:,} images, likely {low:.0%} to {high:.0%}")
    if "confusion" not in result:
        return result
    confusion = np.array(result["confusion"])[: len(run.classes), : len(run.classes)]
    # Among equally good orders, the given one wins.
    outputs, truth = linear_sum_assignment(
        confusion.T + np.eye(len(confusion)) / len(confusion) / 2, maximize=True
    )
    if (best := confusion[truth, outputs].sum() / result["images"]) > high:
        order = shlex.join(run.classes[each] for each in truth)
        say(
            f"the classes seem to be in another order, which gets {best:.1%} right: --classes {order}",
            "warning",
        )
    elif high < LEAST_USUAL:
        say(
            "if the model's own code does better on these images, it prepares them otherwise; compare "
            "--image-size, --resize, --mean, --std, --bgr and --weights-key with it",
            "warning",
        )
    return result


def _write(model: Classifier, foreign: ForeignModel, folder: RunFolder) -> Run:
    centres = model.network.head[0].get_parameter("weight").detach()
    untouched, target = Calibration(torch.ones(()), centres[:0], torch.zeros(0), torch.ones(())), NOT_ADAPTED
    if foreign.thresholds:
        untouched = replace(untouched, thresholds=torch.tensor(foreign.thresholds))
        thresholds = dict(zip(model.config.classes, foreign.thresholds, strict=True))
        target = TargetSummary(
            **target.model_dump(include={"verdict", "reasons", "next_steps"}), thresholds=thresholds
        )
    is_tiny = max(sides(model.config.backbone.image_size)) <= TINY_IMAGE_SIDE
    settings = Settings(
        source="source", target=TARGET, out=folder.path, backbone=foreign.name, recipe=model.recipe
    )
    settings = settings.over(
        usual_settings(model.recipe, settings.method, None)
        | {
            "group_size": 1,
            "multi_label": model.config.multi_label,
            "image_size": model.config.backbone.image_size,
        }
        | ({} if is_tiny else QUICK_SECOND)
    )
    record = Record(blueprint=model.config, settings=settings.model_dump(mode="json"))
    summary = Summary.of(
        {TARGET: target}, classes=model.config.classes, steps=0, chosen_step=0, training_seconds=0
    )
    folder.replacement.discard()
    run = Run(folder.workspace(resume=None), record, model, {TARGET: untouched})
    run.folder.path.mkdir(exist_ok=True)
    run.folder.write_record(record)
    run.save(SourceSample.of_head(centres), {})
    write_json(run.folder.summary, summary.as_json())
    folder.take_over()
    return replace(run, folder=folder)


@torch.no_grad()
def _classifier(foreign: ForeignModel) -> Classifier:
    """Without source images no correlations are known, so each BatchNorm stays one, for each domain."""
    config = ModelConfig(
        backbone=foreign.backbone,
        classes=checked_classes(foreign.classes, len(foreign.weight)),
        sources=["source"],
        targets=[TARGET],
        frozen=not batch_norms(foreign.module),
        group_size=1,
        multi_label=foreign.thresholds is not None,
        deep_rules=[PER_FILE] * 2,
    )
    model, weight, bias = build(config, foreign.module).eval(), foreign.weight, foreign.bias
    if len(weight) == 1:  # a sigmoid is the softmax of 0 and the logit
        weight, bias = torch.cat([0 * weight, weight]), torch.cat([0 * bias, bias])
    if (own := model.network.head[0].get_parameter("weight")).shape != weight.shape:
        raise InputError(
            f"the head reads {weight.shape[1]:,} features, and '{config.backbone.name}' gives "
            f"{own.shape[1]:,}; check --backbone"
        )
    model.network.head[0].load_state_dict({"weight": weight, "bias": bias})
    if leading := model.leading_whitening():
        leading.running_covariance -= leading.eps  # so that it passes the features on exactly
    return model
