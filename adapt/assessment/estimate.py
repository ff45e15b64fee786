"""A rough guide to the accuracy without labels: one proxy metric, and a conformal range around it."""

from collections.abc import Mapping

from adapt.data.measurement import Interval
from adapt.fitted import FITTED

NO_GUIDE = 0.0, 1.0


def agreement(proxies: Mapping[str, float]) -> float:
    """With the most independent model that the run has."""
    return proxies.get("second_opinion", proxies["supported"])


def estimate_accuracy(
    proxies: Mapping[str, float], margins: Mapping[str, float] = FITTED["estimate"]
) -> Interval:
    """`margins` say how far the truth has been `below` and `above` the agreement, in the benchmarks."""
    centre = agreement(proxies)
    return Interval(centre, max(0.0, centre - margins["below"]), min(1.0, centre + margins["above"]))
