"""When a patient who is ready does leave a station that has discharge hours.

How much chance that takes depends on the day on which they are ready, so it cannot be drawn in
advance. Each patient therefore brings a `lot`: the state of a small generator of their own, which
starts from a named stream. With other capacities they meet the same chance, on whichever ward they
lie. Both engines call `moment_of_discharge`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.jit import inlined
from toolkit.simulation.ledger import ROUNDING

# Lehmer's generator, with the constants of C++'s minstd_rand. Its products fit in 64 bits, so
# Python and compiled code agree, and a patient takes only a few draws from it.
_MULTIPLIER = 48_271
_MODULUS = 2**31 - 1


class Lots:
    """Those of one run's patients, in order of arrival."""

    def __init__(self, seed: Seed) -> None:
        self._stream = seed.stream("discharge")

    def draw(self, count: int) -> np.ndarray:
        return 1 + (self._stream.random(count) * (_MODULUS - 1)).astype(np.int64)


@inlined
def moment_of_discharge(
    hours: Any, chances: Any, ready: float, clock_offset: float, lot: int
) -> tuple[float, int]:
    """Gives the moment, in the model's time like `ready`, and the patient's next lot.

    `hours` has the `day`, `opens` and `closes` of a Discharge.
    """
    slack = ROUNDING * (ready + clock_offset)
    day = math.ceil((ready - slack - hours.opens) / hours.day)
    while lot / _MODULUS > chances[day % len(chances)]:
        lot = _next(lot)
        day += 1
    lot = _next(lot)
    time_of_day = hours.opens + lot / _MODULUS * (hours.closes - hours.opens)
    return max(day * hours.day + time_of_day, ready), _next(lot)


@inlined
def _next(lot: int) -> int:
    return lot * _MULTIPLIER % _MODULUS
