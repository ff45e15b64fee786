"""Write a foreign model as a finished run, which gives that model's own answers."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import torch

from adapt.config import Settings
from adapt.config.recipes import QUICK_SECOND, TINY_IMAGE_SIDE, usual_settings
from adapt.data.domains import SourceSample
from adapt.errors import InputError, listed
from adapt.evaluation.verdict import NO_GUIDE
from adapt.images import PER_FILE, sides
from adapt.nn.classifier import Classifier, ModelConfig
from adapt.nn.convert import batch_norms
from adapt.nn.importing.foreign import ForeignModel
from adapt.nn.networks import build
from adapt.runs.files import write_json
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Calibration, Run
from adapt.runs.summary import Summary, TargetSummary

TARGET = "imported"
NOT_ADAPTED = TargetSummary(
    verdict="uncertain",
    reasons=["The model was imported, and has been neither adapted nor measured."],
    next_steps=["Score it with `dwt-mec evaluate`, or adapt it with `dwt-mec retarget`."],
    estimated_accuracy=0.0,
    estimated_accuracy_range=NO_GUIDE,
)


def write_run(foreign: ForeignModel, name: str, classes: Sequence[str], folder: RunFolder) -> Run:
    """`name` is the backbone's, as the user gave it."""
    model = _classifier(foreign, _checked(classes, len(foreign.weight)))
    centres = model.network.head[0].get_parameter("weight").detach()
    untouched = Calibration(torch.ones(()), centres[:0], torch.zeros(0), torch.ones(()))
    is_tiny = max(sides(foreign.backbone.image_size)) <= TINY_IMAGE_SIDE
    settings = Settings(source="source", target=TARGET, out=folder.path, backbone=name, recipe=model.recipe)
    settings = settings.over(
        usual_settings(model.recipe, settings.method, None)
        | {"group_size": 1, "image_size": foreign.backbone.image_size}
        | ({} if is_tiny else QUICK_SECOND)
    )
    record = Record(blueprint=model.config, settings=settings.model_dump(mode="json"))
    summary = Summary.of(
        {TARGET: NOT_ADAPTED}, classes=model.config.classes, steps=0, chosen_step=0, training_seconds=0
    )
    folder.replacement.discard()
    run = Run(folder.workspace(resume=None), record, model, {TARGET: untouched})
    run.folder.path.mkdir(exist_ok=True)
    run.folder.write_record(record)
    run.save(SourceSample.of_head(centres), {})
    write_json(run.folder.summary, summary.as_json())
    folder.take_over()
    return replace(run, folder=folder)


def _checked(names: Sequence[str], outputs: int) -> list[str]:
    classes = [unicodedata.normalize("NFC", name.strip()) for name in names]
    if len(classes) != max(2, outputs):
        raise InputError(
            f"the model has {max(2, outputs):,} classes, and {len(classes):,} are named; give --classes "
            "with a name for each, in the order of the model's outputs. For torchvision's ImageFolder, that "
            "is the sorted order of the folders"
        )
    folded = [name.casefold() for name in classes]
    if repeated := [name for name in classes if not name or folded.count(name.casefold()) > 1]:
        raise InputError(f"the classes {listed(repeated)} are empty or alike; give each a name of its own")
    return classes


@torch.no_grad()
def _classifier(foreign: ForeignModel, classes: list[str]) -> Classifier:
    """Without source images no correlations are known, so each BatchNorm stays one, for each domain."""
    config = ModelConfig(
        backbone=foreign.backbone,
        classes=classes,
        sources=["source"],
        targets=[TARGET],
        frozen=not batch_norms(foreign.module),
        group_size=1,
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
    if not (weight.isfinite().all() and bias.isfinite().all()):
        raise InputError("the head's weights are not finite; give an earlier checkpoint")
    model.network.head[0].load_state_dict({"weight": weight, "bias": bias})
    if leading := model.leading_whitening():
        leading.running_covariance -= leading.eps  # so that it passes the features on exactly
    return model
