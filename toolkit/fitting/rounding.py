"""Fitted figures as a model file shows them."""

import math

_MOST_UNCERTAINTY = 0.9  # a share must stay under 1, also for a single patient


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def uncertainty(patients: float, dispersion: float) -> float:
    """The standard error of a count, as a share of it. Its variance is `dispersion` x its mean."""
    return min(rounded(math.sqrt(dispersion / patients), 2), _MOST_UNCERTAINTY)
