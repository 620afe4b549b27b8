"""One station in each of the equal ticks of a period: what `periodic` and `crowding` work from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.twin.distribution import Distribution

_PLACES = 12  # in a larger batch or booking, so many stand for all


@dataclass(frozen=True, eq=False)
class Clocked:
    tick: float  # its length
    random: np.ndarray  # mean arrivals
    booked: np.ndarray  # arrivals at the tick's start
    companions: float  # of each who comes at random
    servers: np.ndarray
    lengths: Distribution  # of a visit
    room: float
    impatience: float
    arrival_scv: float
    visit_scv: float  # as the queue feels it
    peakedness: float  # as in `Bunches`


def places(others: float) -> np.ndarray:
    """How many may be ahead of a patient who comes with so many others, all equally likely."""
    others = max(others, 0)
    count = min(int(np.ceil(others - 1e-3)) + 1, _PLACES)
    return np.maximum((np.arange(count) + 0.5) / count * (others + 1) - 0.5, 0)
