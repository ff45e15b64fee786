"""A rough guide to the accuracy without labels: one proxy metric, and a conformal range around it."""

from adapt.evaluation.intervals import Interval
from adapt.fitted import FITTED

NO_GUIDE = 0.0, 1.0


def estimate_accuracy(agreement: float) -> Interval:
    """The fitted margins say how far below and above it the truth has been, in benchmarks.assessment."""
    margins = FITTED["estimate"]
    return Interval(agreement, max(0.0, agreement - margins["below"]), min(1.0, agreement + margins["above"]))
