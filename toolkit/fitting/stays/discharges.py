"""A ward's discharge hours, where its stays end by the clock, and when its patients were ready.

The hours follow from the times of day at which stays end. A log does not say when a patient was
ready to go, only on which day they went: so it was in the 24 hours before that day's cut-off, or
before that of an earlier day on which they were held back. The distribution of the time until ready
is estimated from these intervals (see `readiness`), in turn with the chances by weekday, which are
those that take the patients from the days on which they are ready to the days on which they left.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from toolkit.files.logs.times import has_dates_only
from toolkit.fitting.stays.readiness import DAYS_IN_WEEK, Readiness, cut_off
from toolkit.fitting.stays.spells import DAY
from toolkit.model.discharge import Discharge

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_FEWEST = 30  # stays, below which neither hours nor a distribution can be told
# The mean resultant length of the ends on the clock's face, were they spread evenly over 14 hours.
# Longer hours describe a ward no better than none do.
_BY_THE_CLOCK = 0.52
_CLEARLY = 7  # Rayleigh's statistic at 0.1%
_ALIKE = 0.05  # resultants differ by less if all come within about four hours
_OVERNIGHT = 12  # hours of the median stay. Shorter stays end by the clock because the unit closes.
_TAIL = 0.1  # of the ends on either side, which may be deaths and transfers at any hour
_QUARTER = 0.25  # of an hour, which is as fine as a ward states its hours
# The model lets nobody go on the day they came, if they came after the cut-off. The nights that
# this adds may be this share of all time in bed, which the other stays can make up for.
_MOST_ADDED = 0.03
# A chance must raise twice the log-likelihood by this, which luck does in under 1% of the logs.
_PENALTY = 7.5
_AS_GOOD_AS_CERTAIN = 0.95  # a higher chance keeps under 1% of the beds
_ROUNDS = 4  # after which the chances move by less than their rounding


def fit_discharge(stays: pd.DataFrame, kinds: pd.Series) -> tuple[Discharge | None, pd.Series]:
    """One ward's rule, if it has one, and the time until each of its `stays` was ready to end.

    The times of each of the `kinds` of patient have a distribution of their own.
    """
    lengths = stays["end"] - stays["start"]
    ended = stays[~stays["is_open"]]
    rule = _hours(ended["start"].to_numpy(), ended["end"].to_numpy())
    if rule is None:
        return None, lengths
    kinds = kinds[ended.index]
    kinds = kinds.where(kinds.map(kinds.value_counts()) >= _FEWEST, -1)
    parts = [Readiness(rows, rule) for _, rows in ended.groupby(kinds)]
    weekday_left = cut_off(ended["end"].to_numpy(), rule) // DAY % DAYS_IN_WEEK
    left = np.bincount(weekday_left.astype(int), minlength=DAYS_IN_WEEK)
    for _ in range(_ROUNDS):
        for part in parts:
            part.refine(rule)
        ready = np.sum([part.by_weekday(rule) for part in parts], axis=0)
        rule = replace(rule, chances=_chances(ready, left))
    until_ready = pd.concat([part.times(rule) for part in parts])
    # One who is still in may have been ready for as long as others wait.
    wait = lengths[ended.index].mean() - until_ready.mean()
    return rule, until_ready.reindex(stays.index).fillna((lengths - wait).clip(0))


def as_option(rule: Discharge) -> dict[str, Any]:
    """As `add_station` takes it."""
    hours = {"from": _time_of_day(rule.opens), "until": _time_of_day(rule.closes)}
    days = {day: chance for day, chance in zip(_WEEKDAYS, rule.chances, strict=True) if chance < 1}
    return hours | {"days": days} if days else hours


def _hours(start: np.ndarray, end: np.ndarray) -> Discharge | None:
    """The even spread that has the mean of the times of day of the ends, and their bulk."""
    if len(end) < _FEWEST or has_dates_only(start) or has_dates_only(end):
        return None
    if np.median(end - start) < _OVERNIGHT or not _ends_by_the_clock(start, end):
        return None
    usual = np.angle(_resultant(end)) / (2 * np.pi) * DAY % DAY
    hours = usual + (end - usual + DAY / 2) % DAY - DAY / 2
    width = np.ptp(np.quantile(hours, [_TAIL, 1 - _TAIL])) / (1 - 2 * _TAIL)
    opens = _QUARTER * round((hours.mean() - width / 2) / _QUARTER)
    closes = _QUARTER * round((hours.mean() + width / 2) / _QUARTER)
    if opens < 0 or opens == DAY or closes > DAY:  # a model's hours lie within one day
        return None
    rule = Discharge(DAY, opens, closes, (1.0,) * DAYS_IN_WEEK)
    added = DAY * np.count_nonzero(cut_off(end, rule) < start)
    return rule if added <= _MOST_ADDED * (end - start).sum() else None


def _ends_by_the_clock(start: np.ndarray, end: np.ndarray) -> bool:
    """Stays of a set length end at usual hours too, but their lengths are then more usual still.

    If all come at one hour the two look alike, and only stays of differing days show the clock.
    """
    of_ends = abs(_resultant(end))
    of_lengths = abs(_resultant(end - start))
    if of_ends < _BY_THE_CLOCK or len(end) * of_ends**2 < _CLEARLY:
        return False
    if abs(of_ends - of_lengths) < _ALIKE:
        return bool(np.std(end - start) > DAY / 2 and of_ends > of_lengths - 1e-6)
    return of_ends > of_lengths


def _resultant(times: np.ndarray) -> complex:
    return complex(np.exp(2j * np.pi * times / DAY).mean())


def _chances(ready: np.ndarray, left: np.ndarray) -> tuple[float, ...]:
    """The fewest chances that explain how many `left` on each weekday, given those `ready`.

    Lower chances on all days would look like longer visits, so the best day has a chance of 1.
    """
    best_day = int(np.cumsum(ready - left).argmin())
    each_day = [[day] for day in range(DAYS_IN_WEEK) if day != best_day]
    penalty = max(math.log(left.sum()), _PENALTY)

    def chances_of(values: np.ndarray, groups: list[list[int]]) -> np.ndarray:
        chances = np.ones(DAYS_IN_WEEK)
        for value, days in zip(values, groups, strict=True):
            chances[days] = value
        return chances

    def deviance(values: np.ndarray, groups: list[list[int]]) -> float:
        chances = chances_of(values, groups)
        to_next_day = np.roll(np.diag(1 - chances), 1, axis=0)
        expected = chances * np.linalg.solve(np.eye(DAYS_IN_WEEK) - to_next_day, ready)
        return float(2 * special.kl_div(left, expected + 1e-6).sum())

    found = [(deviance(np.empty(0), []), np.ones(DAYS_IN_WEEK))]
    for groups in ([[5, 6]], [[5], [6]], each_day):
        if min(score for score, _ in found) > penalty * len(groups):
            size = len(groups)
            best = optimize.minimize(deviance, [0.7] * size, (groups,), bounds=[(0, 1)] * size)
            found.append((best.fun + penalty * size, chances_of(best.x, groups)))
    _, chances = min(found, key=lambda pair: pair[0])
    return tuple(np.where(chances > _AS_GOOD_AS_CERTAIN, 1.0, chances.round(2)).tolist())


def _time_of_day(hours: float) -> str:
    return f"{int(hours):02}:{round(hours % 1 * 60):02}"
