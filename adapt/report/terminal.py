"""The lines with which a run ends."""

from typing import NamedTuple

from adapt.callback import say
from adapt.evaluation.verdict import EVALUATION
from adapt.runs.folder import RunFolder
from adapt.runs.summary import Summary


class Commands(NamedTuple):
    label: str
    next_round: str
    export: str


def tell(summary: Summary, folder: RunFolder, commands: Commands) -> None:
    for name, target in summary.targets.items():
        say()
        say(f"Verdict   {target.verdict_in_words}, on {name}")
        if target.measured_accuracy_range:
            low, high = target.measured_accuracy_range
            images = f"{target.measured_on} ({target.measured_images:,})"
            say(f"Measured  {target.measured_accuracy:.1%}, likely {low:.0%} to {high:.0%}, on {images}")
        for line in (*target.reasons, *target.next_steps):
            say(f"          {line}")
    for line in (line for name in summary.targets for line in beside_unadapted(summary, name)):
        say(f"Baseline  {line}")
    if summary.skipped:
        say(f"Skipped   {len(summary.skipped):,} unreadable images, which the report lists")
    say(f"Report    {folder.report}")
    say(f"Export    {commands.export}")
    say(f"Label     {commands.label}")
    say(f"          or open {folder.label_page}, and save its answers as {folder.sheet('labels')}")
    say(f"Next      {commands.next_round}")


def beside_unadapted(summary: Summary, target: str) -> list[str]:
    """On the images that decide the verdict, if they have scored both models."""
    own = summary.targets[target]
    if not own.gain_range:
        return []
    low, high = own.gain_range
    sample = own.labelled_sample or {}
    old = summary.eval_unadapted_accuracy if own.measured_on == EVALUATION else sample["unadapted"]
    found = (
        "Adapting helped"
        if low > 0
        else "Adapting did harm"
        if high < 0
        else "These labels cannot tell whether adapting helped"
    )
    return [
        f"{found}. The unadapted model gets {old:.1%}, and the gain is likely {100 * low:+.0f} to "
        f"{100 * high:+.0f} points."
    ]
