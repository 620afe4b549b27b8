"""Patients counted by the day, and the days on which a unit was shut.

A day is a whole number: the hours since some Monday 00:00, divided by 24. What a day usually brings
is the mean of its weekday, at the level of the weeks around it. A day that brings next to nobody is
a *closed* day if the log has more such days than chance would give.
"""

from __future__ import annotations

import datetime

import numpy as np
from scipy import ndimage, special

from toolkit.model.network import ratio

FROM_EPOCH = 72  # hours to add to those since 1 January 1970, which was a Thursday
_DAY_ZERO = datetime.date(1969, 12, 29)  # the Monday before numpy's epoch
_NEXT_TO_NOBODY = 0.1  # of the usual number: a unit that is shut may still take an urgent case
_NEIGHBOURS = 29  # days that give the level: four of each weekday, and still within one season
_TELLING = 0.01  # an empty day says something only where chance gives it less often than this
_UNLIKELY = 0.001  # strict, since every pathway of a log is tested
_MOST_CLOSED = 0.2  # a larger share of empty days is a rhythm, such as a list every other week
# Patients a day. Where there are few, leaving out the empty days makes the rest look busier (below
# the first number) and more regular (below the second) than they are.
_QUIET_DAY, _BUSY_DAY = 4, 7
_BOOKED = 0.2  # a dispersion that this cannot give, on a ward that is used most days
_FEWEST_DAYS = 14  # two of each weekday
_LEAST_DISPERSION = 0.01  # counts that never vary would have none, whose logarithm is needed


def date_of(day: int) -> datetime.date:
    return _DAY_ZERO + datetime.timedelta(int(day))


def month_of(days: np.ndarray) -> np.ndarray:
    """From 0 for January."""
    return (np.datetime64(_DAY_ZERO) + days).astype("datetime64[M]").astype(int) % 12


def daily_counts(times: np.ndarray, days: np.ndarray) -> np.ndarray:
    """On each of these consecutive `days`."""
    if not len(days):
        return np.zeros(0)
    at = (times // 24).astype(int) - days[0]
    return np.bincount(at[(at >= 0) & (at < len(days))], minlength=len(days)).astype(float)


def by_weekday(counts: np.ndarray, days: np.ndarray, level: np.ndarray) -> np.ndarray:
    """What each day should bring, if that is its `level` times a number for its weekday."""
    weekday = days % 7
    totals = np.bincount(weekday, counts * (level > 0), 7)
    return ratio(totals, np.bincount(weekday, level, 7))[weekday] * level


def closed_days(times: np.ndarray, days: np.ndarray) -> np.ndarray:
    if len(days) < _FEWEST_DAYS:
        return days[:0]
    counts = daily_counts(times, days)
    of_weekday = by_weekday(counts, days, np.ones(len(days)))
    is_open = counts > _NEXT_TO_NOBODY * of_weekday
    seen, expected = (
        ndimage.convolve1d(x * is_open, np.ones(_NEIGHBOURS), mode="constant")
        for x in (counts, of_weekday)
    )
    usual = of_weekday * ratio(seen, expected, 1.0)
    if not is_open.any():
        return days[:0]
    dispersion = ((counts - usual) ** 2)[is_open].sum() / usual[is_open].sum()
    few = np.floor(_NEXT_TO_NOBODY * usual)
    is_booked = dispersion < _BOOKED
    least = np.where(is_booked | (of_weekday >= _BUSY_DAY), _LEAST_DISPERSION, 1.0)
    chance = _chance_of_so_few(few, usual, np.maximum(dispersion, least))
    is_telling = (chance < _TELLING) & (is_booked | (of_weekday >= _QUIET_DAY))
    closed = days[is_telling & (counts <= few)]
    is_mostly_used = chance < _MOST_CLOSED / 2
    if not len(closed) or np.mean((counts <= few)[is_mostly_used]) > _MOST_CLOSED:
        return days[:0]
    is_clear = special.pdtrc(len(closed) - 1, chance[is_telling].sum()) < _UNLIKELY
    return closed if is_clear else days[:0]


def _chance_of_so_few(few: np.ndarray, mean: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Chernoff's bound for a Poisson count, scaled to be exact for a (negative) binomial's 0."""
    return np.exp(-special.kl_div(few, mean) / special.exprel(np.log(dispersion)))
