"""The parts of the day or week whose arrivals need lengths of their own.

Those who come in the evening may stay the night, and those who come on Friday the weekend. The test
is whether the log's occupancy by hour survives a shuffle of the lengths within each band.
"""

from __future__ import annotations

import numpy as np

from toolkit.fitting.stays.arrivals import CALENDAR
from toolkit.fitting.stays.occupancy import bed_hours
from toolkit.fitting.stays.spells import DAY, WEEK

# Into how many bands, of equally many patients, which period is cut: in the order tried.
_CUTS = (
    (1, DAY),
    (2, DAY),
    (3, DAY),
    (4, DAY),
    (6, DAY),
    (7, WEEK),
    (8, DAY),
    (12, DAY),
    (14, WEEK),
    (28, WEEK),
)
_FEWEST_IN_A_BAND, _ENOUGH_STAYS, _SHUFFLES = 40, 20_000, 30
# A misfit counts beyond this share of the peak, and beyond so many standard deviations.
_NOTABLE, _CLEARLY = 0.025, 4.5


def time_bands(reached: np.ndarray, length: np.ndarray) -> dict[str, np.ndarray]:
    """By name, which hours of the week each band has. One without a name has them all."""
    rng = np.random.default_rng(0)
    some = rng.permutation(np.lexsort([length, reached]))[:_ENOUGH_STAYS]
    reached, length, tried = reached[some], length[some], []
    for count, period in _CUTS:
        if count > 1 and len(some) < count * _FEWEST_IN_A_BAND:
            break
        starts = np.unique(
            np.quantile(reached % period // 1, np.arange(count) / count, method="lower")
        )
        band = (np.searchsorted(starts, np.arange(WEEK) % period, "right") - 1) % len(starts)
        misfit = (
            _misfit(reached, length, band[(reached % WEEK).astype(int)], rng) if len(some) else 0
        )
        tried.append((misfit, starts, period, band))
        if misfit <= 1:
            break
    _, starts, period, band = min(tried, key=lambda entry: entry[0])
    names = [f"from {CALENDAR.clock(start, period)}" * (len(starts) > 1) for start in starts]
    return {name: band == number for number, name in enumerate(names)}


def _misfit(
    start: np.ndarray, length: np.ndarray, band: np.ndarray, rng: np.random.Generator
) -> float:
    """Over 1 if the bands do not explain the occupancy, over the week or over the day."""
    by_band = np.argsort(band, kind="stable")
    shuffled = [
        bed_hours(
            start[by_band], start[by_band] + length[np.lexsort([rng.random(len(band)), band])]
        )
        for _ in range(_SHUFFLES)
    ]
    weekly = np.array([bed_hours(start, start + length), *shuffled])
    misfits = []
    for seen, *others in (weekly, weekly.reshape(len(weekly), -1, DAY).sum(axis=1)):
        variance = np.var(others, axis=0, ddof=1)
        chance = _CLEARLY * np.sqrt(np.maximum(variance, variance.mean()))
        allowed = np.maximum(chance, _NOTABLE * seen.max() + 1e-9)
        misfits.append(np.max(np.abs(seen - np.mean(others, axis=0)) / allowed))
    return float(max(misfits))
