"""Plan the run that follows a deployed one: its source and labels, with a server's store as the target."""

import os
from dataclasses import replace
from typing import Any

import torch

from adapt.callback import note
from adapt.config import Settings, name_domains, settings_that_are
from adapt.config.groups import Architecture, Embedding
from adapt.config.recipes import usual_settings
from adapt.errors import InputError
from adapt.hardware import choose_device, fastest_precision, launch
from adapt.images.datasets.answers import has_answers
from adapt.nn.classifier import Classifier
from adapt.nn.networks import AdaptedTransformer
from adapt.pipeline.field import Field, gather, with_kept_sources
from adapt.pipeline.folders import Folders, sample_size, sampled, scan_folders
from adapt.pipeline.plan import Job, Plan, announce
from adapt.pipeline.plan_retargeting import check_job, plan_retargeting
from adapt.pipeline.plan_student import plan_student
from adapt.runs.files import read_json, reading
from adapt.runs.run import Run, load_run
from adapt.training.state import budget

ASKED = {"out", "eval", "label_column"}


def plan_update(job: Job, overwrite: bool) -> Plan:
    assert job.retargets and job.store
    given, earlier = job.settings, load_run(job.retargets)
    check_job(job, overwrite)
    name, recorded = earlier.target_name(job.target), earlier.record.settings
    field = gather(earlier, name, job.store, recorded.get("seed", 0))
    sheets = [str(job.retargets)] if has_answers(job.retargets) else []
    before = [] if earlier.folder.images.exists() else _still_there(earlier, "labels")
    labels = {os.path.realpath(each): each for each in [*before, *field.labels, *sheets, *given.labels]}
    source = given.source if job.has_source else [] if field.sources else _still_there(earlier, "source")
    inputs = {"target": [f"{name}={field.folder}"], "labels": list(labels.values())}
    if earlier.model.is_black_box:
        plan = plan_student(job._replace(settings=given.model_copy(update=inputs)), overwrite)
        return replace(plan, job=job, folders=_of_the_field(plan.folders, field))
    if not source and not field.sources:
        return _without_a_source(job, given.model_copy(update=inputs), field, overwrite)

    inputs["source"], device = source or recorded.get("source") or given.source, choose_device(given.device)
    settings = _settings(earlier, job, field, device, inputs)
    added = recorded.get("new_classes")
    lasting = [each for each in earlier.classes if each not in added] if added else earlier.classes
    folders = _of_the_field(scan_folders(settings, lasting, has_source=bool(source)), field)
    folders = folders if source else with_kept_sources(folders, field.sources, settings.labels)
    kind = AdaptedTransformer if settings.recipe == "adapters" else type(earlier.model)
    folders = sampled(folders, sample_size(settings, kind, len(folders.classes)), settings)
    resolved = {
        "new_classes": folders.new_classes,
        "target_classes": folders.present(settings.target_classes),
    }
    steps = budget(settings, kind, device, folders.sizes)
    settings = settings.model_copy(update=resolved | {"steps": steps})
    torch.manual_seed(settings.seed)
    model, fabric = _successor(earlier, kind, name, folders), launch(device, settings.precision)
    plan = Plan(
        job, settings, steps, folders, model, fabric, None, overwrite, None, earlier, earlier.record.labelled
    )
    announce(plan)
    return plan


def _still_there(run: Run, setting: str) -> list[str]:
    """The user's own files, for a run that has kept no images."""
    recorded, noted = run.record.settings, run.folder.next_round
    start = read_json(noted).get("directory", "") if noted.exists() else ""
    if setting == "labels":
        return [
            path for each in recorded.get("labels", []) if os.path.exists(path := os.path.join(start, each))
        ]
    if run.source_sample().is_of_head or not recorded.get("source"):
        return []
    found = {name: os.path.join(start, path) for name, path in name_domains(recorded["source"]).items()}
    return [f"{name}={path}" for name, path in found.items()] * all(map(os.path.exists, found.values()))


def _without_a_source(job: Job, given: Settings, field: Field, overwrite: bool) -> Plan:
    if given.new_classes:
        raise InputError(
            f"'{job.retargets}' has kept no source images, and a new class must be learnt beside them; give "
            "them once with --source"
        )
    note("The run has kept no source images, so it learns from the field alone. --source does better.")
    plan = plan_retargeting(job._replace(settings=given), overwrite)
    return replace(plan, job=job, folders=_of_the_field(plan.folders, field))


def _settings(earlier: Run, job: Job, field: Field, device: torch.device, inputs: dict[str, Any]) -> Settings:
    """The run's own. One that was retargeted or taught, or could not learn from labels, gets the usual."""
    with reading(earlier.folder.record):
        recorded = earlier.record.settings
        names = Settings.model_fields.keys() - set(settings_that_are("free")) | {"precision"}
        if "retargeted_from" in recorded or recorded.get("teacher") or not recorded.get("refresh_steps"):
            names = {*Architecture.model_fields, *Embedding.model_fields, "seed", "mirror", "new_classes"}
            names -= {"teacher", "method"}
        elif recorded["device"] != device.type:  # a GPU's steps could take a CPU all day
            names -= {"steps", "precision"}
        names |= {"weights", "kept_images", "cache_megabytes"}
        kept = usual_settings(recorded["recipe"], "dwt-mec", None)
        kept |= {name: value for name, value in recorded.items() if name in names and value is not None}
        stated, has_adapters = kept.get("target_classes"), recorded["recipe"] == "adapters"
        changes = {
            "new_classes": [*kept.get("new_classes", []), *job.settings.new_classes],
            "target_classes": sorted({*stated, *field.corrected}) if stated else [],
            "read_class_names": kept.get("read_class_names", False) and not has_adapters,  # they fit no more
            "steps": job.steps or kept.get("steps"),
            "minutes": None if job.steps else kept.get("minutes"),
            "groups": None,
            "anchor": False,
            "device": device.type,
            "precision": kept.get("precision") or fastest_precision(device),
        }
    return Settings(**kept | changes | inputs | job.settings.model_dump(include=ASKED))


def _of_the_field(folders: Folders, field: Field) -> Folders:
    """The folder also holds images that the store has evicted since."""
    return replace(folders, paths=folders.paths | {str(field.folder): field.paths})


def _successor(earlier: Run, kind: type[Classifier], target: str, folders: Folders) -> Classifier:
    config = earlier.record.config
    rules = config.deep_rules and [
        *(config.deep_rules[min(number, len(config.sources) - 1)] for number in range(len(folders.sources))),
        config.deep_rules[config.target_domain(target)],
    ]
    changes = {"classes": folders.classes, "sources": list(folders.sources), "targets": [target]}
    return kind.succeeding(
        earlier.model,
        config.model_copy(update=changes | {"deep_rules": rules, "shares": folders.shares or config.shares}),
    )
