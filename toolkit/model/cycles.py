"""A value that changes with the hour or the weekday, and repeats: a roster, or a rate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.units import Units, clock_time, has_weekday

_KEYS = ("period", "from", "values")
# Hours read as minutes fill a 60th of a day, and days read as hours a 24th of a week.
_CROWDED = 1 / 20


@dataclass(frozen=True, eq=False)
class Cycle:
    """``values[n]`` holds from ``starts[n]``. The first start is 0."""

    period: float
    starts: np.ndarray
    values: np.ndarray
    warning: str | None = None  # that it may not say what was meant

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.starts, append=self.period)

    @property
    def mean(self) -> float:
        return float(self.values @ self.lengths / self.period)

    @property
    def open_share(self) -> float:
        return float((self.values > 0) @ self.lengths / self.period)

    @property
    def least_open(self) -> float:
        return float(self.values[self.values > 0].min())

    def with_peak(self, peak: float) -> Cycle:
        """The same number added to every open shift, so that the largest has `peak`."""
        added = peak - self.values.max()
        return replace(self, values=np.where(self.values > 0, self.values + added, 0.0))

    def at(self, times: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.starts, times % self.period, "right") - 1]

    def integral(self, times: np.ndarray) -> np.ndarray:
        """The area under the cycle from time 0."""
        whole, part = np.divmod(times, self.period)
        areas = np.concatenate([[0], np.cumsum(self.values * self.lengths)])
        return whole * areas[-1] + np.interp(part, [*self.starts, self.period], areas)


def read_cycle(
    given: Mapping[str, Any], units: Units, place: str, value: Callable[[Any, str], float]
) -> Cycle:
    checks.table(given, _KEYS, (), place)
    for key in _KEYS[1:]:
        _require_list(given[key], f"{place}: {key}")
    if len(given["from"]) != len(given["values"]):
        raise ModelError(
            f"{place}: from and values must be equally long, but from has {len(given['from'])} "
            f"entries and values has {len(given['values'])}"
        )
    period, starts, warning = read_moments(given, "from", units, place)
    values = [value(v, f"{place}: entry {n} of values") for n, v in enumerate(given["values"], 1)]
    values = [values[n] for n in np.argsort(starts)]
    starts = sorted(starts)
    if starts[0] > 0:  # the last value runs on into the next period
        starts, values = [0.0, *starts], [values[-1], *values]
    return Cycle(period, np.array(starts), np.array(values, float), warning)


def read_moments(
    given: Mapping[str, Any], key: str, units: Units, place: str
) -> tuple[float, list[float], str | None]:
    """The period, the moments under `key`, and a warning if they may not say what was meant.

    They count from time 0, so those with weekdays are out of order if today is no Monday.
    """
    _require_list(given[key], f"{place}: {key}")
    checks.within_limit(len(given[key]), limits.CYCLE_ENTRIES, "entries", place)
    period = units.time(given["period"], f"{place}: period", positive=True)
    times = [units.moment(t, f"{place}: entry {n} of {key}") for n, t in enumerate(given[key], 1)]
    for position, (earlier, later) in enumerate(itertools.pairwise(times), 2):
        if later <= earlier:
            raise ModelError(
                f"{place}: {key} is out of order: entry {position} ({later:g}) must come after "
                f"entry {position - 1} ({earlier:g})"
            )
    if times[-1] >= period:
        raise ModelError(
            f"{place}: {key} has {times[-1]:g}, which is not within the period ({period:g})"
        )
    warning = _doubt_about_unit(given[key], period, units, f"{place}, {key}")
    if any(map(has_weekday, given[key])):
        return period, [since_today(time, period, units) for time in times], warning
    return period, times, warning or _doubt_about_weekday(period, units, f"{place}, {key}")


def since_today(since_monday: float, period: float, units: Units) -> float:
    """A moment in a period, counted from time 0."""
    if not units.since_monday:
        return since_monday
    time = (since_monday - units.since_monday) % period
    return 0.0 if min(time, period - time) < 1e-12 * period else time


def weekday_number(name: str, units: Units, place: str) -> int:
    """Monday is 0. On a clock of working hours too, where Tuesday begins as Monday's hours end."""
    is_word = name.isalpha() and len(name) > 2
    number = round(Units("day", 24, 168).moment(name, place)) if is_word else 7
    if number * units.hours_per_day >= units.hours_per_week:
        raise ModelError(
            f'{place} must be weekdays such as "Mon", within the working week, not {name!r}'
        )
    return number


def _doubt_about_weekday(period: float, units: Units, place: str) -> str | None:
    weeks = period / units.time("1 week", place)
    if not (units.today and units.since_monday and math.isclose(weeks, 1)):
        return None
    hint = 'Write weekdays, as in "Mon 08:00"' if units.counts_every_hour else "Make today a Monday"
    return (
        f"At {place} counts its week from today, which is a {units.today:%A}. {hint}, if you mean "
        "it to count from Monday."
    )


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range | np.ndarray)


def _require_list(value: Any, place: str) -> None:
    if not (is_list(value) and len(value)):
        raise ModelError(f"{place} must be a list, not {checks.shown(value)}")


def _doubt_about_unit(given: Sequence[Any], period: float, units: Units, place: str) -> str | None:
    """Moments that crowd the start of a period were probably meant otherwise."""
    last = given[-1]
    if on_the_clock := clock_time(last):
        if on_the_clock[1] or period <= units.time("1 day", place) * (1 + 1e-9):
            return None
        return (
            f"At {place} has no weekday, so its times hold on the first Monday of each "
            f'{units.words(period)} only. Write "Mon {last}", or make the period 1 day.'
        )
    is_bare = not isinstance(last, str) or not any(letter.isalpha() for letter in last)
    if not is_bare or not 0 < (amount := units.time(last, place)) <= _CROWDED * period:
        return None
    lengths = {unit: units.time(f"1 {unit}", place) for unit in ("minute", "hour", "day", "month")}
    fitting = [unit for unit, length in lengths.items() if length > 1 and amount * length < period]
    if not fitting:
        return None
    return (
        f"At {place} counts {units.time_unit}s, the time_unit, so its last moment comes "
        f"{amount:g} {units.time_unit}s into a period of {units.words(period)}. Write the unit "
        f'that you mean, as in "{amount:g} {fitting[-1]}s" or "{amount:g} {units.time_unit}s".'
    )


def common_period(periods: Collection[float]) -> float:
    """After how long all of these repeat together; 0 with none. Failing that, the longest."""
    if not periods:
        return 0.0
    longest = max(periods)
    ratios = [Fraction(period / longest).limit_denominator(100_000) for period in periods]
    multiple = math.lcm(*(max(ratio.numerator, 1) for ratio in ratios))
    return longest * multiple if multiple <= 100 else longest


def whole_periods(time: float, period: float) -> float:
    return math.ceil(time / period - 1e-9) * period if period else time
