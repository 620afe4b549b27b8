"""Whether some days are busier than chance explains: the hospital's ``daily_variation``.

A day's count varies by chance, by batches and by the day's own factor. Batches also show in how a
day's patients fall over its hours, and the day's factor does not. So the hours give the bunching,
and what the days vary beyond that is the daily variation (a moment estimate; Breslow 1984).
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import optimize, special

from toolkit.fitting.demand import Demand
from toolkit.fitting.stays.arrivals import BUNCHED, Arrivals
from toolkit.fitting.stays.spells import DAY
from toolkit.model.network import ratio

_UNLIKELY = 0.01  # as for a season
_UNLIKELY_FOR_A_PATHWAY = 0.001  # stricter, since each is tested
_NOTABLE = 0.03  # less adds under a tenth to the variance of a hundred patients
_MOST = 3.0  # that a model takes
_FEWEST_DEGREES = 14  # of freedom: three weeks, of which one goes into the weekdays' means
_TELLING = 0.5  # patients expected on a day; the chi-squared law fails for days with fewer


def fit_busy_days(
    arrivals: dict[str, Arrivals], demand: Demand
) -> tuple[float, dict[str, Arrivals]]:
    """The daily variation, and the `arrivals` with no batches that it or a season explains."""
    names = [name for name, own in arrivals.items() if not own.is_booked]
    # A change that the model does not follow would pass for busy days, at every ward.
    names = [name for name in names if not demand.is_abrupt(name)]
    if not names or not len(demand.days):
        return 0.0, arrivals
    days = _Days(names, arrivals, demand)
    variation = days.variation()
    if variation < _NOTABLE:
        variation = 0.0
    if not (variation or demand.is_dated):
        return 0.0, arrivals
    arrivals = dict(arrivals)
    for name in names:
        own = arrivals[name]
        days = _Days([name], arrivals, demand)
        if own.batch:
            own = own.bunched(days.dispersion_beside(variation))
        if variation:  # which makes a pathway's average less sure
            own = replace(own, dispersion=max(own.dispersion, days.dispersion()))
        arrivals[name] = own
    return variation, arrivals


class _Days:
    """The counts of some pathways together, on the days on which they expect patients."""

    def __init__(self, names: list[str], arrivals: dict[str, Arrivals], demand: Demand) -> None:
        expected = np.sum([demand.expected(name) for name in names], axis=0)
        is_telling = expected >= _TELLING
        counts = np.sum([demand.counts[name] for name in names], axis=0)
        self._expected = expected[is_telling]
        self._squares = (counts - expected)[is_telling] ** 2
        self._freedom = is_telling.sum() - len(np.unique(demand.days[is_telling] % 7))
        times = np.concatenate([arrivals[name].times for name in names])
        self._bunching = _bunching(times, demand.days)

    def variation(self) -> float:
        if not self._vary_beyond(self._bunching, 0.0, _UNLIKELY):
            return 0.0

        def excess(variation: float) -> float:
            return self._pearson(self._bunching, variation) - self._freedom

        return _MOST if excess(_MOST) > 0 else round(optimize.brentq(excess, 0, _MOST), 2)

    def dispersion(self) -> float:
        return float(ratio(self._squares.sum(), self._expected.sum(), 1.0))

    def dispersion_beside(self, variation: float) -> float:
        """What is left for batches to give; 1 unless it is clear."""
        left = self._bunching
        if self._vary_beyond(left, variation, _UNLIKELY_FOR_A_PATHWAY):
            shared = variation**2 * (self._expected**2).sum() / self._expected.sum()
            left = max(left, self.dispersion() - shared)
        return left if left > BUNCHED else 1.0

    def _vary_beyond(self, bunching: float, variation: float, unlikely: float) -> bool:
        if self._freedom < _FEWEST_DEGREES:
            return False
        return bool(special.chdtrc(self._freedom, self._pearson(bunching, variation)) < unlikely)

    def _pearson(self, bunching: float, variation: float) -> float:
        variance = bunching * self._expected + (variation * self._expected) ** 2
        return float((self._squares / variance).sum())


def _bunching(times: np.ndarray, days: np.ndarray) -> float:
    """The variance of an hour's count over what chance gives, given the count of its day."""
    hours = np.floor(times).astype(int) - DAY * days[0]
    hours = hours[(hours >= 0) & (hours < DAY * len(days))]
    counts = np.bincount(hours, minlength=DAY * len(days)).reshape(-1, DAY)
    squares = variance = 0.0
    for weekday in range(7):
        own = counts[days % 7 == weekday]
        totals = own.sum(axis=1)
        shares = ratio(own.sum(axis=0), totals.sum())
        squares += ((own - np.outer(totals, shares)) ** 2).sum()
        # Each day has its part in the shares, which takes that much off its deviation.
        variance += totals @ (1 - ratio(totals, totals.sum())) * (shares @ (1 - shares))
    return max(squares / variance, 1.0) if not math.isclose(variance, 0, abs_tol=1e-9) else 1.0
