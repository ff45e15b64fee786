"""Train one network, or with --backbone auto several: each in a subfolder, and the best becomes the run."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from adapt import pipeline
from adapt.callback import duration, quietly, say
from adapt.config import Settings
from adapt.distributed import rank
from adapt.errors import InputError
from adapt.hardware import choose_device
from adapt.nn.networks import FrozenBackbone
from adapt.planning.default_backbone import DOWNLOAD_MEGABYTES, QUICK_WAY
from adapt.planning.folders import scan_folders
from adapt.planning.plan import announce_folders
from adapt.planning.sampling import sample_size, sampled
from adapt.planning.training import plan_training
from adapt.runs.folder import RunFolder
from adapt.runs.summary import Summary
from adapt.selection.candidates import (
    AUTO,
    TRIAL_SHARE,
    candidates_for,
    expected_seconds,
    obstacles,
    refuse_obstacles,
)
from adapt.selection.tournament import Tournament


def choose_or_train(given: Settings, resume: bool, overwrite: bool) -> Summary:
    with pipeline.guarded("Any checkpoint is intact, and --resume continues from it"):
        if _chooses(given, resume):
            return _choose(given, resume, overwrite)
        if given.backbone == AUTO:  # the choice has been made, and the run has the winner's name
            given = given.model_copy(update={"backbone": None})
        return pipeline.run(plan_training(given, resume, overwrite)).summary


def _chooses(given: Settings, resume: bool) -> bool:
    folder = RunFolder(given.out)
    if given.backbone == AUTO:
        refuse_obstacles(given)
    if resume and folder.is_choosing():
        if given.backbone not in (None, AUTO) or any(obstacles(given)):
            raise InputError(
                f"cannot resume: the run in '{folder.path}' is choosing its network. Give its own command, "
                "or start anew with --overwrite"
            )
        return True
    if resume and folder.record.exists():
        if given.backbone == AUTO and not (folder.summary.exists() and folder.read_summary().choice):
            raise InputError(
                f"cannot resume: the run in '{folder.path}' began with one network. Leave out --backbone "
                "auto, or start anew with --overwrite"
            )
        return False
    return given.backbone == AUTO


def _choose(given: Settings, resume: bool, overwrite: bool) -> Summary:
    folder = RunFolder(given.out)
    with _stopping(), ExitStack() as lock:
        if rank() == 0:
            folder.check_free(resume, overwrite)
        device = choose_device(given.device)
        sizes = _announce(given, device)
        if rank() == 0:
            lock.enter_context(folder.locked())
            folder.check_free(resume, overwrite)  # another run may have come and gone meanwhile
            if not resume:
                folder.remove_networks()
        tournament = Tournament(given, folder, device)
        for candidate in candidates_for(device):
            if candidate.is_student:
                tournament.teach(candidate, math.ceil(TRIAL_SHARE * candidate.steps(given, device, sizes)))
            else:
                tournament.enter(candidate)
        return tournament.conclude()


def _announce(given: Settings, device: torch.device) -> list[int]:
    """Returns the sizes of the domains."""
    with quietly():
        folders = scan_folders(given)
    folders = sampled(folders, sample_size(given, FrozenBackbone, len(folders.classes)), given)
    evaluated = len(folders.evaluation.by_path) if folders.evaluation else 0
    features, training = expected_seconds(given, device, folders.sizes, evaluated)
    announce_folders(folders)
    say(f"Network   the best of {', '.join(each.name for each in candidates_for(device))}")
    say(f"Device    {device.type}")
    say(
        f"Expected  roughly {duration(training)} of training. Frozen features take {duration(features)} more "
        f"unless an earlier run has kept them, after a download of {DOWNLOAD_MEGABYTES} MB. {QUICK_WAY}"
    )
    return folders.sizes


@contextmanager
def _stopping() -> Iterator[None]:
    try:
        yield
    except (SystemExit, KeyboardInterrupt):
        say("Stopped, and the work so far is saved. Add --resume to continue.")
        raise
