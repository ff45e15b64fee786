"""The stages that work in memory: learn, measure, and learn from the labels that measured.

What trains on pixels costs too much to measure in folds. So it lacks some labels for a first round, is scored
on those, and then goes on with all of them.
"""

import math
import time
from dataclasses import replace

from adapt.callback import say
from adapt.pipeline.assess import Result, assess
from adapt.pipeline.backbone import better_frozen_model, harmless_augmentations, train_backbone
from adapt.pipeline.measure import measure, on_the_scale_of, withhold
from adapt.pipeline.train import Trained, pseudo_label, train
from adapt.runs.folder import RunFolder
from adapt.training.estimates import refresh
from adapt.training.loop import Round
from adapt.training.state import State

FIRST_ROUND = 0.55  # its share of the steps, or of the time
LAST_RATE = 0.5  # of the learning rates, for a network that has trained as a whole


def fit(start: State, checkpoints: RunFolder | None = None) -> Result:
    """Only the first process assesses."""
    blind, augmentations = withhold(start), harmless_augmentations(start)
    has_two = any(len(each.withheld) for each in blind.data.targets)
    share = FIRST_ROUND if has_two else 1
    blind = replace(blind, steps=math.ceil(share * start.steps))
    first = Round(checkpoints, _deadline(start, share, 1 + has_two))
    if start.model.has_adapters:
        begun, trained = _with_adapters(blind, augmentations, first)
    else:
        trained = train(begun := pseudo_label(blind), first)
    measurements, frozen = measure(begun, trained.state), None
    if start.model.has_adapters and any(measurements):
        frozen, measurements = better_frozen_model(blind, measurements)
    if frozen:
        trained = trained._replace(state=frozen.state)
    elif has_two:
        say("Labels    Those that were kept back have measured the model, and now teach it too.")
        last = Round(checkpoints, _deadline(start, 1, 1), is_last=True)
        measured, trained = trained, _with_all_labels(start, trained, augmentations, last)
        measurements = on_the_scale_of(trained.state, measured.state, measurements)
    return Result(trained, measurements, assess(trained.state, measurements))


def _with_adapters(start: State, augmentations: dict[str, bool], this: Round) -> tuple[State, Trained]:
    """The head on the trained backbone, before it learns and after."""
    state, progress = train_backbone(start, augmentations, this)
    begun = pseudo_label(state)
    return begun, Trained(train(begun).state, progress, progress.step)


def _with_all_labels(start: State, first: Trained, augmentations: dict[str, bool], this: Round) -> Trained:
    state, steps = first.state, max(1, start.steps - math.ceil(FIRST_ROUND * start.steps))
    targets = [replace(each, withheld=each.withheld[:0]) for each in state.data.targets]
    state = replace(state, data=replace(state.data, targets=targets), steps=steps, fabric=start.fabric)
    settings = start.settings.model_copy(update={"ramp": 0.0, "choose_model": False})
    if start.model.has_adapters:
        last = _with_adapters(replace(state, settings=settings, pseudo_labels=()), augmentations, this)[1]
    else:
        rates = {
            name: LAST_RATE * getattr(settings, name) for name in ("learning_rate", "head_learning_rate")
        }
        last = train(refresh(replace(state, settings=settings.model_copy(update=rates)), 0), this)
    progress = first.progress.followed_by(last.progress)
    return Trained(last.state, progress, progress.step)


def _deadline(start: State, share: float, rounds_left: int) -> float | None:
    """For a round that has this share of the training that is left."""
    if start.clock is None:
        return None
    left = start.clock.ends - time.time() - rounds_left * start.clock.after_a_round
    return time.time() + share * left
