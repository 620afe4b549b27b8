"""A station's discharge hours: when a patient who is ready gives up the server."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.cycles import weekday_number
from toolkit.model.units import Units, has_weekday

# With less chance than this in a whole week, patients would stay for years.
_LEAST_WEEKLY_CHANCE = 0.01


@dataclass(frozen=True)
class Discharge:
    """Day n runs from n x `day`, and has ``chances[n % len(chances)]``; n may be negative."""

    day: float
    opens: float  # within the day; who is ready by then may go
    closes: float
    chances: tuple[float, ...]  # that one who is ready does go
    warning: None = None  # as other cycles have; its times cannot be misread

    @property
    def period(self) -> float:
        return self.day * len(self.chances)

    @cached_property
    def days_missed(self) -> np.ndarray:
        """Moments 0 to 3 of the days for which one is held back, by the first day one may go.

        On a day that is missed, it is one more than from the next day on.
        """
        size = len(self.chances)
        to_next_day = np.roll(np.diag(1 - np.array(self.chances)), 1, axis=1)
        moments = [np.ones(size)]
        for power in (1, 2, 3):
            lower = sum(math.comb(power, k) * moments[k] for k in range(power))
            moments.append(np.linalg.solve(np.eye(size) - to_next_day, to_next_day @ lower))
        return np.array(moments)

    @cached_property
    def wait_moments(self) -> np.ndarray:
        """Moments 0 to 3 of the time for which a server is kept, if visits end at random times.

        It is the time until the hours next open, the days that are missed, and a part of the hours.
        """
        powers = np.arange(4)
        until_open = self.day**powers / (powers + 1)
        missed = self.day**powers * self.days_missed.mean(axis=1)
        within_hours = (self.closes - self.opens) ** powers / (powers + 1)
        return moments_of_sum(moments_of_sum(until_open, missed), within_hours)


def moments_of_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Moments 0 to 3 of the sum of two independent times, from the same of each."""
    return np.array(
        [sum(math.comb(n, k) * first[k] * second[n - k] for k in range(n + 1)) for n in range(4)]
    )


def read_discharge(given: Any, units: Units, place: str) -> Discharge:
    table = checks.table(given, ("from", "until"), ("days",), place)
    day = units.time("1 day", place)
    opens = _time_of_day(table["from"], day, units, f"{place}: from")
    closes = _time_of_day(table["until"], day, units, f"{place}: until")
    if closes < opens:
        raise ModelError(
            f"{place}: until ({checks.shown(table['until'])}) is before from "
            f"({checks.shown(table['from'])}); the hours must lie within one day"
        )
    if table.get("days") is None:
        return Discharge(day, opens, closes, (1.0,))
    return Discharge(day, opens, closes, _chances(table["days"], units, f"{place}: days"))


def _time_of_day(given: Any, day: float, units: Units, place: str) -> float:
    if has_weekday(given):
        raise ModelError(f"{place} must be a time of day; give the weekdays in days")
    time = units.moment(given, place)
    if time > day * (1 + 1e-9):
        raise ModelError(
            f'{place} must lie within the day, as in "12:00", not {checks.shown(given)}'
        )
    return min(time, day)


def _chances(given: Any, units: Units, place: str) -> tuple[float, ...]:
    """For each day of the week that begins at time 0."""
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{place} must give a chance by weekday, as in {{ Sat = 0.5, Sun = 0 }}, not "
            f"{checks.shown(given)}"
        )
    days_in_week = units.hours_per_week / units.hours_per_day
    if abs(days_in_week - round(days_in_week)) > 1e-9:
        raise ModelError(f"{place} needs a week of whole days, but this one has {days_in_week:g}")
    stated: dict[int, float] = {}
    for name, chance in given.items():
        number = weekday_number(checks.name(name, place), units, place)
        if number in stated:
            raise ModelError(f"{place} names the weekday {name!r} twice")
        stated[number] = checks.number(chance, f"{place}: {name}", most=1)
    chances = [stated.get(number, 1.0) for number in range(round(days_in_week))]
    if sum(chances) < _LEAST_WEEKLY_CHANCE:
        raise ModelError(f"{place}: nobody may leave on any day of the week")
    today = round(units.since_monday / units.time("1 day", place)) % len(chances)
    return tuple(chances[today:] + chances[:today])
