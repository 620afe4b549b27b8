"""The stretch of time that a log covers, in working hours."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from toolkit.errors import ModelError
from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.visits import Visits

_THURSDAY = 3  # 1 January 1970


@dataclass(frozen=True)
class Period:
    """From `start` to `end` on the log's own axis."""

    start: float
    end: float
    working_hours: float
    week: float  # a length on that axis over which arrivals can be counted and compared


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
        return Period(start, start + span, span, span / 100)
    days = (times // 24).astype(int)
    first, last = days.min(), days.max()
    if visits.period:
        first, last = int(visits.period[0] // 24), int(np.ceil(visits.period[1] / 24)) - 1
    if last - first < 13:
        days_per_week = min(np.ceil(options.hours_per_week / options.hours_per_day), 7)
        weekdays = (np.arange(first, last + 1) + _THURSDAY) % 7
        worked = np.count_nonzero(weekdays < days_per_week) if visits.period else 0
        weeks = max(len(np.unique(days)), worked) / days_per_week
        account.warnings.append("The log covers under two weeks, so its rates are very uncertain.")
    else:
        # Each weekday counts for its share of the visits, so part of a week is measured rightly.
        calendar = np.bincount((np.arange(first, last + 1) + _THURSDAY) % 7, minlength=7)
        usual = np.bincount((days + _THURSDAY) % 7, minlength=7) / calendar
        weeks = float(calendar @ usual / usual.sum())
        _warn_of_the_calendar(days, usual, options, account)
    dates = [str(np.datetime64(int(day), "D")) for day in (first, last)]
    account.assumptions.append(
        f"The log covers {dates[0]} to {dates[1]}: {weeks:.1f} weeks of {options.hours_per_week:g} "
        "working hours."
    )
    return Period(24.0 * first, 24.0 * (last + 1), weeks * options.hours_per_week, 168.0)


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
