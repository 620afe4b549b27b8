"""The fit of appointments checks itself: the hours a week that the log needs, and the model.

A station's work is added up by week and replayed: what a week's hours cannot do is carried over.
The hours that are *needed* are the fewest that keep up with the work, and with which 95% of it
waits under two weeks. The model's weeks are drawn from gammas with its own mean and variance of
work, so the check takes no longer for a large log.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from toolkit.files.logs.options import Account
from toolkit.fitting.appointments.period import Period
from toolkit.fitting.demand import Demand
from toolkit.fitting.result import NOT_REPRODUCED, Needed
from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.tables import figure

_WITHIN, _MAX_BREACH = 2, 0.05  # weeks and share, as in the norm that a fitted file suggests
_FEWEST_WEEKS = 8  # in fewer, a wait of two weeks can hardly build up
_MOST_WEEKS = 520  # the last ten years say enough, and bound the work of the check
_LOGS = 40  # which gives the spread of the model's logs to about a tenth
_HALVINGS = 14  # of the range of hours, to a ten-thousandth of it
_NOTABLE = 0.04  # as for beds
_CLEARLY = 4  # standard deviations; more than for beds, as the hours are skewed and stations many
_FEWEST_A_WEEK = 1  # visits; with fewer, one visit decides the hours
_SLOW = 0.3  # the correlation of a week's surplus with the next, from which work comes in waves


def check_hours(
    table: pd.DataFrame, period: Period, average: Network, demand: Demand, account: Account
) -> dict[str, Needed]:
    """`average` is the model at the log's average demand."""
    starts, open_shares = (x[-_MOST_WEEKS:] for x in period.whole_weeks())
    if len(starts) < _FEWEST_WEEKS:
        return {}
    edges = np.append(starts, 2 * starts[-1] - starts[-2])
    week = average.units.time("1 week", "week")
    levels = _levels(average, demand, starts) * open_shares
    rng = np.random.default_rng(0)
    at_station = dict(list(table.groupby("station", observed=True)))
    found = {}
    for at, name in enumerate(average.station_names):
        rows = at_station[name]
        if len(rows) < _FEWEST_A_WEEK * len(starts) or not average.load[at]:
            continue
        logged = np.histogram(rows["time"], edges, weights=rows["length"])[0]
        means = average.load[at] * week * levels[at]
        scale = max(average.load_variance[at] / average.load[at], 1e-9)
        drawn = rng.gamma(means / scale, scale, (_LOGS, len(means)))
        in_log, *each = _hours_needed(np.vstack([logged, drawn]), open_shares)
        found[name] = needed = Needed(float(in_log), float(np.mean(each)))
        if abs(needed.log - needed.model) > max(_NOTABLE * needed.log, _CLEARLY * np.std(each)):
            _warn(name, needed, logged - means, account)
    return found


def _levels(average: Network, demand: Demand, starts: np.ndarray) -> np.ndarray:
    """By station and week, the work over its average."""
    is_visit = average.step_station != NO_STATION
    pathway = np.repeat(np.arange(len(average.routes)), np.diff(average.first_step))
    work = np.zeros((len(average.stations), len(average.routes)))
    step_work = average.step_flow * average.step_moments[0]
    np.add.at(work, (average.step_station[is_visit], pathway[is_visit]), step_work[is_visit])
    factors = np.array([demand.weekly_levels(route.name, starts) for route in average.routes])
    return ratio(work @ factors, work.sum(axis=1, keepdims=True) * np.ones(len(starts)))


def _hours_needed(work: np.ndarray, open_shares: np.ndarray) -> np.ndarray:
    """For each row of `work` by week."""
    low = work.sum(axis=1) / open_shares.sum()
    high = np.maximum(ratio(work, open_shares * np.ones(work.shape)).max(axis=1), low)
    for _ in range(_HALVINGS):
        hours = (low + high) / 2
        surplus = np.cumsum(work - np.outer(hours, open_shares), axis=1)
        backlog = surplus - np.minimum.accumulate(np.minimum(surplus, 0), axis=1)
        late = (work * (backlog > _WITHIN * hours[:, None])).sum(axis=1)
        is_enough = late <= _MAX_BREACH * work.sum(axis=1)
        high = np.where(is_enough, hours, high)
        low = np.where(is_enough, low, hours)
    return high


def _warn(name: str, needed: Needed, surplus: np.ndarray, account: Account) -> None:
    figures = (
        f"a replay of the log needs {figure(needed.log)} hours a week and the model needs "
        f"{figure(needed.model)}"
    )
    if needed.log < needed.model:
        account.warnings.append(
            f"At {name!r} {figures}. The likely cause is that the agenda spreads the visits, while "
            "in the model they follow each other at once. Add planned intervals as delays."
        )
        return
    surplus = surplus - surplus.mean()
    cause = (
        "its work comes in waves of several weeks, or follows a trend, which the model lacks"
        if surplus[1:] @ surplus[:-1] > _SLOW * (surplus @ surplus)
        else "its work varies more from week to week than in the model"
    )
    account.doubts.append(
        f"{NOT_REPRODUCED} at {name!r}: {figures}. The likely cause is that {cause}. Do not plan "
        "on it before you have allowed for that."
    )
