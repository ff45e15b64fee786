"""--backbone auto: each candidate is an ordinary run in a subfolder, and the best one becomes the run."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from adapt.assessment.asking import tell_next_round
from adapt.assessment.choice import tell_choice
from adapt.assessment.conclusion import tell
from adapt.config import Settings
from adapt.console import duration, quietly, say
from adapt.datasets import scan_evaluation
from adapt.errors import InputError
from adapt.kinds import FROZEN
from adapt.runs.files import explaining_faults, read_json
from adapt.runs.folder import RunFolder
from adapt.training.candidates import (
    AUTO,
    TRIAL_SHARE,
    candidates_for,
    expected_seconds,
    obstacles,
    refuse_obstacles,
)
from adapt.training.contest import Contest
from adapt.training.default_backbone import DOWNLOAD_MEGABYTES, QUICK_WAY
from adapt.training.failures import failing_together
from adapt.training.hardware import choose_device, is_first_process
from adapt.training.plan import announce_folders, scan_folders
from adapt.training.session import run_session
from adapt.training.teaching import with_teachers_labels

ADVICE = "The networks so far are intact, and --resume continues with them"


def choose_or_train(given: Settings, resume: bool, overwrite: bool) -> dict[str, Any]:
    with explaining_faults("Nothing was written"):
        chooses = _chooses(given, resume)
    if chooses:
        return _choose(given, resume, overwrite)
    if given.backbone == AUTO:  # the choice has been made, and the run has the winner's name
        given = given.model_copy(update={"backbone": None})
    return run_session(with_teachers_labels(given), resume, overwrite).summary


def _chooses(given: Settings, resume: bool) -> bool:
    folder = RunFolder(given.out)
    if given.backbone == AUTO:
        refuse_obstacles(given)
    is_open = given.backbone in (None, AUTO) and not any(obstacles(given))
    if resume and folder.is_choosing():
        if not is_open:
            raise InputError(
                f"cannot resume: the run in '{folder.path}' is choosing its network. Give its own command, "
                "or start anew with --overwrite"
            )
        return True
    if resume and folder.record.exists():
        if given.backbone == AUTO and not (folder.summary.exists() and "choice" in read_json(folder.summary)):
            raise InputError(
                f"cannot resume: the run in '{folder.path}' began with one network. Leave out --backbone "
                "auto, or start anew with --overwrite"
            )
        return False
    return given.backbone == AUTO


def _choose(given: Settings, resume: bool, overwrite: bool) -> dict[str, Any]:
    folder, writes = RunFolder(given.out, given.labels), is_first_process()
    with failing_together(), explaining_faults(ADVICE), _stopping(), ExitStack() as lock:
        if writes:
            folder.check_free(resume, overwrite)
        device = choose_device(given.device)
        sizes = _announce(given, device)
        if writes:
            lock.enter_context(folder.locked())
            folder.check_free(resume, overwrite)  # another run may have come and gone meanwhile
            if not resume:
                folder.remove_networks()
        contest = Contest(given, folder, device)
        for candidate in candidates_for(device):
            if candidate.kind is FROZEN:
                contest.enter(candidate)
            else:
                contest.teach(candidate, math.ceil(TRIAL_SHARE * candidate.steps(given, device, sizes)))
        finished = contest.conclude()
    tell_choice(finished.summary["choice"])
    tell(finished.summary, folder)
    if finished.next_round:
        tell_next_round(folder, finished.next_round)
    return finished.summary


def _announce(given: Settings, device: torch.device) -> list[int]:
    """Returns the sizes of the domains."""
    with quietly():
        folders = scan_folders(given)
        evaluated = scan_evaluation(given.eval, folders.classes, folders.warnings).paths if given.eval else []
    sizes = [len(paths) for paths in folders.paths.values()]
    features, training = expected_seconds(given, device, sizes, len(evaluated))
    announce_folders(folders)
    say(f"Network   the best of {', '.join(each.name for each in candidates_for(device))}")
    say(f"Device    {device.type}")
    say(
        f"Expected  roughly {duration(features + training)} in all. Of that, {duration(features)} is for "
        f"frozen features, which are kept for later runs, as is a download of {DOWNLOAD_MEGABYTES} MB. "
        f"{QUICK_WAY}"
    )
    return sizes


@contextmanager
def _stopping() -> Iterator[None]:
    try:
        yield
    except (SystemExit, KeyboardInterrupt):
        say("Stopped, and the work so far is saved. Add --resume to continue.")
        raise
