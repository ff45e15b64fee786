"""From a finished run and a new target folder to a new run."""

import time
from pathlib import Path
from typing import Any

import torch

from adapt.assessment.asking import NextRound, tell_next_round
from adapt.assessment.conclusion import History, conclude, tell
from adapt.assessment.evidence import IMAGES_PLOTTED, Assumptions, gather, unadapted_features
from adapt.assessment.measurement import Measurement, attach_measurements
from adapt.config import Settings, name_domains, with_current_names
from adapt.console import Warnings, track
from adapt.data.collection import collect
from adapt.data.decoded import domain_rule
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.given import Labelling
from adapt.data.rows import RowCache
from adapt.data.seen import labelled_digests, without_labelled
from adapt.datasets import scan_evaluation, scan_images
from adapt.errors import InputError
from adapt.nn.classifier import Classifier, Network
from adapt.nn.whitening import whitening_layers
from adapt.recipes import RECIPES, TAUGHT
from adapt.runs.files import explaining_faults, read_json, reading, write_lines
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run, SourceSample, load_run
from adapt.training.curriculum import MOST_PSEUDO_LABELLED, Curriculum
from adapt.training.hardware import choose_device, fastest_precision, launch, tuned_for_speed
from adapt.training.loop import require_finite
from adapt.training.measuring import cross_fit, score_withheld
from adapt.training.next_command import next_retargeting
from adapt.training.outsider import consult_outsider
from adapt.training.stated_classes import classes_named
from adapt.training.step import Learner

SOURCE_FREE_RATE = 0.2  # of the run's learning rates, since no labels hold the network in place


def retarget_run(run_folder: Path, given: Settings, steps: int, overwrite: bool) -> dict[str, Any]:
    old, folder, device = (
        load_run(run_folder),
        RunFolder(given.out, given.labels),
        choose_device(given.device),
    )
    if folder.path.resolve() == run_folder.resolve():
        raise InputError("--out is the run itself, which would be lost; give another folder")
    if len(given.target) > 1:
        raise InputError("retarget takes one target; run it once for each")
    ((name, path),) = name_domains(given.target).items()
    with explaining_faults("The first run is untouched"), tuned_for_speed():
        folder.check_free(resume=None, overwrite=overwrite)
        warnings = Warnings()
        paths = scan_images(path, warnings)
        model, source, settings = (
            _with_one_target(old.model, name, paths),
            old.source_sample(),
            _settings(old, given, device),
        )
        blueprint, cache, fabric = model.blueprint, RowCache(), launch(device, settings.precision)
        own_images = collect(path, paths, blueprint.spec, cache)
        labelling = Labelling([own_images], blueprint.classes, blueprint.spec, cache, warnings)
        (target,) = labelling.targets(settings.labels, settings.target_classes)
        domain = Domain.split(name, blueprint.target_domain(), target.images, 0, settings.seed)
        domain, evaluation = target.into(domain, settings.seed), None
        labelled = sorted({*old.record.labelled, *labelled_digests([domain])})
        if given.eval:
            found = scan_evaluation(given.eval, blueprint.classes, warnings)
            read = collect(given.eval, found.paths, blueprint.spec, cache, found.labels)
            evaluation = without_labelled(read, labelled, cache, warnings)
        collections = [domain.images, evaluation] if evaluation else [domain.images]
        attach_features(model, collections, cache, fabric.device)

        began, network = time.monotonic(), model.to(fabric.device).network
        with fabric.autocast():
            before = source.features[:IMAGES_PLOTTED], unadapted_features(network, blueprint, domain)
        curriculum = Curriculum(blueprint, settings, [], [domain], fabric)
        if curriculum.has_labels:  # statistics alone learn little from them
            steps = steps or blueprint.kind.budget_steps[device.type][0]
        metrics, measurements = _fit(model, curriculum, source, steps)
        facts = {"steps": steps, "chosen_step": steps, "training_seconds": time.monotonic() - began}
        with fabric.autocast():
            assumptions = Assumptions(
                curriculum.prior_biases()[0], curriculum.explanations[0], curriculum.stated
            )
            evidence = gather(network, blueprint, source, domain, assumptions)
        consult_outsider(settings, blueprint, [evidence], [], fabric.device)
        if set(old.record.labelled).isdisjoint(labelled_digests([domain])):  # or the model knew the answers
            attach_measurements([evidence], measurements)

        own = {"steps": steps, "retargeted_from": str(run_folder)}
        record = Record(
            blueprint=blueprint, settings=settings.model_dump(mode="json") | own, labelled=labelled
        )
        skipped = {path: reason for each in collections for path, reason in each.skipped.items()}
        examples = read_json(old.folder.examples) if old.folder.examples.exists() else {}
        next_round = NextRound(next_retargeting(run_folder, given, steps), examples)
        with folder.locked():
            folder.check_free(resume=None, overwrite=overwrite)
            folder.clear()
            folder.write_record(record)
            write_lines(folder.metrics, metrics)
            history = History(facts | {"warnings": list(warnings)}, metrics, [before], skipped, next_round)
            summary = conclude(Run(folder, record, model, {}), [evidence], history, evaluation)
    tell(summary, folder)
    tell_next_round(folder, next_round)
    return summary


def _fit(
    model: Classifier, curriculum: Curriculum, source: SourceSample, steps: int
) -> tuple[list[dict[str, Any]], list[Measurement | None]]:
    """Statistics, pseudo-labels, any training, and statistics with the class prior that was found."""
    network, count, reference = (
        model.network,
        model.blueprint.kind.sample_size,
        (source.features, source.labels),
    )
    curriculum.fit_statistics(network, count // 4)
    curriculum.refresh(network, 0, reference, most=MOST_PSEUDO_LABELLED if steps else count)
    losses, measurements = [], cross_fit(model, curriculum, steps) if model.blueprint.frozen else []
    if steps and curriculum.adapts(0):
        network.head.requires_grad_(model.blueprint.frozen)  # the source's classifier stays, as in SHOT
        learner, batches = (
            Learner(model, curriculum.settings, steps, curriculum.fabric),
            curriculum.batches(0),
        )
        torch.manual_seed(curriculum.settings.seed)
        for index in track(range(steps), "Training", steps):
            number, position = divmod(index, curriculum.interval)
            if position == 0 and index > 0:
                curriculum.refresh(network, number, reference)
                batches = curriculum.batches(number)
            losses.append(learner.step(batches.get(position, 0, curriculum.fabric.device), index)[1])
        require_finite(list(network.parameters()), steps)
    curriculum.fit_statistics(network, count)
    if curriculum.stated:
        _keep_absent_classes(network, 1 - len(curriculum.stated) / len(model.blueprint.classes))
    metrics = [{"step": step, "target_loss": loss.item()} for step, loss in enumerate(losses, 1)]
    return metrics, measurements or score_withheld(network, curriculum)


def _keep_absent_classes(network: Network, share: float) -> None:
    """With no source images to stand in for them, the source's statistics do (Schneider et al., 2020)."""
    for layer in whitening_layers(network):
        for statistics in (layer.running_mean, layer.running_covariance):
            statistics[-1].lerp_(statistics[0], share)


def _with_one_target(model: Classifier, name: str, paths: list[str]) -> Classifier:
    """Drop the statistics of all targets but the first, which the new target will replace."""
    rules = model.blueprint.deep_rules
    rules = rules and [*rules[: len(model.blueprint.sources)], domain_rule(paths)]
    model.blueprint = model.blueprint.model_copy(update={"targets": [name], "deep_rules": rules})
    for layer in whitening_layers(model):
        layer.running_mean = layer.running_mean[: model.blueprint.domains]
        layer.running_covariance = layer.running_covariance[: model.blueprint.domains]
        layer.shares = tuple(model.blueprint.only(-1))
    return model


def _settings(old: Run, given: Settings, device: torch.device) -> Settings:
    """The run's own settings, changed to DWT-MEC on the new target."""
    with reading(old.folder.record):
        kept = with_current_names(old.record.settings)
        kept = {name: value for name, value in kept.items() if name in Settings.model_fields}
        if kept.pop("teacher", None):  # without it, the recipe's own guards are needed again
            recipe = RECIPES[kept["recipe"]]
            kept |= {
                name: recipe.get(name, Settings.model_fields[name].default)
                for taught in TAUGHT.values()
                for name in taught
            }
        slower = 1 if "retargeted_from" in old.record.settings else SOURCE_FREE_RATE
        kept |= {name: kept[name] * slower for name in ("learning_rate", "head_learning_rate")}
        kept |= {
            "method": "dwt-mec",
            "steps": None,
            "ramp": 0.0,
            "refresh_steps": kept["refresh_steps"] or 100,
        }
        kept |= {
            "weigh_explanations": kept["freeze"],
            "target_classes": classes_named(given.target_classes, old.classes),
        }
        kept |= {"device": device.type, "precision": "fp32" if kept["freeze"] else fastest_precision(device)}
    return Settings(**kept | given.model_dump(include={"target", "out", "eval", "labels"}))
