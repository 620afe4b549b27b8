"""The rate of arrivals in each hour of the week, in no more steps than the counts support."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from toolkit.fitting.stays.spells import DAY, WEEK
from toolkit.model.network import ratio

_WEEKDAYS = 5
# A step must raise twice the log-likelihood by what Schwarz's criterion asks, and by at least this.
_LEAST_PENALTY = 7.5
# A step that may lie at any hour of the week has that many more chances to fit noise.
_ANY_HOUR = 1.6


def hourly_rates(
    counts: np.ndarray,
    exposure: np.ndarray,
    dispersion: float,
    of_all: np.ndarray | None,
    has_hours: bool,
) -> np.ndarray:
    """`of_all` are the rates of all patients together, whose shape a small group may borrow."""
    penalty = max(math.log(counts.sum()), _LEAST_PENALTY) * dispersion
    sees_weeks, sees_days = exposure.min() >= 1.5, has_hours and exposure.sum() >= 2 * DAY
    counts, exposure = (np.reshape(x, (-1, DAY)) for x in (counts, exposure))
    if not has_hours:
        counts = counts.mean(axis=1, keepdims=True) * np.ones(DAY)
    shapes: list[tuple[np.ndarray, float]] = [(np.ones(counts.shape), 0)]
    if sees_days:
        shapes.append(_by_hour(counts, exposure, [slice(None)], penalty))
    if sees_days and sees_weeks:
        shapes.append(
            _by_hour(counts, exposure, [slice(_WEEKDAYS), slice(_WEEKDAYS, None)], penalty)
        )
    for shape, hours in shapes[:] if sees_weeks else ():
        factors, more = _steps(counts.sum(axis=1), (exposure * shape).sum(axis=1), penalty)
        shapes.append((shape * factors[:, None], hours + more))
    if sees_days and sees_weeks:
        rates, steps = _steps(counts.ravel(), exposure.ravel(), _ANY_HOUR * penalty)
        shapes.append((rates.reshape(-1, DAY), _ANY_HOUR * steps))
    if of_all is not None:
        shapes.insert(0, (of_all.reshape(-1, DAY), 0))
    scaled = [(shape * counts.sum() / (shape * exposure).sum(), steps) for shape, steps in shapes]

    def score(rates: np.ndarray, steps: float) -> float:
        """To have any steps at all costs one more, so that chance seldom makes a cycle."""
        return 2 * special.xlogy(counts, rates).sum() - penalty * (steps + bool(steps))

    return max(scaled, key=lambda candidate: score(*candidate))[0].reshape(WEEK)


def _by_hour(
    counts: np.ndarray, exposure: np.ndarray, kinds: list[slice], penalty: float
) -> tuple[np.ndarray, int]:
    """One profile for each kind of day."""
    rates, steps = np.zeros(counts.shape), len(kinds) - 1
    for days in kinds:
        rates[days], more = _steps(counts[days].sum(axis=0), exposure[days].sum(axis=0), penalty)
        steps += more
    return rates, steps


def _steps(counts: np.ndarray, exposure: np.ndarray, penalty: float) -> tuple[np.ndarray, int]:
    """The best rates that are constant by stretches, and how many steps they have.

    This is optimal partitioning (Jackson et al. 2005), on the Poisson likelihood.
    """
    total, time = (np.cumsum([0, *x]) for x in (counts, exposure))
    best, begins = np.zeros(len(total)), np.zeros(len(total), int)
    for end in range(1, len(total)):
        inside = total[end] - total[:end]
        scores = best[:end] + 2 * special.xlogy(inside, ratio(inside, time[end] - time[:end], 1.0))
        best[end], begins[end] = scores.max() - penalty, scores.argmax()
    rates, end, steps = np.zeros(len(counts)), len(counts), -1
    while end:
        begin = begins[end]
        rates[begin:end] = ratio(total[end] - total[begin], time[end] - time[begin])
        end, steps = begin, steps + 1
    return rates, steps
