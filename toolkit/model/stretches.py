"""Cuts a norm's window into stretches on the calendar.

Whole months follow the calendar, and any other length is counted from the start of the window. A
window need not hold a whole number of them: what is left at either end is a stretch of its own,
unless it is a sliver, which joins its neighbour.
"""

from __future__ import annotations

import math

import numpy as np

from toolkit.model import checks, limits
from toolkit.model.units import Units

# A few days have so few patients that their chance figure would decide a whole plan. A sliver is
# shorter than a week, and than this share of a stretch.
_SLIVER = 0.25


def whole_times(part: float, whole: float) -> int:
    """How often `part` goes into `whole`; 0 if that is no whole number."""
    times = round(whole / part)
    return times if math.isclose(times * part, whole) else 0


def months_in(length: float, units: Units) -> int:
    """How many calendar months are meant by a length; 0 if none are."""
    return whole_times(units.time("1 month", "month"), length) if units.calendar else 0


def dated_edges(
    window: tuple[float, float], length: float, units: Units, place: str
) -> tuple[float, ...]:
    opens, closes = window
    sliver = min(_SLIVER * length, units.time("1 week", place)) * (1 - 1e-9)
    parts = math.ceil((closes - opens) / length)
    checks.within_limit(parts, limits.STRETCHES, "stretches", place)
    if months := months_in(length, units):
        starts = units.require_today(place).edges("month", opens, closes)[1:-1]
        starts = starts[starts - opens >= sliver][months - 1 :: months]
    else:
        starts = opens + length * np.arange(1, parts)
    return opens, *starts[closes - starts >= sliver].tolist(), closes
