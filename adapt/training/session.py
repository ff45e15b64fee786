"""A whole training run, from settings to a finished run folder."""

from contextlib import nullcontext
from typing import Any, NamedTuple

from lightning_fabric import Fabric

from adapt.assessment.asking import NextRound, tell_next_round
from adapt.assessment.conclusion import History, conclude, tell
from adapt.assessment.evidence import Assumptions, gather, sample_source, unadapted_features
from adapt.assessment.label_page.pictures import source_examples
from adapt.assessment.measurement import attach_measurements
from adapt.config import Settings
from adapt.console import say
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.data.seen import labelled_digests, labels_fingerprint
from adapt.nn.classifier import Classifier
from adapt.runs.files import explaining_faults, read_json, write_lines
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run
from adapt.training.curriculum import Curriculum
from adapt.training.failures import failing_together
from adapt.training.fitting import fit
from adapt.training.hardware import is_first_process, launch, tuned_for_speed
from adapt.training.inputs import RunImages, attach_mirrored_features, read_images
from adapt.training.machines import require_same_images, require_same_plans
from adapt.training.next_command import next_training
from adapt.training.plan import Plan, announce, make_plan
from adapt.training.resuming import require_same, with_its_recipe
from adapt.training.second_opinions import attach_second_features, name_embeddings
from adapt.training.unused_settings import refuse_unused


class Finished(NamedTuple):
    model: Classifier
    summary: dict[str, Any]


def run_session(given: Settings, resume: bool = False, overwrite: bool = False) -> Finished:
    folder, writes = RunFolder(given.out, given.labels), is_first_process()
    advice = "Any checkpoint is intact, and --resume continues from it"
    with failing_together(), explaining_faults(advice), tuned_for_speed():
        if writes:
            folder.check_free(resume, overwrite)
        if resume and folder.record.exists():
            begun = folder.read_record()
            plan = make_plan(with_its_recipe(given, begun), begun.blueprint)
        else:
            plan = make_plan(given)
            refuse_unused(given, plan.settings, plan.model.blueprint.kind)
        announce(plan)
        fabric = launch(plan.device, plan.settings.precision)
        require_same_plans(plan)
        with folder.locked() if writes else nullcontext():
            cache = RowCache(plan.settings.cache_megabytes)
            images = read_images(plan, cache)
            require_same_images(images)
            record = _record(plan, images, fabric)
            if writes:
                folder.check_free(resume, overwrite)  # another run may have come and gone meanwhile
                if resume and folder.record.exists():
                    require_same(folder.read_record(), record)
                else:
                    folder.clear()
                    folder.write_record(record)
            if fabric.broadcast(writes and folder.summary.exists()):
                say(f"The run in {folder.path} has already finished.")
            else:
                curriculum = Curriculum(
                    plan.model.blueprint, plan.settings, images.sources, images.targets, fabric
                )
                attach_features(plan.model, images.collections, cache, fabric.device, together=True)
                attach_mirrored_features(plan, images, cache, fabric.device)
                attach_second_features(plan, images.sources + images.targets, cache, fabric.device)
                curriculum.names = name_embeddings(plan, fabric.device) if writes else None
                _train(given, plan, curriculum, images, Run(folder, record, plan.model, {}))
            return Finished(plan.model, fabric.broadcast(read_json(folder.summary) if writes else {}))


def _train(given: Settings, plan: Plan, curriculum: Curriculum, images: RunImages, run: Run) -> None:
    fabric, blueprint, folder = curriculum.fabric, curriculum.blueprint, run.folder
    network = plan.model.to(fabric.device).network
    with fabric.autocast():
        source = unadapted_features(network, blueprint, curriculum.sources[0])
        before = [(source, unadapted_features(network, blueprint, domain)) for domain in curriculum.targets]
    fitted = fit(plan.model, curriculum, plan.steps, folder)
    progress = fitted.progress
    if not fabric.is_global_zero:
        return

    with fabric.autocast():
        sample = sample_source(network, blueprint, curriculum.sources)
        evidence = [
            gather(network, blueprint, sample, domain, Assumptions(bias, explanation, curriculum.stated))
            for domain, bias, explanation in zip(
                curriculum.targets, fitted.prior_biases, fitted.explanations, strict=True
            )
        ]
    attach_measurements(evidence, fitted.measurements)
    facts = {"steps": plan.steps, "chosen_step": fitted.chosen_step, "warnings": list(images.warnings)}
    timing = {"training_seconds": progress.seconds, "step_seconds": progress.step_seconds}
    write_lines(folder.metrics, progress.metrics)
    next_round = NextRound(
        next_training(given, plan.settings, folder), source_examples(images.sources, blueprint)
    )
    history = History(facts | timing, progress.metrics, before, images.skipped, next_round)
    summary = conclude(run, evidence, history, images.evaluation)
    if not plan.settings.keep_candidates:
        for path in folder.candidates():
            path.unlink()
    tell(summary, folder)
    tell_next_round(folder, next_round)


def _record(plan: Plan, images: RunImages, fabric: Fabric) -> Record:
    fingerprints = {f"source {domain.name}": domain.images.fingerprint for domain in images.sources}
    fingerprints |= {f"target {domain.name}": domain.images.fingerprint for domain in images.targets}
    if labels := labels_fingerprint(images.targets):
        fingerprints["labels"] = labels
    return Record(
        blueprint=plan.model.blueprint,
        settings=plan.settings.model_dump(mode="json"),
        processes=fabric.world_size,
        fingerprints=fingerprints,
        labelled=labelled_digests(images.targets),
    )
