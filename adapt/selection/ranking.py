"""The choice among networks: each challenges the best so far, and must show that it is better."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from adapt.nn.classifier import Outputs
from adapt.selection.comparison import Comparison, compare

LABELS_WOULD_DECIDE = (
    "A few labels would decide between the networks: label.html starts with the images on which they "
    "disagree, and goes on to the random ones that measure each."
)


@dataclass
class Entry:
    """A candidate that has been trained."""

    name: str
    facts: dict[str, Any]  # for summary.json
    views: list[Outputs]  # of a sample of each target, the same for all candidates
    is_student: bool
    measured_by: int = 0  # random labels, if `facts` has a measured accuracy


class Decision(NamedTuple):
    wins: bool
    reason: str
    is_weak: bool = False


@dataclass
class Ranking:
    best: Entry
    candidates: list[dict[str, Any]] = field(init=False)
    frozen: list[Entry] = field(
        init=False
    )  # whose probes may vote, as their features owe nothing to any answer
    trials: list[Entry] = field(default_factory=list)  # the probe of each votes on the student of its name
    unsettled: list[Entry] = field(default_factory=list)  # those that the evidence could not tell from it

    def __post_init__(self) -> None:
        self.candidates = [{"name": self.best.name} | self.best.facts]
        self.frozen = [self.best] * (not self.best.is_student)

    def challenge(self, entry: Entry) -> None:
        comparison = self._compare(entry)
        decision = _by_labels(self.best, entry, comparison) or _by_probes(self.best, entry, comparison)
        self._note(entry, comparison, decision.reason)
        self.frozen += [entry] * (not entry.is_student)
        if decision.wins:
            self.best, self.unsettled = entry, []
        elif decision.is_weak:
            self.unsettled.append(entry)

    def drops(self, trial: Entry) -> bool:
        """Whether a short trial shows that a student has no hope."""
        comparison = self._compare(trial)
        if comparison.is_hopeless:
            reason = f"{trial.name} was dropped after a short trial. {_told(self.best, trial, comparison)}"
            self._note(trial, comparison, reason, dropped=True)
        else:
            self.trials.append(trial)
        return comparison.is_hopeless

    def disputed(self, target: int) -> list[int]:
        """Places in a target's sample where an unsettled rival disagrees, with the surest of both first."""
        own = self.best.views[target].logits.softmax(1)
        stakes = torch.zeros(len(own))
        for rival in self.unsettled:
            other = rival.views[target].logits.softmax(1)
            stakes += (own.argmax(1) != other.argmax(1)) * own.amax(1) * other.amax(1)
        return stakes.argsort(descending=True, stable=True)[: int((stakes > 0).sum())].tolist()

    def facts(self) -> dict[str, Any]:
        reasons = [each["reason"] for each in self.candidates[1:]]
        return {
            "winner": self.best.name,
            "settled": not self.unsettled,
            "reasons": reasons + [LABELS_WOULD_DECIDE] * bool(self.unsettled),
            "candidates": self.candidates,
        }

    def _compare(self, entry: Entry) -> Comparison:
        # Frozen backbones miss the same fine detail, so they would outvote a student that stood alone.
        others = [each for each in self.frozen if each is not self.best]
        others += [each for each in self.trials if each.name in (self.best.name, entry.name)]
        return compare(self.best.views, entry.views, *(each.views for each in others))

    def _note(self, entry: Entry, comparison: Comparison, reason: str, **more: Any) -> None:
        evidence = {"rival": self.best.name, "disagreement": comparison.disagreement}
        evidence |= {"support": comparison.support, "reason": reason}
        self.candidates.append({"name": entry.name} | entry.facts | evidence | more)


def _by_labels(best: Entry, entry: Entry, comparison: Comparison) -> Decision | None:
    """Only the labels of disputed images tell two models apart, so those set the standard error."""
    if not (labels := min(best.measured_by, entry.measured_by)):
        return None
    old, new = (each.facts["measured_accuracy"] for each in (best, entry))
    if abs(new - old) <= math.sqrt(comparison.disagreement / labels) and (comparison.is_clear or new == old):
        return None
    outcome = "beats" if new > old else "loses to"
    return Decision(new > old, f"{entry.name} {outcome} {best.name} by your labels, {new:.0%} to {old:.0%}.")


def _by_probes(best: Entry, entry: Entry, comparison: Comparison) -> Decision:
    told = _told(best, entry, comparison)
    if not comparison.disputed:
        return Decision(False, f"{entry.name} gives the same answers as {best.name}, which stays.")
    if not comparison.is_clear:
        return Decision(False, f"The evidence on {entry.name} is weak, so {best.name} stays. {told}", True)
    wins = comparison.support > 0.5
    return Decision(wins, f"{entry.name} {'beats' if wins else 'loses to'} {best.name}. {told}")


def _told(best: Entry, entry: Entry, comparison: Comparison) -> str:
    return (
        f"They disagree on {comparison.disagreement:.0%} of the images, and linear probes side with "
        f"{entry.name} {comparison.won} times and with {best.name} {comparison.lost} times."
    )
