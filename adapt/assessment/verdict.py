"""The verdict on a target, with its reasons and what to try next. Only labels can make it `good`."""

from typing import Any

from adapt.assessment.checks import FailedCheck, failed_checks, has_enough_images, least_accuracy
from adapt.assessment.estimate import NO_GUIDE, estimate_accuracy
from adapt.assessment.evidence import Evidence
from adapt.assessment.proxies import proxy_metrics
from adapt.data.domains import LEAST_SAMPLED
from adapt.data.measurement import Measurement
from adapt.nn.classifier import Classifier
from adapt.runs.summary import TargetSummary

GOOD_ACCURACY, LEAST_GOOD = 0.85, 0.8  # for a measured accuracy, and for the low end of its range

NOT_MEASURED = "The accuracy is not measured. Without labels, a whole class can have the wrong name unseen."
NOTHING_FOUND = (
    "These checks found nothing wrong: the accuracy on the source, the type of shift, and the mix of the "
    "predicted classes."
)
MEASURE_IT = "To measure it in five minutes, label 50 random images with `dwt-mec label`, or in label.html."
LABEL_MORE = "Label more images with `dwt-mec label`, or in label.html."
ADD_CLASSES = "Look at the images of no known class in the report, and name their classes as you label."


def assess(evidence: Evidence) -> TargetSummary:
    model, proxies, failed = evidence.target.model, proxy_metrics(evidence), failed_checks(evidence)
    judged = _by_labels(evidence.measurement, model) if evidence.measurement else _without_labels(failed)
    judged["reasons"] += _of_the_sample(evidence)
    if unknown := evidence.target.domain.unknown_share:
        judged["reasons"].append(
            f"By your labels, {unknown:.0%} of the target is of no known class, and cannot be right."
        )
        judged["next_steps"].append(ADD_CLASSES)

    # A network that has trained agrees with any simple model of its own features, right or wrong.
    signal = "supported" if model.caches_features else "second_opinion"
    has_guide = has_enough_images(evidence) and signal in proxies and not evidence.source.is_of_head
    centre, low, high = (
        (1 - unknown) * each for each in estimate_accuracy(proxies.get(signal, proxies["supported"]))
    )
    return TargetSummary(
        **judged,
        estimated_accuracy=centre,
        estimated_accuracy_range=(low, high)
        if has_guide and not any(each.is_fatal for each in failed)
        else NO_GUIDE,
        unknown_share=unknown,
        ambiguous=evidence.target.assumptions.ambiguity > 0,
        signals=proxies,
    )


def rule_in_words(classes: int) -> str:
    return (
        f"A run is good if a labelled random sample measures at least {GOOD_ACCURACY:.0%}, with a range that "
        f"starts at {LEAST_GOOD:.0%} or more. With these classes, it has failed under "
        f"{least_accuracy(classes):.0%}."
    )


def _of_the_sample(evidence: Evidence) -> list[str]:
    """What the person who labelled should hear of their skips, or of labels that measure nothing."""
    domain, measurement = evidence.target.domain, evidence.measurement
    answered, skips = len(domain.random_sample), domain.sample_skips
    if measurement and skips:
        least = measurement.interval.accuracy * answered / (answered + skips)
        return [
            f"You skipped {skips:,} images of the random sample. If the model is wrong on all of those, its "
            f"accuracy is {least:.0%}."
        ]
    if not measurement and len(domain.answered):
        return [
            f"Of your {len(domain.answered):,} labels, {answered:,} are an unbroken part of the random "
            f"sample. Measuring takes {LEAST_SAMPLED} that the model has not learnt from."
        ]
    return []


def _without_labels(failed: list[FailedCheck]) -> dict[str, Any]:
    is_fatal = any(each.is_fatal for each in failed)
    return {
        "verdict": "failed" if is_fatal else "uncertain",
        "reasons": [NOT_MEASURED] * (not is_fatal) + ([each.reason for each in failed] or [NOTHING_FOUND]),
        "next_steps": [*(each.advice for each in failed), MEASURE_IT],
    }


def _by_labels(measurement: Measurement, model: Classifier) -> dict[str, Any]:
    measured, count = measurement.interval, len(measurement.hits)
    verdict, reasons, advice = "good", ["The labelled sample shows that the model works."], []
    if measured.accuracy < GOOD_ACCURACY:
        verdict = "failed" if measured.accuracy < least_accuracy(len(model.config.classes)) else "uncertain"
        reasons = [f"The model gets {1 - measured.accuracy:.0%} of the labelled sample wrong."]
        advice = [LABEL_MORE, model.advice]
    elif measured.low < LEAST_GOOD:
        verdict, advice = "uncertain", [LABEL_MORE]
        reasons = [f"The labelled sample is too small to rule out an accuracy under {LEAST_GOOD:.0%}."]
    if (distinct := len(set(measurement.groups))) < count:
        reasons.append(f"The sample's {count} images count as {distinct}, since near copies count once.")
    return {
        "verdict": verdict,
        "reasons": reasons,
        "next_steps": advice,
        "measured_accuracy": measured.accuracy,
        "measured_accuracy_range": (measured.low, measured.high),
        "labelled_sample": {"images": count} | measurement.baselines | {"with_labels": measured.accuracy},
    }
