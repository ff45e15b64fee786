"""The choice among networks, on clusters whose true classes are known."""

import pytest
import torch
import torch.nn.functional as F

from adapt.nn.classifier import Outputs
from adapt.selection.ranking import LABELS_WOULD_DECIDE, Entry, Ranking

CLASSES = 4
TRUTH = torch.arange(400) % CLASSES


def entry(name, wrong=slice(0), *, frozen=True, measured=None):
    """A network whose features side with its own answers, which are right but for the images in `wrong`."""
    answers = TRUTH.clone()
    answers[wrong] = (answers[wrong] + 1) % CLASSES
    one_hot = F.one_hot(answers, CLASSES).float()
    noise = torch.randn(one_hot.shape, generator=torch.Generator().manual_seed(0))
    facts = {} if measured is None else {"measured_accuracy": measured}
    return Entry(name, facts, [Outputs(one_hot + 0.1 * noise, 5 * one_hot)], not frozen, 50 * bool(facts))


def after(*entries):
    choice = Ranking(entries[0])
    for each in entries[1:]:
        choice.challenge(each)
    return choice


def test_two_networks_that_each_stand_by_their_answers_are_left_to_labels():
    choice = after(entry("first", slice(40)), entry("second"))
    facts = choice.facts()
    assert (facts["winner"], facts["settled"], facts["reasons"][-1]) == ("first", False, LABELS_WOULD_DECIDE)
    assert sorted(choice.disputed(0)) == list(range(40))


@pytest.mark.parametrize(("first_wrong", "student_wrong", "winner"), [(40, 0, "student"), (0, 40, "first")])
def test_a_third_network_breaks_their_tie(first_wrong, student_wrong, winner):
    first, student = entry("first", slice(first_wrong)), entry("student", slice(student_wrong), frozen=False)
    assert after(first, entry("third", slice(100, 160)), student).best.name == winner


def test_a_student_does_not_vote_on_another_that_shares_its_mistakes():
    students = (entry(name, slice(40), frozen=False) for name in ("small", "cnn"))
    assert after(entry("teacher"), *students).best.name == "teacher"


@pytest.mark.parametrize(("trial_wrong", "winner"), [(slice(0), "student"), (slice(60), "teacher")])
def test_a_students_trial_offsets_a_backbone_that_shares_the_teachers_mistakes(trial_wrong, winner):
    choice = after(entry("teacher", slice(60)), entry("third", slice(30)))
    assert not choice.drops(entry("student", trial_wrong, frozen=False))
    choice.challenge(entry("student", frozen=False))
    assert choice.best.name == winner


@pytest.mark.parametrize("frozen_vote", [0, 2], ids=["for the teacher", "for a third class"])
def test_a_student_and_its_trial_cannot_win_without_a_frozen_backbones_vote(frozen_vote):
    teacher, third = entry("teacher"), entry("third")
    for each in (teacher, third):
        each.views[0].features[:60] = each.views[0].features[:60].roll(frozen_vote, 1)
    choice = after(teacher, third)
    choice.trials.append(entry("student", slice(60), frozen=False))
    choice.challenge(entry("student", slice(60), frozen=False))
    assert choice.best.name == "teacher"


def test_a_trial_is_dropped_only_if_it_loses_nearly_all_disputes():
    choice = after(entry("teacher", slice(20)), entry("third", slice(100, 160)))
    assert not choice.drops(entry("finds as much as it loses", slice(200, 220), frozen=False))
    assert choice.drops(entry("only loses", slice(60), frozen=False))
    assert [each["name"] for each in choice.candidates if each.get("dropped")] == ["only loses"]


@pytest.mark.parametrize(("measured", "winner"), [(0.6, "first"), (0.79, "student"), (0.95, "student")])
def test_labels_overrule_the_probes_only_beyond_their_noise(measured, winner):
    first, third = entry("first", slice(40), measured=0.8), entry("third", slice(100, 160), measured=0.5)
    assert after(first, third, entry("student", frozen=False, measured=measured)).best.name == winner
