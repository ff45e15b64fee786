"""The lines with which a run ends."""

from typing import Any, NamedTuple

from adapt.assessment.verdict import EVALUATION
from adapt.callback import say
from adapt.report.columns import aligned
from adapt.runs.folder import RunFolder
from adapt.runs.summary import Summary

CHOICE_COLUMNS = {
    "name": ("Candidate", "{}"),
    "backbone": ("Network", "{}"),
    "image_size": ("px", "{}"),
    "megabytes": ("MB", "{:,.0f}"),
    "images_per_second": ("Images/s", "{:,.1f}"),
    "measured_accuracy": ("By labels", "{:.0%}"),
    "disagreement": ("Disagrees", "{:.0%}"),
    "support": ("Probes' votes", "{:.0%}"),
    "eval_accuracy": ("On --eval", "{:.1%}"),
}


class Commands(NamedTuple):
    label: str
    next_round: str
    export: str


def tell(summary: Summary, folder: RunFolder, commands: Commands) -> None:
    if summary.choice:
        _tell_choice(summary.choice)
    for name, target in summary.targets.items():
        say()
        say(f"Verdict   {target.verdict_in_words}, on {name}")
        if target.measured_accuracy_range:
            low, high = target.measured_accuracy_range
            images = f"{target.measured_on} ({target.measured_images:,})"
            say(f"Measured  {target.measured_accuracy:.1%}, likely {low:.0%} to {high:.0%}, on {images}")
        elif guide := target.rough_range:
            say(f"Guide     runs like this one have had an accuracy of {guide[0]:.0%} to {guide[1]:.0%}")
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


def choice_table(choice: dict[str, Any]) -> list[list[str]]:
    """A heading, and a row for each candidate. A column that none fills is left out."""
    filled = {
        key: each for key, each in CHOICE_COLUMNS.items() if any(key in row for row in choice["candidates"])
    }
    rows = [
        [form.format(row[key]) if key in row else "" for key, (_, form) in filled.items()]
        for row in choice["candidates"]
    ]
    return [[heading for heading, _ in filled.values()], *rows]


def _tell_choice(choice: dict[str, Any]) -> None:
    say()
    for line in aligned(choice_table(choice)):
        say(line)
    say()
    say(f"Chosen    {choice['winner']}")
    for reason in choice["reasons"]:
        say(f"          {reason}")
