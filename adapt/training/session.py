"""A whole training run, from settings to a finished run folder."""

from contextlib import nullcontext
from typing import Any, NamedTuple

from lightning_fabric import Fabric

from adapt.assessment.asking import NextRound, tell_next_round
from adapt.assessment.conclusion import History, conclude, tell
from adapt.assessment.evidence import unadapted_features
from adapt.assessment.label_page.pictures import source_examples
from adapt.config import Settings
from adapt.console import say
from adapt.data.domains import Domain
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
from adapt.training.gathering import evidence_on
from adapt.training.hardware import is_first_process, launch, tuned_for_speed
from adapt.training.inputs import RunImages, attach_mirrored_features, read_images
from adapt.training.machines import require_same_images, require_same_plans
from adapt.training.next_command import next_training
from adapt.training.plan import Plan, announce, make_plan
from adapt.training.resuming import require_same, with_its_recipe
from adapt.training.second_opinions import attach_second_features, name_embeddings
from adapt.training.teaching import attach_teacher, note_teacher, open_teacher, require_same_teacher
from adapt.training.unused_settings import refuse_unused


class Finished(NamedTuple):
    model: Classifier
    summary: dict[str, Any]
    targets: list[Domain]
    next_round: NextRound | None


class Outcome(NamedTuple):
    """Of a choice among networks, which holds the folder's lock, for the run that has won it."""

    asked: Settings
    facts: dict[str, Any]  # for summary.json
    disputed: list[str]  # images whose labels would settle it


def run_session(
    given: Settings,
    resume: bool = False,
    overwrite: bool = False,
    *,
    outcome: Outcome | None = None,
    with_pages: bool = True,
) -> Finished:
    """A candidate of such a choice does without its report, sheets and labelling page."""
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
        teacher = open_teacher(plan) if writes else None
        announce(plan)
        fabric = launch(plan.device, plan.settings.precision)
        require_same_plans(plan)
        with folder.locked() if writes and not outcome else nullcontext():
            cache, next_round = RowCache(plan.settings.cache_megabytes), None
            images = read_images(plan, cache)
            require_same_images(images)
            record = _record(plan, images, fabric)
            if plan.settings.teacher:
                note_teacher(teacher, record, images, cache)
            if writes:
                folder.check_free(resume, overwrite)  # another run may have come and gone meanwhile
                if resume and folder.record.exists():
                    require_same_teacher(folder, record)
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
                if teacher:
                    attach_teacher(teacher, plan, images, cache, fabric.device)
                curriculum.names = name_embeddings(plan, fabric.device) if writes else None
                asked, facts, disputed = outcome or (given, {}, [])
                if writes and with_pages:
                    images.targets[0].ask_first = images.targets[0].images.rows_of(disputed)
                    examples = source_examples(images.sources, plan.model.blueprint)
                    next_round = NextRound(next_training(asked, plan.settings, folder), examples)
                _train(plan, curriculum, images, Run(folder, record, plan.model, {}), facts, next_round)
            summary: dict[str, Any] = fabric.broadcast(read_json(folder.summary) if writes else {})
            return Finished(plan.model, summary, images.targets, next_round)


def _train(
    plan: Plan,
    curriculum: Curriculum,
    images: RunImages,
    run: Run,
    facts: dict[str, Any],
    next_round: NextRound | None,
) -> None:
    fabric, blueprint, folder = curriculum.fabric, curriculum.blueprint, run.folder
    network = plan.model.to(fabric.device).network
    with fabric.autocast():
        source = unadapted_features(network, blueprint, curriculum.sources[0])
        before = [(source, unadapted_features(network, blueprint, domain)) for domain in curriculum.targets]
    fitted = fit(plan.model, curriculum, plan.steps, folder)
    progress = fitted.progress
    if not fabric.is_global_zero:
        return

    evidence = evidence_on(network, curriculum, fitted)
    facts = facts | {
        "steps": plan.steps,
        "chosen_step": fitted.chosen_step,
        "warnings": list(images.warnings),
    }
    timing = {"training_seconds": progress.seconds, "step_seconds": progress.step_seconds}
    write_lines(folder.metrics, progress.metrics)
    history = History(facts | timing, progress.metrics, before, images.skipped, next_round)
    summary = conclude(run, evidence, history, images.evaluation)
    if not plan.settings.keep_candidates:
        for path in folder.candidates():
            path.unlink()
    tell(summary, folder)
    if next_round:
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
