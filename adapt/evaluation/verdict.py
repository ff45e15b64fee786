"""The verdict on a target, with its reasons and what to try next. Only labels can make it `good`."""

from typing import Any

import torch

from adapt.errors import listed
from adapt.evaluation.checks import (
    FailedCheck,
    failed_checks,
    has_enough_images,
    least_figure,
    proxy_metrics,
)
from adapt.evaluation.evidence import (
    KEPT_IS_UNFAIR,
    LEAST_SAMPLED,
    Measurement,
    random_sample,
    sample_of,
    unknown_share,
)
from adapt.evaluation.intervals import Interval
from adapt.evaluation.observations import Observations
from adapt.nn.classifier import Classifier
from adapt.pseudolabels.fitted import FITTED
from adapt.runs.summary import TargetSummary
from adapt.tasks.multi_label import MultiLabel

GOOD_ACCURACY, LEAST_GOOD = 0.85, 0.8  # for a measured accuracy, and for the low end of its range
MOST_NEWER = 0.5  # the share of a good run's folder that may have come after its labels

NOT_MEASURED = "The model is not measured. Without labels, a whole class can have the wrong name unseen."
NOTHING_FOUND = "The checks that need no labels found nothing wrong."
MEASURE_IT = "To measure it in five minutes, label 50 random images with `dwt-mec label`, or in label.html."
SAMPLE, EVALUATION = "the labelled random sample", "the images of --eval"
OF_THE_PROCEDURE = (
    "The figure is that of the procedure: each label scored a model that lacked it, and yours has learnt all."
)
LABEL_MORE = "Label more images with `dwt-mec label`, or in label.html."
ADD_CLASSES = "Look at the images of no known class in the report, and name their classes as you label."
NO_GUIDE = 0.0, 1.0


def judge(evidence: Observations, evaluation: Measurement | None = None) -> TargetSummary:
    """`evaluation` is of --eval. It decides, unless it is too small and the random sample is not."""
    sample, failed = evidence.measurement, failed_checks(evidence)
    if measurement := deciding(sample, evaluation):
        judged = _by_labels(measurement, evidence, SAMPLE if measurement is sample else EVALUATION)
    else:
        judged = _without_labels(failed)
        judged["reasons"] += _why_not_measured(evidence)
    if sample and measurement is sample:
        judged = _dated(judged, evidence)
    if sample:
        figures = {**sample.baselines, "with_labels": sample.interval.accuracy}
        judged["labelled_sample"] = {"images": len(sample.rows)} | figures
    if unknown := unknown_share(evidence.target.domain):
        judged["reasons"].append(
            f"By your labels, {unknown:.0%} of the target is of no known class, and cannot be right."
        )
        judged["next_steps"].append(ADD_CLASSES)
    estimated = (
        {} if isinstance(evidence.target.model.task, MultiLabel) else _estimated(evidence, failed, unknown)
    )
    ambiguous = evidence.target.assumptions.ambiguity > 0
    return TargetSummary(**judged, **estimated, unknown_share=unknown, ambiguous=ambiguous)


def _estimated(evidence: Observations, failed: list[FailedCheck], unknown: float) -> dict[str, Any]:
    """An accuracy without labels. Nothing of the kind has been fitted for an average precision."""
    proxies = proxy_metrics(evidence)
    # A network that has trained agrees with any simple model of its own features, right or wrong.
    signal = "supported" if evidence.target.model.caches_features else "second_opinion"
    has_guide = has_enough_images(evidence) and signal in proxies and not evidence.source.is_of_head
    centre, low, high = (
        (1 - unknown) * each for each in estimate_accuracy(proxies.get(signal, proxies["supported"]))
    )
    ends = (low, high) if has_guide and not any(each.is_fatal for each in failed) else NO_GUIDE
    return {"estimated_accuracy": centre, "estimated_accuracy_range": ends, "signals": proxies}


def rule_in_words(model: Classifier, summary: TargetSummary) -> str:
    return (
        f"A run is good if labels measure at least {summary.in_words(GOOD_ACCURACY, 0)}, with a range that "
        f"starts at {LEAST_GOOD:.0%} or more. With these classes, a figure below "
        f"{least_figure(model):.0%} would count as a failure."
    )


def deciding(sample: Measurement | None, evaluation: Measurement | None) -> Measurement | None:
    return evaluation if evaluation and (len(evaluation.rows) >= LEAST_SAMPLED or not sample) else sample


def _why_not_measured(evidence: Observations) -> list[str]:
    domain = evidence.target.domain
    if len(domain.skewed) == len(domain.order):
        return [
            f"Labels of these images teach and cannot measure, since {KEPT_IS_UNFAIR}. Give --eval, or "
            "use `dwt-mec update` once the server has kept new ones."
        ]
    if not len(domain.answered):
        return []
    return [
        f"Of your {len(domain.answered):,} labels, {len(random_sample(domain)):,} are an unbroken part of "
        f"the random sample. Measuring takes {LEAST_SAMPLED} that the model has not learnt from."
    ]


def _without_labels(failed: list[FailedCheck]) -> dict[str, Any]:
    is_fatal = any(each.is_fatal for each in failed)
    return {
        "verdict": "failed" if is_fatal else "uncertain",
        "reasons": [NOT_MEASURED] * (not is_fatal) + ([each.reason for each in failed] or [NOTHING_FOUND]),
        "next_steps": [*(each.advice for each in failed), MEASURE_IT],
    }


def _by_labels(measurement: Measurement, evidence: Observations, images: str) -> dict[str, Any]:
    model, measured, count = evidence.target.model, measurement.interval, len(measurement.hits)
    verdict, reasons, advice, metric = "uncertain", [], [LABEL_MORE], measurement.metric
    if measured.accuracy < GOOD_ACCURACY:
        verdict = "failed" if measured.accuracy < least_figure(model) else "uncertain"
        reasons.append(metric.shortfall(measured.accuracy, images))
        advice.append(model.advice)
    elif measured.low < LEAST_GOOD:
        reasons.append(f"These labels cannot rule out a figure under {LEAST_GOOD:.0%}.")
    elif absent := _absent_classes(measurement, evidence):
        reasons.append(f"The target seems to hold {listed(absent)}, and none is among {images}.")
    else:
        verdict, reasons, advice = "good", ["The labels show that the model works."], []
    if images == SAMPLE:
        reasons.append(OF_THE_PROCEDURE)
    if (scenes := len(set(measurement.scenes))) < count:
        reasons.append(f"The {count:,} images count as {scenes:,} scenes, since some are near copies.")
    if measurement.skipped:
        reasons.append(
            f"The range allows for {measurement.skipped:,} images that were skipped, right or wrong."
        )
    return {
        "verdict": verdict,
        "reasons": reasons,
        "next_steps": advice,
        f"measured_{metric.key}": measured.accuracy,
        f"measured_{metric.key}_range": (measured.low, measured.high),
        "measured_on": images,
        "measured_images": count,
    }


def _dated(judged: dict[str, Any], evidence: Observations) -> dict[str, Any]:
    """A folder that grows keeps its measurement, which says the less of it the more it grows."""
    _, date, newer = sample_of(evidence.target.domain)
    if not date:
        return judged
    reason = (
        f"The labels are a sample of the folder as it was on {date}. About {newer:.0%} of it has come since."
    )
    dated = {
        "measured_on": f"{SAMPLE} of {date}",
        "measured_date": date,
        "reasons": [*judged["reasons"], reason],
    }
    if newer > MOST_NEWER and judged["verdict"] == "good":
        dated |= {
            "verdict": "uncertain",
            "reasons": [*judged["reasons"][1:], reason],
            "next_steps": [LABEL_MORE],
        }
    return judged | dated


def _absent_classes(measurement: Measurement, evidence: Observations) -> list[str]:
    """Those that the model never gives these images, though a fair sample of the target would get them."""
    classes, task = evidence.target.model.config.classes, evidence.target.model.task
    shares, given = (
        task.indicators(task.decide(torch.as_tensor(logits)), len(classes)).mean(0)
        for logits in (evidence.target.outputs.logits, measurement.logits)
    )
    absent = ((shares * len(measurement.rows) > 5) & (given == 0)).nonzero()[:, 0].tolist()
    return [classes[number] for number in absent] if shares[absent].sum() > 1 - GOOD_ACCURACY else []


def estimate_accuracy(agreement: float) -> Interval:
    """The fitted margins say how far below and above it the truth has been, in benchmarks.assessment."""
    margins = FITTED["estimate"]
    return Interval(agreement, max(0.0, agreement - margins["below"]), min(1.0, agreement + margins["above"]))
