"""The lines with which a run ends."""

from typing import Any, NamedTuple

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
            say(f"Measured  {target.measured_accuracy:.0%} by your labels, {low:.0%} to {high:.0%}")
        elif guide := target.rough_range:
            say(f"Guide     runs like this one have had an accuracy of {guide[0]:.0%} to {guide[1]:.0%}")
        for line in (*target.reasons, *target.next_steps):
            say(f"          {line}")
    if summary.eval_accuracy is not None:
        say(f"Measured  {summary.eval_accuracy:.2%} accuracy on the evaluation folder")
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
    """A sentence for each set of labelled images that has scored both models."""
    sample = summary.targets[target].labelled_sample or {}
    pairs = {f"the random sample of {target}": (sample.get("unadapted"), sample.get("with_labels"))}
    if target == next(iter(summary.targets)):
        pairs["the evaluation folder"] = summary.eval_unadapted_accuracy, summary.eval_accuracy
    return [
        f"{'Adapting did not help: on' if new <= old else 'On'} {images}, the unadapted model gets {old:.1%} "
        f"and this one {new:.1%}."
        for images, (old, new) in pairs.items()
        if old is not None and new is not None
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
