"""What a log shows of demand by date, for each pathway, and how the fit says so.

A pathway's rate is first fitted as the average over the days on which it was open. `Demand` finds
the course of each, and the factor that takes that average to today, which is the day after the log.
It can also set the model back in the log's own dates, so that the two can be compared.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.files.logs.options import Account
from toolkit.fitting.course import DAYS_FOR_A_SEASON, DAYS_FOR_GROWTH, YEAR, Course, fit_courses
from toolkit.fitting.days import FROM_EPOCH, by_weekday, daily_counts, date_of
from toolkit.model import limits
from toolkit.model.dates import MONTHS
from toolkit.model.hospital import Hospital, with_demand

_MOST_NAMED = 6  # more names or dates than these make a sentence unreadable


@dataclass(frozen=True)
class History:
    """When the patients of a pathway came."""

    times: np.ndarray
    closed: np.ndarray  # days
    kinds: tuple[Any, ...]  # what it may share with others, such as its ward


class Demand:
    """The log covers the days of `period`, and has all who came on `days`."""

    def __init__(
        self, histories: Mapping[str, History], days: np.ndarray, period: range, has_dates: bool
    ) -> None:
        self.days = days
        self.period = period
        self._histories = histories
        self._has_dates = has_dates
        self.shows_seasons = has_dates and len(days) >= DAYS_FOR_A_SEASON
        self.counts = {name: daily_counts(x.times, days) for name, x in histories.items()}
        self._shared = self._fit() if self.shows_seasons else [(list(histories), Course())]
        self._courses = {name: course for names, course in self._shared for name in names}
        self.is_dated = any(course.is_dated for course in self._courses.values())
        self.has_closed_days = any(len(x.closed) for x in histories.values())

    @property
    def today(self) -> Any:
        return date_of(self.period.stop) if self.is_dated else None

    def keys(self, name: str) -> dict[str, Any]:
        return self._courses[name].keys()

    def is_abrupt(self, name: str) -> bool:
        return self._courses[name].is_abrupt

    def level(self, name: str) -> float:
        """The pathway's rate in the model, over its average on the log's open days."""
        if not self._courses[name].is_dated:
            return 1.0
        factors = self._factors(name, np.array(self.period))
        is_open = ~np.isin(self.period, self._histories[name].closed)
        return float(1 / factors[is_open].mean())

    def weekly_levels(self, name: str, starts: np.ndarray) -> np.ndarray:
        """Demand over its average, in the weeks from these hours since 1970."""
        if not self._courses[name].is_dated:
            return np.ones(len(starts))
        days = np.add.outer(((starts + FROM_EPOCH) // 24).astype(int), np.arange(7))
        return self.level(name) * self._courses[name].factors(days, self.period.stop).mean(axis=1)

    def expected(self, name: str) -> np.ndarray:
        """What the model makes of each of `counts`."""
        return by_weekday(self.counts[name], self.days, self._factors(name, self.days))

    def as_logged(self, hospital: Hospital, first: int, beyond: int) -> Hospital:
        """The model from day `first` until day `beyond`, shut on the days that the log was."""
        years = (first - self.period.stop) / YEAR
        levels = {name: (1 + x.growth) ** years for name, x in self._courses.items() if x.growth}
        past = with_demand(hospital, levels)
        past.today = date_of(first)
        past.until = date_of(beyond)
        for name, history in self._histories.items():
            past.pathways[name].changes = {
                f"closed {day}": {"from": date_of(day), "until": date_of(day + 1), "factor": 0}
                for day in history.closed[: limits.CHANGES].tolist()
            } or None
        return past

    def explain(self, account: Account) -> None:
        for names, course in self._shared:
            demand = f"Demand{self.of(names)}"
            if course.has_season:
                account.assumptions.append(f"{demand} has a season, {_range(course.season)}.")
            if course.growth:
                account.assumptions.append(
                    f"{demand} changes by {course.growth:+.1%} a year, which is assumed to go on."
                )
            if course.may_be_trend:
                account.doubts.append(
                    f"{demand} was given a season, but a trend or a lasting change fits the log as "
                    "well. If it is that, the coming year will be like the log's last months. Fit "
                    "two years to tell."
                )
            if course.is_abrupt:
                account.doubts.append(
                    f"{demand} changed too fast to be carried on as growth, as when a ward opens "
                    "or closes. The model has the average. Fit the time since then with --period."
                )
        if self.is_dated and len(self.days) < DAYS_FOR_GROWTH:
            account.assumptions.append(
                "A log of under 18 months cannot tell a trend from a season. A season was assumed, "
                "and no growth."
            )
        if self.is_dated:
            account.assumptions.append(
                f"The model is about the year from {self.today}, the day after the log."
            )

    def of(self, names: list[str]) -> str:
        """Which pathways a sentence is about, unless that is all."""
        if len(names) == len(self._histories):
            return ""
        return f" of {_some([repr(name) for name in names])}"

    def explain_closed_days(self, account: Account) -> None:
        names = [name for name, history in self._histories.items() if len(history.closed)]
        if not names:
            return
        closed = np.unique(np.concatenate([self._histories[name].closed for name in names]))
        account.assumptions.append(closed_in_words(closed, self._has_dates, self.of(names)))

    def _factors(self, name: str, days: np.ndarray) -> np.ndarray:
        is_open = ~np.isin(days, self._histories[name].closed)
        return self._courses[name].factors(days, self.period.stop) * is_open

    def _fit(self) -> list[tuple[list[str], Course]]:
        names = list(self._histories)
        parts: dict[Any, set[int]] = {}
        for row, history in enumerate(self._histories.values()):
            for kind in (row, *history.kinds):
                parts.setdefault(kind, set()).add(row)
        courses = fit_courses(
            np.array(list(self.counts.values())),
            np.array([~np.isin(self.days, x.closed) for x in self._histories.values()]),
            self.days,
            [frozenset(rows) for rows in parts.values()],
        )
        return [([names[row] for row in sorted(rows)], course) for rows, course in courses]


def closed_in_words(closed: np.ndarray, has_dates: bool, of: str = "") -> str:
    dates = f" ({_some([str(date_of(day)) for day in closed])})" if has_dates else ""
    days = "1 day" if len(closed) == 1 else f"{len(closed):,} days"
    return (
        f"Next to no patients{of} came on {days}{dates}, taken as closed. The rates are those of "
        "the open days, and the model is never closed."
    )


def _range(season: tuple[float, ...]) -> str:
    low, high = (
        f"{season[month]:g} in {MONTHS[month]}" for month in (np.argmin(season), np.argmax(season))
    )
    return f"with factors from {low} to {high}"


def _some(words: list[str]) -> str:
    named = ", ".join(words[:_MOST_NAMED])
    return f"{named} and more" if len(words) > _MOST_NAMED else named
