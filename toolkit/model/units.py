"""Times with units, on a clock that may count working hours only."""

import datetime
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.dates import Calendar, date_in, has_time_of_day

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
    today: datetime.date | None = None

    @classmethod
    def checked(
        cls, time_unit: Any, hours_per_day: Any, hours_per_week: Any, today: Any = None
    ) -> "Units":
        unit = unit_named(time_unit, "time_unit")
        day = checks.number(hours_per_day, "hours_per_day", positive=True, most=24)
        week = checks.number(hours_per_week, "hours_per_week", positive=True, most=168)
        if week < day:
            raise ModelError(f"hours_per_week ({week:g}) is less than hours_per_day ({day:g})")
        if today is None:
            return cls(unit, day, week)
        date = date_in(today, "today")
        if date is None or has_time_of_day(date):
            raise ModelError(f"today must be a date such as 2026-10-05, not {checks.shown(today)}")
        if week > 7 * day:
            raise ModelError(
                f"with a today, hours_per_week ({week:g}) must fit in seven days of {day:g} hours"
            )
        return cls(unit, day, week, datetime.date(date.year, date.month, date.day))

    @cached_property
    def calendar(self) -> Calendar | None:
        if self.today is None:
            return None
        return Calendar(self.today, self.time("1 day", "day"), self.time("1 week", "week"))

    @property
    def since_monday(self) -> float:
        """At time 0."""
        return self.calendar.since_monday if self.calendar else 0.0

    @property
    def counts_every_hour(self) -> bool:
        return (self.hours_per_day, self.hours_per_week) == (24, 168)

    def require_today(self, place: str) -> Calendar:
        if not self.calendar:
            raise ModelError(
                f"{place} goes by the date, so the hospital needs a today, as in today = 2026-10-05"
            )
        return self.calendar

    def instant(self, value: Any, place: str) -> float:
        """A time since time 0, or a date. A date before today gives a negative time."""
        date = date_in(value, place)
        if date is None:
            return self.time(value, place)
        if has_time_of_day(date) and not self.counts_every_hour:
            raise ModelError(
                f"{place}: {date} has a time on the clock, but this hospital counts working hours "
                "only: give a date"
            )
        return self.require_today(place).time_of(date)

    def date_words(self, time: float) -> str:
        """An instant, as a date if there is a calendar."""
        return self.calendar.label(time) if self.calendar else self.words(time)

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
        """A time within a cycle, or "08:00" or "Mon 08:00", which counts from Monday 00:00."""
        if not (match := clock_time(value)):
            return self.time(value, place)
        if not self.counts_every_hour:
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
        if not (self.counts_every_hour and (days <= 1 + 1e-9 or math.isclose(days, 7))):
            return f"{self.time_unit} {time:,.6g}"
        day, minutes = divmod(
            round((time + self.since_monday) * self._seconds(self.time_unit) / 60), 24 * 60
        )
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


def has_weekday(moment: Any) -> bool:
    return bool((on_the_clock := clock_time(moment)) and on_the_clock[1])
