"""The hours of a day or a week, or other equal parts of the period in which a model repeats."""

from __future__ import annotations

import math

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import inlined
from toolkit.simulation.ledger import ROUNDING

_MOST_SLOTS = 366
_USUAL_SLOTS = 24  # of a period that is no whole number of hours, days or weeks
_MOST_IN_ALL = 20_000  # stations x slots, each of which costs three intervals


def slots_of(network: Network) -> tuple[int, float]:
    """How many there are, and how long each is. Without cycles there is one, for all time."""
    if not network.period:
        return 1, math.inf
    most = min(_MOST_SLOTS, _MOST_IN_ALL // len(network.stations))
    for length in ("1 hour", "1 day", "1 week"):
        count = network.period / network.units.time(length, "slot")
        if math.isclose(count, round(count)) and 4 < round(count) <= most:
            return round(count), network.period / round(count)
    return min(_USUAL_SLOTS, most), network.period / min(_USUAL_SLOTS, most)


@inlined
def slot_at(time: float, count: int, width: float) -> int:
    return int(time * (1 + ROUNDING) / width) % count


@inlined
def spread(totals: np.ndarray, width: float, start: float, end: float, weight: float) -> None:
    """Add `weight` times the time from `start` to `end` to the slots in which it falls."""
    count = len(totals)
    if count == 1:
        totals[0] += weight * (end - start)
        return
    periods = int((end - start) / (width * count))
    for slot in range(count if periods else 0):
        totals[slot] += weight * periods * width
    start += periods * width * count
    slot = int(start * (1 + ROUNDING) / width)
    while start < end * (1 - ROUNDING):
        edge = min((slot + 1) * width, end)
        totals[slot % count] += weight * (edge - start)
        start, slot = edge, slot + 1
