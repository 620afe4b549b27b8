"""Times with units, on a clock that may count working hours only."""

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks

_SPELLINGS = {
    "second": ("s", "sec", "secs", "seconds"),
    "minute": ("min", "mins", "minutes"),
    "hour": ("h", "hr", "hrs", "hours"),
    "day": ("d", "days"),
    "week": ("w", "wk", "wks", "weeks"),
    "month": ("months",),
    "year": ("y", "yr", "yrs", "years"),
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words)}
_TIME = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*([^\W\d]*)\.?")
_RATE = re.compile(r"(.+?)\s*(?:patients?\s*)?(?:/|\s(?:per|an?|each|every)\s)\s*(.+)")
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = re.compile(r"(?:([a-z]{3,9})\.?,?\s*)?(?:(\d\d?):(\d\d)(?::(\d\d))?)?")
_WEEKS_PER_YEAR = 365.25 / 7


@dataclass(frozen=True)
class Units:
    """Converts times to ``time_unit``. A day and a week last as many hours as the user says."""

    time_unit: str
    hours_per_day: float
    hours_per_week: float

    @classmethod
    def checked(cls, time_unit: Any, hours_per_day: Any, hours_per_week: Any) -> "Units":
        unit = unit_named(time_unit, "time_unit")
        day = checks.number(hours_per_day, "hours_per_day", positive=True, most=24)
        week = checks.number(hours_per_week, "hours_per_week", positive=True, most=168)
        if week < day:
            raise ModelError(f"hours_per_week ({week:g}) is less than hours_per_day ({day:g})")
        return cls(unit, day, week)

    def time(self, value: Any, place: str, *, positive: bool = False) -> float:
        """A number in ``time_unit``, from a number or from text such as ``"15 min"``."""
        if not isinstance(value, str):
            return checks.number(value, place, positive=positive)
        match = _TIME.fullmatch(value.strip().lower()) if len(value) < 100 else None
        if not match:
            hint = "; write decimals with a point" if "," in value else ""
            raise ModelError(
                f"{place} must be a time such as 0.25 or '15 min', not {checks.shown(value)}{hint}"
            )
        amount = checks.number(float(match[1]), place, positive=positive)
        if not match[2]:
            return amount
        return amount * self._seconds(unit_named(match[2], place)) / self._seconds(self.time_unit)

    def rate(self, value: Any, place: str) -> float:
        """A number per ``time_unit``, from a number or from text such as ``"3/day"``."""
        if not isinstance(value, str):
            return checks.number(value, place)
        match = _RATE.fullmatch(value.strip().lower()) if len(value) < 100 else None
        count = _TIME.fullmatch(match[1]) if match else None
        if not match or not count or count[2] or not match[2][-1].isalpha():
            hint = "; write decimals with a point" if "," in value else ""
            raise ModelError(
                f"{place} must be a number, or text such as '3 per day', not "
                f"{checks.shown(value)}{hint}"
            )
        span = f"1 {match[2]}" if match[2][0].isalpha() else match[2]
        return checks.number(float(count[1]), place) / self.time(span, place, positive=True)

    def moment(self, value: Any, place: str) -> float:
        """A time within a cycle, or "08:00" or "Mon 08:00". Time 0 is Monday 00:00."""
        if not (match := clock_time(value)):
            return self.time(value, place)
        if (self.hours_per_day, self.hours_per_week) != (24, 168):
            raise ModelError(
                f"{place}: {checks.shown(value)} is a time on the clock, but this hospital counts "
                "working hours only: give the hours since opening, as in '2 h'"
            )
        days = [n for n, day in enumerate(_WEEKDAYS) if day.startswith(match[1] or "")]
        hours, minutes, seconds = (int(part or 0) for part in match.groups()[1:])
        if not days or minutes > 59 or seconds > 59 or (hours, minutes, seconds) > (24, 0, 0):
            raise ModelError(
                f"{place} must be as in '08:00' or 'Mon 08:00', not {checks.shown(value)}"
            )
        return (((24 * days[0] + hours) * 60 + minutes) * 60 + seconds) / self._seconds(
            self.time_unit
        )

    def words(self, time: float) -> str:
        """A time in the largest unit that shows it simply, such as ``"3 weeks"``."""
        seconds = time * self._seconds(self.time_unit)
        for unit in ("week", "day", "hour", "minute"):
            amount = seconds / self._seconds(unit)
            if amount >= 1 - 1e-9 and abs(amount - round(amount)) < 1e-9:
                return f"{round(amount):,} {unit}{'s' * (round(amount) != 1)}"
        return f"{float(f'{time:.4g}'):,.10g} {self.time_unit}s"

    def clock(self, time: float, period: float) -> str:
        """A moment in a period: as "08:00" or "Mon 08:00" where it is on the calendar."""
        days = period * self._seconds(self.time_unit) / 86_400
        is_calendar = (self.hours_per_day, self.hours_per_week) == (24, 168)
        if not (is_calendar and (days <= 1 + 1e-9 or math.isclose(days, 7))):
            return f"{self.time_unit} {time:,.6g}"
        day, minutes = divmod(round(time * self._seconds(self.time_unit) / 60), 24 * 60)
        weekday = f"{_WEEKDAYS[day % 7][:3].title()} " * (days > 2)
        return f"{weekday}{minutes // 60:02}:{minutes % 60:02}"

    @property
    def counting_span(self) -> tuple[str, float]:
        """Over what a flow of patients is told in a table, and how long that is."""
        is_long = self.hours_per_week != 168 or self._seconds(self.time_unit) > self._seconds("day")
        span = "week" if is_long else "day"
        return f"a {span}", self.time(f"1 {span}", span)

    def _seconds(self, unit: str) -> float:
        week = 3600 * self.hours_per_week
        return {
            "second": 1,
            "minute": 60,
            "hour": 3600,
            "day": 3600 * self.hours_per_day,
            "week": week,
            "month": week * _WEEKS_PER_YEAR / 12,
            "year": week * _WEEKS_PER_YEAR,
        }[unit]


def clock_time(value: Any) -> re.Match[str] | None:
    """The weekday, hours, minutes and seconds of a time on the clock; each may be None."""
    text = value.isoformat("seconds") if isinstance(value, datetime.time) else value
    match = _CLOCK.fullmatch(text.strip().lower()) if isinstance(text, str) else None
    return match if match and match[0] else None


def unit_named(word: Any, place: str) -> str:
    spelling = word.strip().lower() if isinstance(word, str) else ""
    return _UNITS.get(spelling) or checks.known(word, _SPELLINGS, place, "unit")
