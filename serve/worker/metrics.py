"""What we add to BentoML's `/metrics`. The Prometheus client sums the workers."""

import math

from prometheus_client import Counter, Gauge, Histogram

from serve.answers import DriftReport, Prediction, Reason

PREDICTIONS = Counter("dwt_mec_predictions", "Images classified, by predicted class.", ["label"])
CONFIDENCE = Histogram(
    "dwt_mec_confidence",
    "Probability of the predicted class.",
    buckets=[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99],
)
UNFAMILIAR = Counter("dwt_mec_unfamiliar", "Images whose novelty was above the threshold.")
REVIEW = Counter("dwt_mec_review", "Images whose answer was sent to review.")
CORRECTIONS = Counter("dwt_mec_corrections", "Labels that /feedback has recorded.")
REFUSALS = Counter("dwt_mec_refusals", "Requests, and images within a batch, that were refused.", ["reason"])
BATCH_SIZE = Histogram("dwt_mec_batch_size", "Images in one run of the model.", buckets=[1, 2, 4, 8, 16, 32])
DRIFT_SCORE = Gauge(
    "dwt_mec_drift_score", "Drift score of the window; NaN until it is full.", multiprocess_mode="mostrecent"
)
DRIFT = Gauge("dwt_mec_drift", "1 while the score is above its threshold.", multiprocess_mode="mostrecent")


def start_at_zero(classes: list[str]) -> None:
    """Prometheus's `rate` misses the first event of a series that was not there before."""
    for label in classes:
        PREDICTIONS.labels(label)
    for reason in Reason:
        REFUSALS.labels(reason.label)


def record_prediction(prediction: Prediction) -> None:
    for label in prediction.labels or [prediction.label]:
        PREDICTIONS.labels(label).inc()
    CONFIDENCE.observe(prediction.confidence)
    if prediction.unfamiliar:
        UNFAMILIAR.inc()
    if prediction.review:
        REVIEW.inc()


def record_refusal(reason: Reason) -> None:
    REFUSALS.labels(reason.label).inc()


def record_drift(report: DriftReport | None) -> None:
    """None for a model without drift statistics, which must not show those of the model before it."""
    DRIFT_SCORE.set(math.nan if report is None or report.score is None else report.score)
    DRIFT.set(report is not None and report.status == "drift")
