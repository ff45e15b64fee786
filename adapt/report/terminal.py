"""The lines with which a run ends."""

import shlex
from typing import Any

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


def tell(summary: Summary, folder: RunFolder, next_command: str) -> None:
    if summary.choice:
        _tell_choice(summary.choice)
    for name, target in summary.targets.items():
        say()
        say(f"Verdict   {target.verdict_in_words}, on {name}")
        if target.measured_accuracy_range:
            low, high = target.measured_accuracy_range
            say(f"Measured  {target.measured_accuracy:.0%} by your labels, {low:.0%} to {high:.0%}")
        elif target.rough_range:
            say(
                "Guide     runs like this one have had an accuracy of {:.0%} to {:.0%}".format(
                    *target.rough_range
                )
            )
        for line in (*target.reasons, *target.next_steps):
            say(f"          {line}")
    if summary.eval_accuracy is not None:
        say(f"Measured  {summary.eval_accuracy:.2%} accuracy on the evaluation folder")
    if summary.skipped:
        say(f"Skipped   {len(summary.skipped):,} unreadable images, which the report lists")
    say(f"Report    {folder.report}")
    say(f"Export    python -m export.onnx {shlex.quote(str(folder.path))} --out model.onnx")
    say(f"Label     open {folder.label_page}, and save its answers as {folder.sheet('labels')}")
    say(f"Next      {next_command}")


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
