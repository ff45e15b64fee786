"""A whole training run, from settings to a finished run folder."""

from contextlib import nullcontext
from typing import Any, NamedTuple

from lightning_fabric import Fabric

from adapt.assessment.conclusion import History, conclude, tell
from adapt.assessment.evidence import gather, sample_source, unadapted_features
from adapt.assessment.scores import choose_step
from adapt.config import Settings
from adapt.console import say
from adapt.data.collection import Collection, collect
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.nn.classifier import Classifier
from adapt.runs.files import explaining_faults, read_json, read_tensors, write_lines
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run
from adapt.training.hardware import is_first_process, launch, tuned_for_speed
from adapt.training.impressions import FirstImpressions
from adapt.training.loop import Loop
from adapt.training.passes import sample_size
from adapt.training.plan import Plan, announce, make_plan
from adapt.training.rounds import Rounds
from adapt.training.step import Learner

# These may change between the sittings of one run. Folders are compared by their content instead.
FREE_ON_RESUME = {"source", "target", "out", "eval", "weights", "device", "precision"}
FREE_ON_RESUME |= {"cache_megabytes", "checkpoint_seconds", "keep_candidates"}


class Finished(NamedTuple):
    model: Classifier
    summary: dict[str, Any]


def run_session(given: Settings, resume: bool = False, overwrite: bool = False) -> Finished:
    folder, writes = RunFolder(given.out), is_first_process()
    with explaining_faults("Any checkpoint is intact, and --resume continues from it"), tuned_for_speed():
        if writes:
            folder.check_free(resume, overwrite)
        if resume and folder.record.exists():
            given = _with_its_recipe(given, folder.read_record())
        plan = make_plan(given)
        announce(plan)
        fabric = launch(plan.device, plan.settings.precision)
        with folder.locked() if writes else nullcontext():
            cache = RowCache(plan.settings.cache_megabytes)
            sources, targets, evaluation = _read_images(plan, cache)
            record = _record(plan, sources, targets, fabric)
            if writes:
                folder.check_free(resume, overwrite)  # another run may have come and gone meanwhile
                if resume and folder.record.exists():
                    _require_same(folder.read_record(), record)
                else:
                    folder.clear()
                    folder.write_record(record)
            if resume:  # another machine may not see the folder, and so not know the run's recipe
                _require_same(fabric.broadcast(record), record)
            if fabric.broadcast(writes and folder.summary.exists()):
                say(f"The run in {folder.path} has already finished.")
            else:
                rounds = Rounds(plan.model.blueprint, plan.settings, sources, targets, fabric)
                attach_features(plan.model, _collections(rounds, evaluation), cache, fabric.device)
                _train(plan, rounds, evaluation, Run(folder, record, plan.model, {}))
            return Finished(plan.model, fabric.broadcast(read_json(folder.summary) if writes else {}))


def _train(plan: Plan, rounds: Rounds, evaluation: Collection | None, run: Run) -> None:
    fabric, blueprint, folder = rounds.fabric, rounds.blueprint, run.folder
    network = plan.model.to(fabric.device).network
    if plan.settings.first_impressions and blueprint.kind == "cnn":
        rounds.impressions = FirstImpressions(network)
    with fabric.autocast():
        source = unadapted_features(network, blueprint, rounds.sources[0])
        before = [(source, unadapted_features(network, blueprint, domain)) for domain in rounds.targets]
    progress = Loop(Learner(plan.model, plan.settings, plan.steps, fabric), rounds, folder).run()

    # Without held-out images there is no fair way to choose, so the last model stands.
    chooses = fabric.is_global_zero and plan.settings.held_out
    step = choose_step(progress.metrics) if chooses else plan.steps
    chosen = read_tensors(folder.candidate(step))[0] if fabric.is_global_zero else {}
    network.load_state_dict(fabric.broadcast(chosen))
    rounds.fit_statistics(network, sample_size(blueprint))
    if not fabric.is_global_zero:
        return

    with fabric.autocast():
        sample = sample_source(network, blueprint, rounds.sources)
        evidence = [gather(network, blueprint, sample, domain) for domain in rounds.targets]
    facts = {"steps": plan.steps, "chosen_step": step}
    timing = {"training_seconds": progress.seconds, "step_seconds": progress.step_seconds}
    skipped = {
        path: why for images in _collections(rounds, evaluation) for path, why in images.skipped.items()
    }
    write_lines(folder.metrics, progress.metrics)
    summary = conclude(run, evidence, History(facts | timing, progress.metrics, before, skipped), evaluation)
    if not plan.settings.keep_candidates:
        for path in folder.candidates():
            path.unlink()
    tell(summary, folder)


def _collections(rounds: Rounds, evaluation: Collection | None) -> list[Collection]:
    return [domain.images for domain in rounds.sources + rounds.targets] + (
        [evaluation] if evaluation else []
    )


def _read_images(plan: Plan, cache: RowCache) -> tuple[list[Domain], list[Domain], Collection | None]:
    folders, settings, spec = plan.folders, plan.settings, plan.model.blueprint.spec
    domains = []
    for number, (name, path) in enumerate([*folders.sources.items(), *folders.targets.items()]):
        images = collect(path, folders.paths[path], spec, cache, folders.labels.get(path, ()))
        if lost := set(folders.labels.get(path, ())) - set(images.labels.tolist()):
            raise InputError(
                f"the class '{folders.classes[min(lost)]}' in '{path}' has no readable image; add some, or "
                "remove its folder"
            )
        domains.append(Domain.split(name, number, images, settings.held_out, settings.seed))
    evaluation = None
    if plan.evaluation and settings.eval:
        evaluation = collect(settings.eval, plan.evaluation.paths, spec, cache, plan.evaluation.labels)
    return domains[: len(folders.sources)], domains[len(folders.sources) :], evaluation


def _record(plan: Plan, sources: list[Domain], targets: list[Domain], fabric: Fabric) -> Record:
    fingerprints = {f"source {domain.name}": domain.images.fingerprint for domain in sources}
    fingerprints |= {f"target {domain.name}": domain.images.fingerprint for domain in targets}
    return Record(
        blueprint=plan.model.blueprint,
        settings=plan.settings.model_dump(mode="json"),
        processes=fabric.world_size,
        fingerprints=fingerprints,
    )


def _with_its_recipe(given: Settings, record: Record) -> Settings:
    """A run ends with the recipe that it began with, even if a later release has changed that recipe."""
    return given.over(
        {
            name: record.settings.get(name, field.default)
            for name, field in Settings.model_fields.items()
            if field.description is None and name not in FREE_ON_RESUME
        }
    )


def _require_same(before: Record, now: Record) -> None:
    def facts(record: Record) -> dict[str, Any]:
        blueprint = record.blueprint.model_dump(include={"classes", "sources", "targets"})
        return record.settings | blueprint | {"the number of processes": record.processes}

    old, new = facts(before), facts(now)
    differences = [
        f"{name} was {old[name]!r} and is now {value!r}"
        for name, value in new.items()
        if name not in FREE_ON_RESUME and old.get(name, value) != value
    ]
    if not differences:
        changed = [
            name for name, digest in now.fingerprints.items() if before.fingerprints.get(name) != digest
        ]
        differences = [f"the images of the {name} have changed" for name in changed]
    if differences:
        raise InputError(
            f"cannot resume: {'; '.join(differences)}. Give the run's own data and settings, which its "
            "run.json lists, or start anew with --overwrite"
        )
