"""How one kind of patient comes: at random, in batches or by appointment, and at which hours."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from toolkit.fitting.rounding import rounded, uncertainty
from toolkit.fitting.stays.cycle import hourly_rates
from toolkit.fitting.stays.spells import DAY, WEEK
from toolkit.fitting.stays.window import Window
from toolkit.model.distributions import Empirical
from toolkit.model.units import Units

CALENDAR = Units("hour", 24, 168)
# Counts are taken as random unless their variance over their mean lies outside these, clearly.
_REGULAR, BUNCHED, _UNLIKELY = 0.7, 1.3, 0.001
# Counts are compared over about a stay, since that is what decides the occupancy.
_SHORTEST_SPAN, _LONGEST_SPAN, _BINS_AN_HOUR = 1, 48, 4
# Patients have set times if so few times of day cover nearly all of them.
_SET_TIMES, _NEARLY_ALL, _FEWEST_FOR_SET_TIMES = 6, 0.95, 30
_SLOT = 5 / 60
_LEAST_DISPERSION = 0.05


@dataclass(frozen=True)
class Arrivals:
    """Patients at each hour of the week; or, if they are booked, at each of some `moments`."""

    patients: np.ndarray
    moments: np.ndarray
    dispersion: float  # the variance of a count over its mean
    times: np.ndarray  # at which they came in the log
    window: Window  # with the days on which they were not taken
    is_booked: bool = False
    batch: Any = None
    count: int = 0  # of the patients on whom the rate rests

    @property
    def in_words(self) -> str:
        if self.is_booked:
            return "by appointment"
        days = self.patients.reshape(-1, DAY)
        cycle = "a weekly" if np.ptp(days, axis=0).any() else "a daily" if np.ptp(days) else "no"
        return f"at random, with {cycle} cycle"

    def in_band(self, hours: np.ndarray, seen: float, window: Window) -> Arrivals:
        """Those who come in these `hours` of the week, of whom so many were `seen`."""
        patients = self.patients * hours[self.moments.astype(int)]
        exposure = replace(window, closed=self.window.closed).exposure()
        expected = 0 if self.is_booked else patients @ exposure
        times = self.times[hours[(self.times % WEEK).astype(int)]]
        return replace(self, patients=patients * (seen / expected if expected else 1), times=times)

    def keys(self, count: int) -> dict[str, Any]:
        """A pathway's ``arrivals``, given that `count` patients were seen; none if nobody comes.

        They are `written` only once all pathways are known, as those share seasons and busy days.
        """
        return {"arrivals": replace(self, count=count)} if self.patients.any() else {}

    def bunched(self, dispersion: float) -> Arrivals:
        """With batches that give only this `dispersion`."""
        return replace(self, batch=_batch(self.times, dispersion, bool((self.times % DAY).any())))

    def written(self, level: float) -> dict[str, Any]:
        """The arguments of `add_pathway`, for `level` times the log's average."""
        patients = self.patients * level
        keys = {"uncertainty": uncertainty(self.count, max(self.dispersion, _LEAST_DISPERSION))}
        if self.is_booked:
            at = [CALENDAR.clock(moment, WEEK) for moment in self.moments[patients > 0]]
            laws = [_count(mean, self.dispersion) for mean in patients[patients > 0]]
            return keys | {"appointments": {"period": "1 week", "at": at, "patients": laws}}
        mean_batch = np.average(self.batch.values, weights=self.batch.weights) if self.batch else 1
        return keys | {"rate": _cycle(patients / mean_batch), "batch": self.batch}


def fit_arrivals(
    times: np.ndarray, weights: np.ndarray, stay: float, window: Window, of_all: np.ndarray | None
) -> Arrivals:
    """`stay` is the usual length of one. For `of_all`, see `hourly_rates`."""
    has_hours = bool((times % DAY).any())
    window = window.closed_for(times)
    # In an export by discharge, the last arrivals are mostly missing.
    end = window.end - (0 if window.has_later else 3 * stay)
    span = np.clip(stay, _SHORTEST_SPAN if has_hours else DAY, _LONGEST_SPAN)
    dispersion = _dispersion(times, window.start, end, span, window.closed)
    if has_hours and _has_set_times(times):
        moments, at = np.unique((times % WEEK * 60).round() % (60 * WEEK) / 60, return_inverse=True)
        passes = np.ceil((window.end - moments) / WEEK) - np.ceil((window.start - moments) / WEEK)
        passes -= window.closed_by_weekday()[(moments // DAY).astype(int)]
        patients = np.bincount(at, weights) / np.maximum(passes, 1)
        return Arrivals(patients, moments, dispersion, times, window, is_booked=True)
    if dispersion < 1:
        return _in_slots(times, weights, window, dispersion)
    rates = rates_of(times, weights, window, dispersion, of_all)
    return Arrivals(rates, np.arange(WEEK), dispersion, times, window).bunched(dispersion)


def rates_of(
    times: np.ndarray,
    weights: np.ndarray,
    window: Window,
    dispersion: float,
    of_all: np.ndarray | None,
) -> np.ndarray:
    counts = np.bincount((times % WEEK).astype(int), weights, WEEK)
    return hourly_rates(counts, window.exposure(), dispersion, of_all, bool((times % DAY).any()))


def _dispersion(
    times: np.ndarray, start: float, end: float, span: float, closed: tuple[int, ...]
) -> float:
    """Of the counts in `span` hours, each against that of a week before; 1 unless it is clear."""
    bins, width = int((end - start) * _BINS_AN_HOUR), round(span * _BINS_AN_HOUR)
    lag = _BINS_AN_HOUR * (WEEK if end - start >= 2 * WEEK else DAY)
    if bins <= width + lag:
        return 1.0
    so_far = np.searchsorted(np.sort(times), start + np.arange(bins + 1) / _BINS_AN_HOUR)
    counts = (so_far[width:] - so_far[:-width]).astype(float)
    is_holiday = np.isin((start + np.arange(bins + 1) / _BINS_AN_HOUR) // DAY, closed)
    holidays_so_far = is_holiday.cumsum()
    is_usual = (holidays_so_far[width:] == holidays_so_far[:-width]) & ~is_holiday[:-width]
    are_usual = is_usual[lag:] & is_usual[:-lag]
    change, both = (
        (counts[lag:] - counts[:-lag])[are_usual],
        (counts[lag:] + counts[:-lag])[are_usual],
    )
    if not both.any():
        return 1.0
    dispersion = float(change @ change / both.sum())
    # Satterthwaite's degrees of freedom, had the counts been Poisson.
    freedom = both.sum() ** 2 / (1.5 * both @ both) / width
    chance = special.chdtr(freedom, dispersion * freedom)
    is_clear = min(chance, 1 - chance) < _UNLIKELY and not _REGULAR < dispersion < BUNCHED
    return dispersion if is_clear else 1.0


def _has_set_times(times: np.ndarray) -> bool:
    counts = np.sort(np.unique((times % DAY * 60).round(), return_counts=True)[1])
    return len(times) >= _FEWEST_FOR_SET_TIMES and counts[-_SET_TIMES:].sum() >= _NEARLY_ALL * len(
        times
    )


def _in_slots(
    times: np.ndarray, weights: np.ndarray, window: Window, dispersion: float
) -> Arrivals:
    """Each weekday gets slots at the quantiles of its times, each filled by the same chance."""
    days = window.exposure().reshape(-1, DAY).sum(axis=1) / DAY
    slots, chances = [], []
    for weekday in np.unique(times % WEEK // DAY).astype(int):
        is_then = times % WEEK // DAY == weekday
        mean = weights[is_then].sum() / max(days[weekday], 1)
        count = _trials(mean, dispersion)
        slots.append(
            np.quantile(times[is_then] % WEEK, (np.arange(count) + 0.5) / count, method="nearest")
        )
        chances.append(np.full(count, mean / count))
    moments, at = np.unique(
        (np.concatenate(slots) / _SLOT).round() % round(WEEK / _SLOT), return_inverse=True
    )
    patients = np.bincount(at, np.concatenate(chances))
    return Arrivals(patients, (moments * _SLOT).round(9), dispersion, times, window, is_booked=True)


def _trials(mean: float, dispersion: float) -> int:
    return max(round(mean / (1 - dispersion)), math.ceil(mean - 1e-6), 1)


def _count(mean: float, dispersion: float) -> Any:
    """A whole number with about this mean and dispersion."""
    if dispersion == 1:
        return stats.poisson(rounded(mean, 4))
    if dispersion > 1:
        return stats.nbinom(rounded(mean / (dispersion - 1), 4), rounded(1 / dispersion, 4))
    trials = _trials(mean, dispersion)
    chance = rounded(mean / trials, 4)
    return trials if chance >= 1 else stats.binom(trials, chance)


def _batch(times: np.ndarray, dispersion: float, has_hours: bool) -> Empirical | None:
    """The sizes of the groups that came at one moment, if those explain the bunching."""
    if dispersion == 1:
        return None
    sizes = np.unique(times, return_counts=True)[1]
    if has_hours and 0.8 < (sizes @ sizes / sizes.sum()) / dispersion < 1.25:
        values, counts = np.unique(sizes, return_counts=True)
        return Empirical(values.tolist(), counts.tolist())
    # Otherwise they are geometric, with the dispersion that was seen.
    again = (dispersion - 1) / (dispersion + 1)
    values = np.arange(1, math.ceil(math.log(1e-4) / math.log(again)) + 1)
    return Empirical(values.tolist(), [rounded(again ** (n - 1), 3) for n in values])


def _cycle(rates: np.ndarray) -> Any:
    values = np.array([rounded(rate, 4) for rate in rates])
    if not np.ptp(values):
        return float(values[0])
    is_weekly = np.ptp(values.reshape(-1, DAY), axis=0).any()
    period = WEEK if is_weekly else DAY
    starts = np.flatnonzero(np.diff(values[:period], prepend=-1))
    return {
        "period": "1 week" if is_weekly else "1 day",
        "from": [CALENDAR.clock(hour, period) for hour in starts.tolist()],
        "values": values[starts].tolist(),
    }
