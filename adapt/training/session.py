"""A whole training run, from settings to a finished run folder."""

from contextlib import nullcontext
from typing import Any, NamedTuple

from lightning_fabric import Fabric

from adapt.assessment.conclusion import conclude, tell
from adapt.assessment.scores import choose_step
from adapt.config import Settings
from adapt.console import say
from adapt.data.collection import Collection, collect
from adapt.data.domains import Domain
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.errors import InputError
from adapt.nn.classifier import Classifier
from adapt.runs.files import explaining_faults, read_json, read_tensors
from adapt.runs.folder import Record, RunFolder
from adapt.training.hardware import is_first_process, launch, tuned_for_speed
from adapt.training.loop import Loop, write_metrics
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
            if fabric.broadcast(writes and folder.summary.exists()):
                say(f"The run in {folder.path} has already finished.")
            else:
                collections = [domain.images for domain in sources + targets] + ([evaluation] if evaluation else [])
                attach_features(plan.model, collections, cache, fabric.device)
                rounds = Rounds(plan.model.blueprint, plan.settings, sources, targets, fabric)
                _train(plan, rounds, evaluation, folder, record)
            return Finished(plan.model, fabric.broadcast(read_json(folder.summary) if writes else {}))


def _train(plan: Plan, rounds: Rounds, evaluation: Collection | None, folder: RunFolder, record: Record) -> None:
    fabric, network = rounds.fabric, plan.model.to(rounds.fabric.device).network
    progress = Loop(Learner(plan.model, plan.settings, plan.steps, fabric), rounds, folder).run()

    # Without held-out images there is no fair way to choose, so the last model stands.
    step = fabric.broadcast(choose_step(progress.metrics) if plan.settings.held_out else plan.steps)
    network.load_state_dict(fabric.broadcast(fabric.is_global_zero and read_tensors(folder.candidate(step))[0]))
    rounds.fit_statistics(network, sample_size(rounds.blueprint))
    if fabric.is_global_zero:
        write_metrics(folder, progress)
        facts = {"steps": plan.steps, "chosen_step": step}
        facts |= {"training_seconds": progress.seconds, "step_seconds": progress.step_seconds}
        summary = conclude(folder, record, plan.model, rounds, evaluation, progress.metrics, facts)
        if not plan.settings.keep_candidates:
            for path in folder.candidates():
                path.unlink()
        tell(summary, folder)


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
        changed = [name for name, digest in now.fingerprints.items() if before.fingerprints.get(name) != digest]
        differences = [f"the images of the {name} have changed" for name in changed]
    if differences:
        raise InputError(
            f"cannot resume: {'; '.join(differences)}. Give the run's own data and settings, which its run.json "
            "lists, or start anew with --overwrite"
        )
