"""The stretch of time that a log covers, in working hours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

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


def period_of(visits: Visits, options: Options, account: Account) -> Period:
    times = visits.table["time"].to_numpy()
    if not np.ptp(times):
        raise ModelError(
            "all its visits are at one moment, so it does not tell how often patients come"
        )
    if not visits.is_calendar:
        span = float(np.ptp(times)) * (len(times) + 1) / (len(times) - 1)
        account.assumptions.append(f"The log covers {span:,.1f} working hours.")
        return Period(times.min(), times.min() + span, span, span / 100)
    days = (times // 24).astype(int)
    first, last = days.min(), days.max()
    if last - first < 13:
        days_per_week = min(np.ceil(options.hours_per_week / options.hours_per_day), 7)
        weeks = len(np.unique(days)) / days_per_week
        account.warnings.append("The log covers under two weeks, so its rates are very uncertain.")
    else:
        # Each weekday counts for its share of the visits, so part of a week is measured rightly.
        calendar = np.bincount((np.arange(first, last + 1) + _THURSDAY) % 7, minlength=7)
        usual = np.bincount((days + _THURSDAY) % 7, minlength=7) / calendar
        weeks = float(calendar @ usual / usual.sum())
        _warn_of_the_calendar(days, usual, options, account)
    dates = [str(pd.Timestamp(int(day), unit="D").date()) for day in (first, last)]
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
