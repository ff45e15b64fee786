"""Plan a run that starts from a finished one, with a new target and as a rule no source images."""

import math
from typing import Any

import numpy as np
import torch

from adapt.callback import say
from adapt.config import TO_SEVERAL_LABELS, Settings
from adapt.config.groups import Architecture, Embedding
from adapt.config.recipes import RECIPES, SOURCE_FREE, TAUGHT, usual_settings
from adapt.data.collection import domain_rule, on_demand
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.hardware import choose_device, fastest_precision, launch
from adapt.images.datasets.label_sets import classes_in
from adapt.nn.classifier import Classifier
from adapt.nn.networks import AdaptedTransformer
from adapt.nn.whitening import whitening_layers
from adapt.pipeline.field import kept_sources, with_kept_sources
from adapt.pipeline.folders import Folders, classes_named, sample_size, sampled, scan_folders
from adapt.pipeline.plan import Job, Plan
from adapt.pipeline.plan_training import batches_on
from adapt.runs.files import reading
from adapt.runs.folder import RunFolder
from adapt.runs.run import Run, load_run
from adapt.training.state import budget

SOURCE_FREE_RATE = 0.2  # of the run's learning rates, since no labels hold the network in place
REFRESH_STEPS = 100
IMAGES_TRIED = 128
OF_THE_TARGET = {"target", "out", "eval", "labels", "label_column", "groups"}


def plan_retargeting(job: Job, overwrite: bool) -> Plan:
    given, run, steps, has_source, *_ = job
    assert run
    earlier, device = load_run(run), choose_device(given.device)
    is_imported = earlier.source_sample().is_of_head
    if has_source and not is_imported:
        raise InputError(
            f"--source is for an imported model, and '{run}' has had its source; leave it out, or train anew"
        )
    check_job(job, overwrite)
    folders = scan_with_its_classes(job, earlier)
    if earlier.record.settings.get("recipe") == "adapters" and not given.freeze:
        return _with_adapters_again(job, earlier, folders, device, overwrite)
    settings = _settings(earlier, given, device)
    if is_imported:
        settings = _for_imported(settings, earlier, given.source if has_source else [])
    size = sample_size(settings, type(earlier.model), len(folders.classes))
    folders = sampled(folders, size, settings)
    ((name, path),) = folders.targets.items()
    model = _with_one_target(earlier.model.fork(), name, folders.paths[path])
    if is_imported:
        model.config = model.config.model_copy(update={"shares": folders.shares})
        # Answers that are all the same are not worth keeping, and the target's statistics may mend them.
        anchor = model.caches_features or not _has_collapsed(model, folders.paths[path], device)
        settings = settings.model_copy(update={"anchor": anchor})
    if given.labels or is_imported:  # statistics alone learn little
        steps = steps or model.usual_steps(device)[0]
    for whole in folders.listed.values():
        say(f"Sample    {size:,} of {whole:,} images")
    fabric, labelled = launch(device, settings.precision), earlier.record.labelled
    return Plan(job, settings, steps, folders, model, fabric, None, overwrite, None, earlier, labelled)


def _with_adapters_again(
    job: Job, earlier: Run, folders: Folders, device: torch.device, overwrite: bool
) -> Plan:
    """Beside the source images that the run has kept. Without those, its head holds the classes in place."""
    kept, given, recorded = kept_sources(earlier), job.settings, earlier.record.settings
    if {name for image, _ in kept for name in classes_in(earlier.classes, image.label)} == set(
        earlier.classes
    ):
        folders = with_kept_sources(folders, kept, given.labels)
    usual = usual_settings("adapters", "dwt-mec", None) | batches_on(device, "adapters")
    names = {*Architecture.model_fields, *Embedding.model_fields, "seed", "most_images", "kept_images"}
    with reading(earlier.folder.record):
        chosen = {*names, "mirror", "recolour", "rotate"} - {"method", *recorded["probed_augmentations"]}
        own = {name: value for name, value in recorded.items() if name in chosen and value is not None}
    changes: dict[str, Any] = {
        "source": given.source,
        "probed_augmentations": [
            each for each in RECIPES["adapters"]["probed_augmentations"] if each not in own
        ],
        "learning_rate": usual["learning_rate"] * (1 if folders.sources else SOURCE_FREE_RATE),
        "read_class_names": False,  # they fit the backbone as it was
        "target_classes": classes_named(given.target_classes, earlier.classes),
        "device": device.type,
        "precision": fastest_precision(device),
    }
    settings = Settings(**usual | own | changes | given.model_dump(include=OF_THE_TARGET))
    folders = sampled(folders, sample_size(settings, AdaptedTransformer, len(folders.classes)), settings)
    ((name, path),) = folders.targets.items()
    before = _with_one_target(earlier.model.fork(), name, folders.paths[path])
    model = AdaptedTransformer.succeeding(before, before.config)
    model.network.load_state_dict(before.network.state_dict())
    steps = job.steps or budget(settings, AdaptedTransformer, device, folders.sizes)
    beside = "beside the kept" if folders.sources else "with no"
    say(f"Budget    {steps:,} steps of the adapters, {beside} source images")
    fabric, labelled = launch(device, settings.precision), earlier.record.labelled
    return Plan(job, settings, steps, folders, model, fabric, None, overwrite, None, earlier, labelled)


def check_job(job: Job, overwrite: bool) -> None:
    """What holds for every job that starts from a finished run."""
    assert job.retargets
    if job.settings.out.resolve() == job.retargets.resolve():
        raise InputError("--out is the run itself, which would be lost; give another folder")
    if len(job.settings.target) > 1:
        raise InputError("retarget takes one target; run it once for each")
    RunFolder(job.settings.out).check_free(resume=None, overwrite=overwrite)


def scan_with_its_classes(job: Job, earlier: Run) -> Folders:
    folders = scan_folders(job.settings, earlier.classes, has_source=job.has_source)
    if folders.multi_label and job.settings.target_classes:
        raise InputError(f"--target-classes does not apply {TO_SEVERAL_LABELS}; leave it out")
    if folders.new_classes:
        raise InputError(
            f"--labels adds the class '{folders.new_classes[0]}', and retargeting keeps a model's classes; "
            "answer None of these for its images, or train anew"
        )
    return folders


def _with_one_target(model: Classifier, name: str, paths: list[str]) -> Classifier:
    """Drop the statistics of all targets but the first, which the new target will replace."""
    rules = model.config.deep_rules
    rules = rules and [*rules[: len(model.config.sources)], domain_rule(paths)]
    model.config = model.config.model_copy(update={"targets": [name], "deep_rules": rules})
    for layer in whitening_layers(model):
        layer.running_mean = layer.running_mean[: model.config.domains]
        layer.running_covariance = layer.running_covariance[: model.config.domains]
        layer.shares = tuple(model.config.only(-1))
    return model


def _has_collapsed(model: Classifier, paths: list[str], device: torch.device) -> bool:
    tried, target = paths[:: math.ceil(len(paths) / IMAGES_TRIED)], model.config.target_domain()
    pixels, _ = on_demand(tried, model.config.spec_of(target), RowCache())
    if not len(pixels):  # loading will say why
        return False
    outputs = model.fork().to(device).outputs(pixels.batches(np.arange(len(pixels))), target)
    return len(outputs.likeliest.unique()) == 1


def _settings(earlier: Run, given: Settings, device: torch.device) -> Settings:
    """The run's own settings, changed to DWT-MEC on the new target."""
    with reading(earlier.folder.record):
        kept = {
            name: value for name, value in earlier.record.settings.items() if name in Settings.model_fields
        }
        if earlier.model.caches_features:  # any adapters have been merged, and the head is left
            kept = Settings(**kept | {"steps": None}).for_the_head().model_dump()
        if kept.pop("teacher", None):  # without it, the recipe's own guards are needed again
            usual, names = RECIPES[kept["recipe"]], {name for each in TAUGHT.values() for name in each}
            kept |= {name: usual.get(name, Settings.model_fields[name].default) for name in names}
        slower = 1 if "retargeted_from" in earlier.record.settings else SOURCE_FREE_RATE
        kept |= {name: kept[name] * slower for name in ("learning_rate", "head_learning_rate")}
        kept |= {
            "method": "dwt-mec",
            "steps": None,
            "minutes": None,
            "new_classes": [],  # the model has them by now
            "ramp": 0.0,
            "choose_model": False,
            "refresh_steps": kept["refresh_steps"] or REFRESH_STEPS,
            "weigh_explanations": earlier.model.caches_features,
            "target_classes": classes_named(given.target_classes, earlier.classes),
            "device": device.type,
            "precision": "fp32" if earlier.model.caches_features else fastest_precision(device),
        }
    return Settings(**kept | given.model_dump(include=OF_THE_TARGET))


def _for_imported(settings: Settings, earlier: Run, source: list[str]) -> Settings:
    """Its kind's own recipe where it has a source again."""
    usual = RECIPES[earlier.model.recipe]
    names = [*SOURCE_FREE[earlier.model.recipe], "learning_rate", "head_learning_rate", "ramp"]
    with_source = {name: usual.get(name, Settings.model_fields[name].default) for name in names}
    changes = with_source | {"source": source} if source else SOURCE_FREE[earlier.model.recipe]
    return settings.model_copy(update=changes)
