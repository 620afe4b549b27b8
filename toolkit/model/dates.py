"""The calendar of a model with a ``today``: between its times and dates.

Time 0 is 00:00 today. Every day is as long as every other, so there is no summer time. On a clock
of working hours, seven days are one working week: it begins on Monday, and the days that it has no
hours left for take no time.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks

MONTHS = (
    "January", "February", "March", "April", "May", "June", "July", "August", "September",
    "October", "November", "December",
)  # fmt: skip
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")
_LOOKS_LIKE_A_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*")
# Times that are worked out in different ways differ by far less than this share of a day.
_ROUNDING = 1e-9
_FIRST_YEAR, _LAST_YEAR = 1800, 2999


@dataclass(frozen=True)
class Calendar:
    today: datetime.date
    day: float  # in the model's time unit
    week: float

    @property
    def since_monday(self) -> float:
        """The time from the start of this week until today."""
        return min(self.today.weekday() * self.day, self.week)

    def time_of(self, moment: datetime.date) -> float:
        start = float(self._starts(np.array(moment.toordinal() - self.today.toordinal())))
        if not isinstance(moment, datetime.datetime):
            return start
        midnight = datetime.datetime.combine(moment.date(), datetime.time())
        return start + self.day * ((moment - midnight) / datetime.timedelta(days=1))

    def datetime_of(self, time: float) -> datetime.datetime:
        """To the second. On a clock of working hours, only its date has a meaning."""
        days = self.days_at(np.array(time))
        part = max(time - float(self._starts(days)), 0.0) / self.day
        midnight = datetime.datetime.combine(self.today, datetime.time())
        return midnight + datetime.timedelta(days=int(days), seconds=round(part * 86_400))

    def label(self, time: float) -> str:
        """Such as "1 Dec 2026"."""
        moment = self.datetime_of(time)
        return f"{moment.day} {MONTHS[moment.month - 1][:3]} {moment.year}"

    def days_at(self, times: np.ndarray) -> np.ndarray:
        """How many calendar days after today each time lies."""
        weeks, rest = np.divmod(times + self.since_monday + _ROUNDING * self.day, self.week)
        return (7 * weeks + rest // self.day).astype(np.int64) - self.today.weekday()

    def months_at(self, times: np.ndarray) -> np.ndarray:
        """January is 0."""
        return self._dates(self.days_at(times)).astype("datetime64[M]").astype(np.int64) % 12

    def edges(self, unit: str, start: float, end: float) -> np.ndarray:
        """`start`, each beginning of a "day", "week" or "month" after it, and `end`."""
        first, last = self.days_at(np.array([start, end]))
        days = np.arange(first, last + 1)
        if unit == "week":
            days = days[(days + self.today.weekday()) % 7 == 0]
        elif unit == "month":
            dates = self._dates(days)
            days = days[dates == dates.astype("datetime64[M]")]
        times = np.unique(self._starts(days))
        slack = _ROUNDING * self.day
        return np.concatenate(
            [[start], times[(times > start + slack) & (times < end - slack)], [end]]
        )

    def _dates(self, days: np.ndarray) -> np.ndarray:
        return np.datetime64(self.today, "D") + days

    def _starts(self, days: np.ndarray) -> np.ndarray:
        weeks, weekdays = np.divmod(days + self.today.weekday(), 7)
        return weeks * self.week + np.minimum(weekdays * self.day, self.week) - self.since_monday


def date_in(value: Any, place: str) -> datetime.date | None:
    """A date or a date with a time, also from text such as "2026-10-05"; None if it is neither."""
    if isinstance(value, np.datetime64):
        value = str(value.astype("datetime64[s]"))
    if isinstance(value, str) and _LOOKS_LIKE_A_DATE.fullmatch(value.strip()):
        value = _parsed(value.strip(), place)
    if not isinstance(value, datetime.date):
        return None
    if getattr(value, "tzinfo", None):
        raise ModelError(f"{place}: give the hospital's own time, without a time zone, not {value}")
    if not _FIRST_YEAR <= value.year <= _LAST_YEAR:
        raise ModelError(
            f"{place}: the year must be from {_FIRST_YEAR} to {_LAST_YEAR}, not {value}"
        )
    return value


def has_time_of_day(moment: datetime.date) -> bool:
    return isinstance(moment, datetime.datetime) and moment.time() != datetime.time()


def _parsed(text: str, place: str) -> datetime.datetime:
    fault = "write it as year-month-day, as in 2026-10-05"
    if _ISO.fullmatch(text):
        try:
            return datetime.datetime.fromisoformat(text)
        except ValueError as error:
            fault = str(error).partition(":")[0]
    raise ModelError(f"{place}: {checks.shown(text)} is no date; {fault}")


def month_named(name: Any, place: str) -> int:
    """January is 0."""
    typed = name.strip().rstrip(".").casefold() if isinstance(name, str) else ""
    for number, month in enumerate(MONTHS):
        if len(typed) >= 3 and month.casefold().startswith(typed):
            return number
    short = [month[:3] for month in MONTHS]
    return short.index(checks.known(name, short, place, "month"))
