"""Where a log cannot give a season or growth: it is too short, or its dates are not the true ones.

The model then has the log's average, and the fit warns if demand was clearly not steady.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from toolkit.files.logs.options import Account
from toolkit.files.logs.visits import Visits

_NOTABLE = 0.1
_FEWEST_WEEKS, _SEASON_WEEKS, _FEWEST_FOR_A_SEASON = 12, 8, 24
# Standard errors. A season needs more, since the busiest of many stretches is picked.
_CLEAR_TREND, _CLEAR_SEASON = 3, 3.8
_WEEK, _YEAR = 168, 24 * 365.25
_FUTURE = (2100 - 1970) * _YEAR
_LONGEST_REAL_LOG = 30 * _YEAR


def warn_of_drift(
    times: ArrayLike,
    weights: ArrayLike,
    start: float,
    end: float,
    week: float,
    what: str,
    account: Account,
) -> None:
    """`what` begins the sentence, as in "Work goes"."""
    weeks = int((end - start) // week)
    if weeks < _FEWEST_WEEKS:
        return
    totals = np.histogram(times, start + week * np.arange(weeks + 1), weights=weights)[0]
    mean, early, late = totals.mean(), totals[: weeks // 3], totals[-(weeks // 3) :]
    change, noise = late.mean() - early.mean(), math.sqrt((early.var() + late.var()) / len(late))
    seasons = np.convolve(totals, np.ones(_SEASON_WEEKS) / _SEASON_WEEKS, "valid")
    # From one week to the next a season hardly shows, so those steps measure chance alone.
    season_noise = math.sqrt(np.mean(np.diff(totals) ** 2) / 2 / _SEASON_WEEKS)
    is_seasonal = np.abs(seasons - mean).max() > max(_NOTABLE * mean, _CLEAR_SEASON * season_noise)
    if abs(change) > max(_NOTABLE * mean, _CLEAR_TREND * noise):
        account.doubts.append(
            f"{what} from {early.mean() / mean:.0%} of its average in the log's first third to "
            f"{late.mean() / mean:.0%} in the last. The model has the average: it takes a "
            "year of dates to fit a season, and 18 months to fit a trend."
        )
    elif is_seasonal and weeks >= _FEWEST_FOR_A_SEASON and week == _WEEK and np.median(totals) > 0:
        account.doubts.append(
            f"{what} by season, from {seasons.min() / mean:.0%} of its average in the quietest "
            f"{_SEASON_WEEKS} weeks to {seasons.max() / mean:.0%} in the busiest. The model has "
            "the average. Fit a year of dates to get the season, or the busy time with --period."
        )


def has_true_dates(visits: Visits) -> bool:
    times = visits.table["time"]
    return bool(visits.is_calendar and times.max() < _FUTURE and np.ptp(times) < _LONGEST_REAL_LOG)


def doubt_shifted_dates(visits: Visits, account: Account) -> None:
    times = visits.table["time"]
    if not visits.is_calendar or times.max() < _FUTURE:
        return
    span, years = times.max() - times.min(), [1970 + t // _YEAR for t in (times.min(), times.max())]
    seen = (
        f"The dates run from {years[0]:.0f} to {years[1]:.0f}, so they were shifted for anonymity."
    )
    account.doubts.append(
        f"{seen} Patients were shifted apart, so no rate can be known from this log: the model's "
        "rates are far too low. Its lengths and routes hold. Put in the true rates before you plan."
        if span > _LONGEST_REAL_LOG
        else f"{seen} The rates hold only if all patients were shifted by the same amount."
    )
