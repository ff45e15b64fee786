"""The lines with which a run ends."""

from pathlib import Path
from typing import NamedTuple

from adapt.callback import say
from adapt.evaluation.evidence import LEAST_SAMPLED
from adapt.evaluation.verdict import EVALUATION
from adapt.report.comparison import HEADLINES
from adapt.runs.summary import Compared, Summary


class ForTarget(NamedTuple):
    export: str
    label: str
    offline: str  # how to label without the app


class Commands(NamedTuple):
    next_round: str
    targets: dict[str, ForTarget]
    better: str | None = None  # a sentence that offers a better model, with its cost


def tell(summary: Summary, report: Path, commands: Commands) -> None:
    for name, target in summary.targets.items():
        say()
        say(f"Verdict   {target.verdict_in_words}, on {name}")
        if target.measured:
            figure, low, high = target.measured
            images = f"{target.measured_on} ({target.measured_images:,})"
            say(f"Measured  {target.in_words(figure)}, likely {low:.0%} to {high:.0%}, on {images}")
        for line in (*target.reasons, *target.next_steps):
            say(f"          {line}")
    for line in (line for name in summary.targets for line in beside_unadapted(summary, name)):
        say(f"{'Compared' if summary.compared else 'Baseline'}  {line}")
    if summary.skipped:
        say(f"Skipped   {len(summary.skipped):,} unreadable images, which the report lists")
    say(f"Report    {report}")
    for own in commands.targets.values():
        say(f"Export    {own.export}")
        say(f"Label     {own.label}")
        say(f"          {own.offline}")
    say(f"Next      {commands.next_round}")
    if commands.better:
        say(f"Better    {commands.better}")


def beside_unadapted(summary: Summary, target: str) -> list[str]:
    """On the images that decide the verdict, if they have scored both models."""
    if summary.compared:
        return [_beside_the_old_model(summary.compared, summary)]
    own = summary.targets[target]
    if not own.gain_range:
        return []
    low, high = own.gain_range
    sample = own.labelled_sample or {}
    of_eval = getattr(summary, f"eval_unadapted_{own.metric}")
    old = own.in_words(of_eval if own.measured_on == EVALUATION else sample["unadapted"])
    found = (
        "Adapting helped"
        if low > 0
        else "Adapting did harm"
        if high < 0
        else "These labels cannot tell whether adapting helped"
    )
    return [
        f"{found}. The unadapted model gets {old}, and the gain is likely {100 * low:+.0f} to "
        f"{100 * high:+.0f} points."
    ]


def _beside_the_old_model(compared: Compared, summary: Summary) -> str:
    if not compared.interval:
        return (
            f"The new model has not been compared with the old. That takes {2 * LEAST_SAMPLED} random "
            "labels that the old one has not learnt: give them with `dwt-mec label OLD --from STORE`, or "
            "give --eval."
        )
    low, high = compared.interval
    old, new = (summary.in_words(getattr(compared, f"{side}_{summary.metric}")) for side in ("old", "new"))
    return (
        f"{HEADLINES[compared.verdict]}. On {compared.images:,} labels that neither has learnt, the old "
        f"model gets {old} and the new {new}. The gain is likely "
        f"{100 * low:+.0f} to {100 * high:+.0f} points."
    )
