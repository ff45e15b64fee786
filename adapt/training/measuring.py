"""Score the labelled random sample, each image by a model that has not seen its label.

A frozen backbone's head is cross-fitted. A trained network is too dear for that, so it never gets the labels
of `Curriculum.withheld`.
"""

import copy
import math
from dataclasses import replace

import numpy as np
import torch

from adapt.assessment.measurement import LEAST_MEASURED, Measurement, measured
from adapt.nn.classifier import Classifier, Network
from adapt.nn.passes import outputs_of
from adapt.training.curriculum import Curriculum
from adapt.training.step import Learner

FOLDS = 4
WORTH = ("unadapted", "adapted")


def cross_fit(model: Classifier, curriculum: Curriculum, steps: int) -> list[Measurement | None]:
    """For each target, from the untrained head and the first pseudo-labels. All processes take part."""
    samples = [domain.random_sample for domain in curriculum.targets]
    if max(map(len, samples)) < LEAST_MEASURED:
        return [None] * len(samples)
    hits = [np.zeros(len(sample), bool) for sample in samples]
    for fold in range(FOLDS):
        hidden = [sample[fold::FOLDS] for sample in samples]
        course = curriculum.withholding(hidden)
        for own, found in zip(hits, _hits(_rehearse(model, course, steps), course), strict=True):
            own[fold::FOLDS] = found
    return [_beside_first_answers(curriculum, target, own) for target, own in enumerate(hits)]


def score_withheld(network: Network, curriculum: Curriculum) -> list[Measurement | None]:
    """For each target, by the network as it is."""
    return [_plain(hits) if len(hits) else None for hits in _hits(network, curriculum)]


def _rehearse(model: Classifier, course: Curriculum, steps: int) -> Network:
    """The same training in fewer and longer steps, so that all the folds together cost as much as the run."""
    twin, fabric = copy.deepcopy(model, {id(model.encoder): model.encoder}), course.fabric
    network = twin.network
    if fewer := math.ceil(steps / FOLDS):
        rate = course.settings.head_learning_rate * steps / fewer
        settings = course.settings.model_copy(update={"head_learning_rate": rate, "refresh_steps": fewer})
        learner = Learner(twin, settings, fewer, fabric)
        batches = replace(course, settings=settings).batches(0)
        torch.manual_seed(settings.seed)
        for index in range(fewer):
            learner.step(batches.get(index, fabric.global_rank, fabric.device), index)
        network = learner.outcome
    course.fit_statistics(network, model.blueprint.kind.sample_size // FOLDS)
    return network


def _hits(network: Network, course: Curriculum) -> list[np.ndarray]:
    """Of each target's withheld images. One of no known class is always a miss."""
    hits = []
    for domain, rows, bias in zip(course.targets, course.withheld, course.prior_biases(), strict=True):
        predicted = rows
        if len(rows):
            with course.fabric.autocast():
                outputs = outputs_of(
                    network, course.blueprint.only(domain.number), domain.images.inputs, rows
                )
            predicted = (outputs.logits + bias).argmax(1).numpy()
        hits.append(predicted == domain.given[rows])
    return hits


def _plain(hits: np.ndarray) -> Measurement:
    return Measurement(measured(hits), len(hits), {"with_labels": float(hits.mean())})


def _beside_first_answers(curriculum: Curriculum, target: int, hits: np.ndarray) -> Measurement | None:
    """The answers found without labels show what those were worth, and foretell where the model errs."""
    if len(hits) < LEAST_MEASURED:
        return None
    domain, (rows, estimate) = curriculum.targets[target], curriculum.estimates[target]
    _, sampled, places = np.intersect1d(domain.random_sample, rows, return_indices=True)
    if not estimate.first_answers or len(places) < len(hits):
        return _plain(hits)
    answers, truth = estimate.first_answers, domain.given[rows[places]]
    hints = torch.stack(list(answers.values())).mean(0).amax(1).numpy()
    worth = {name: float((answers[name].argmax(1).numpy()[places] == truth).mean()) for name in WORTH}
    return Measurement(
        measured(hits[sampled], hints[places], hints.mean()), len(hits), worth | _plain(hits).accuracies
    )
