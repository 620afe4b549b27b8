"""The stretch of time that a log covers, in working hours."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from toolkit.errors import ModelError
from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.visits import Visits
from toolkit.fitting.days import FROM_EPOCH, by_weekday, closed_days, daily_counts
from toolkit.fitting.demand import closed_in_words

_THURSDAY = 3  # 1 January 1970


@dataclass(frozen=True)
class Period:
    """From `start` to `end` on the log's own axis."""

    start: float
    end: float
    working_hours: float
    week: float  # a length on that axis over which arrivals can be counted and compared
    working_week: float = 168.0  # on that axis
    # For each day of a calendar: the share of a week's visits that it has, or 0 if it was closed.
    day_shares: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def whole_weeks(self) -> tuple[np.ndarray, np.ndarray]:
        """When each starts, and for which share of its usual hours it was open."""
        count = int((self.end - self.start) // self.working_week)
        starts = self.start + self.working_week * np.arange(count)
        if not len(self.day_shares):
            return starts, np.ones(count)
        return starts, self.day_shares[: 7 * count].reshape(-1, 7).sum(axis=1)


def within_period(visits: Visits, account: Account) -> Visits:
    if not visits.period:
        return visits
    table = visits.table
    is_inside = table["time"].between(*visits.period, "left")
    if not is_inside.any():
        raise ModelError("none of its visits lies within the period that was given")
    account.leave_out("outside the period", table.index[~is_inside & ~table["is_added"]], False)
    return replace(visits, table=table[is_inside])


def period_of(visits: Visits, options: Options, account: Account) -> Period:
    times = visits.table["time"].to_numpy()
    if not (np.ptp(times) or visits.period):
        raise ModelError(
            "all its visits are at one moment, so it does not tell how often patients come: "
            "give the dates that it covers with --period FROM TO"
        )
    if not visits.is_calendar:
        spread = float(np.ptp(times)) * (len(times) + 1) / max(len(times) - 1, 1)
        start, span = (
            (visits.period[0], float(np.ptp(visits.period)))
            if visits.period
            else (times.min(), spread)
        )
        account.assumptions.append(f"The log covers {span:,.1f} working hours.")
        return Period(start, start + span, span, span / 100, options.hours_per_week)
    days = (times // 24).astype(int)
    first, last = days.min(), days.max()
    if visits.period:
        first, last = int(visits.period[0] // 24), int(np.ceil(visits.period[1] / 24)) - 1
    day_shares = np.zeros(0)
    if last - first < 13:
        days_per_week = min(np.ceil(options.hours_per_week / options.hours_per_day), 7)
        weekdays = (np.arange(first, last + 1) + _THURSDAY) % 7
        worked = np.count_nonzero(weekdays < days_per_week) if visits.period else 0
        weeks = max(len(np.unique(days)), worked) / days_per_week
        account.warnings.append("The log covers under two weeks, so its rates are very uncertain.")
    else:
        # Each weekday counts for its share of the visits, so part of a week is measured rightly.
        calendar = np.arange(first, last + 1) + _THURSDAY
        closed = closed_days(times + FROM_EPOCH, calendar)
        counts = daily_counts(times + FROM_EPOCH, calendar)
        expected = by_weekday(counts, calendar, 1.0 * ~np.isin(calendar, closed))
        usual = np.array([expected[calendar % 7 == weekday].max() for weekday in range(7)])
        day_shares = expected / usual.sum()
        weeks = float(day_shares.sum())
        _warn_of_the_calendar(np.append(days, closed - _THURSDAY), usual, options, account)
        if len(closed):
            account.assumptions.append(closed_in_words(closed, has_dates=True))
    dates = [str(np.datetime64(int(day), "D")) for day in (first, last)]
    account.assumptions.append(
        f"The log covers {dates[0]} to {dates[1]}: {weeks:.1f} weeks of {options.hours_per_week:g} "
        "working hours."
    )
    return Period(
        24.0 * first,
        24.0 * (last + 1),
        weeks * options.hours_per_week,
        168.0,
        day_shares=day_shares,
    )


def _warn_of_the_calendar(
    days: np.ndarray, usual: np.ndarray, options: Options, account: Account
) -> None:
    if options.hours_per_week <= 60 and usual.min() > 0.3 * usual.max():
        account.warnings.append(
            "Patients are seen on all seven days, but the model's week has "
            f"{options.hours_per_week:g} hours. For day and night, give --hours-per-week 168."
        )
    distinct = np.unique(days)
    if (longest := np.diff(distinct).max(initial=0)) > max(28, 0.1 * np.ptp(days)):
        account.warnings.append(
            f"For {longest} days in a row there is no visit. If the export misses that time, the "
            "rates are too low."
        )
