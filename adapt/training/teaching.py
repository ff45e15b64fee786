"""A finished run as the teacher of a trained network: its predictions on the target are the prior."""

import csv
import hashlib
import io
import os
from collections.abc import Sequence

import numpy as np
import torch

from adapt.config import Settings
from adapt.data.collection import collect
from adapt.data.decoded import file_digest
from adapt.data.domains import UNLABELLED, Domain
from adapt.data.features import attach_features
from adapt.data.rows import RowCache
from adapt.data.seen import DIGITS_KEPT, without_labelled
from adapt.data.sharing import from_all_ranks
from adapt.datasets import spreadsheet_text
from adapt.datasets.labels import NO_CLASS
from adapt.errors import InputError, listed
from adapt.nn.classifier import Outputs
from adapt.nn.passes import outputs_of
from adapt.runs.folder import Record, RunFolder
from adapt.runs.run import Run, load_run
from adapt.training.curriculum import to_withhold
from adapt.training.inputs import RunImages
from adapt.training.plan import Plan


def with_teachers_labels(given: Settings) -> Settings:
    """Where the teacher's files of labels have moved, the user's own take their place."""
    if given.teacher is None:
        return given
    carried = RunFolder(given.teacher).read_record().settings.get("labels", [])
    if not given.labels and (lost := [path for path in carried if not os.path.exists(path)]):
        raise InputError(
            f"the teacher '{given.teacher}' learnt from the labels in {listed(lost)}, which cannot be found "
            "from here; give them with --labels"
        )
    labels = {os.path.realpath(path): path for path in [*filter(os.path.exists, carried), *given.labels]}
    return given.model_copy(update={"labels": list(labels.values())}) if labels else given


def open_teacher(plan: Plan) -> Run | None:
    path, folders = plan.settings.teacher, plan.folders
    if path is None:
        return None
    if path.resolve() == plan.settings.out.resolve():
        raise InputError("--out is the teacher itself, which would be lost; give another folder")
    teacher = load_run(path)
    if others := sorted(set(teacher.classes) ^ set(folders.classes)):
        raise InputError(
            f"the teacher '{path}' and the source differ in the classes {listed(others)}; give the source "
            "that the teacher learnt from, or train a teacher on this one"
        )
    known = teacher.record.blueprint.targets
    if len(known) > 1 and (unknown := [name for name in folders.targets if name not in known]):
        raise InputError(
            f"the teacher '{path}' has several targets, and none is called {listed(unknown)}; give each "
            f"--target as NAME=DIR, with a name from {listed(known)}"
        )
    return teacher


def note_teacher(teacher: Run | None, record: Record, images: RunImages, cache: RowCache) -> None:
    """A label that the teacher had cannot score its student. Only the first process has `teacher`."""
    if teacher:
        with open(teacher.folder.model, "rb") as file:
            record.teacher = hashlib.file_digest(file, "sha256").hexdigest()
    known = set(from_all_ranks(teacher.record.labelled if teacher else [])[0])
    record.labelled = sorted({*record.labelled, *known})
    for domain in images.targets:
        answered = np.flatnonzero(domain.given != UNLABELLED).tolist()
        domain.known_to_teacher = [
            row for row in answered if file_digest(domain.images.paths[row])[:DIGITS_KEPT] in known
        ]
    if images.evaluation:
        images.evaluation = without_labelled(images.evaluation, known, cache, images.warnings)


def require_same_teacher(folder: RunFolder, now: Record) -> None:
    before = folder.read_record()
    if before.teacher != now.teacher and not folder.summary.exists():
        began = f"with the teacher '{before.settings['teacher']}'" if before.teacher else "with no teacher"
        raise InputError(
            f"cannot resume: the run began {began}, and that has changed. Give the same --teacher as then, "
            "or start anew with --overwrite"
        )


def attach_teacher(
    teacher: Run, plan: Plan, images: RunImages, cache: RowCache, device: torch.device
) -> None:
    order = [teacher.classes.index(name) for name in plan.folders.classes]
    for domain in images.targets:
        logits = view_of(teacher, domain.name, domain.images.paths, cache, device).logits
        domain.taught = logits[:, order].softmax(1)


def sheet_for_teacher(targets: Sequence[Domain], classes: list[str]) -> bytes:
    """A table of the given labels, but for those that will measure a student."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(["path", "label"])
    for domain in targets:
        for row in np.setdiff1d(np.flatnonzero(domain.given != UNLABELLED), to_withhold(domain)):
            label = classes[domain.given[row]] if domain.given[row] >= 0 else NO_CLASS
            table.writerow(map(spreadsheet_text, (os.path.abspath(domain.images.paths[row]), label)))
    return text.getvalue().encode()


def view_of(run: Run, target: str, paths: list[str], cache: RowCache, device: torch.device) -> Outputs:
    """A run's features and calibrated logits for each of a target's images, at the run's own size."""
    blueprint = run.record.blueprint
    name = run.target_name(target if len(blueprint.targets) > 1 else None)
    number, readout = blueprint.target_domain(name), run.readouts[name]
    images = collect(target, paths, blueprint.spec_of(number), cache)
    if images.skipped:
        path, reason = next(iter(images.skipped.items()))
        raise InputError(f"the run '{run.folder.path}' cannot read '{path}' ({reason}); remove that image")
    attach_features(run.model, [images], cache, device)
    network = run.model.network.to(device)
    features, logits = outputs_of(network, blueprint.only(number), images.inputs, np.arange(len(images)))
    run.model.cpu()
    return Outputs(features, (logits + readout.prior_bias) / readout.temperature)
