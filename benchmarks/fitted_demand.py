"""Whether `fit` and then `plan` give the beds that a log needs, and find nothing in a steady one.

Each seed makes one unit's log without the toolkit: a ward or a day unit, over one to three years.
A mixed log has each feature by the toss of a coin, and at least two. Its plan is set beside a
replay of the log. A model with growth is planned without it, at the log's average level.
"""

import heapq

import numpy as np
import pandas as pd
from processes import plan
from whole_numbers import ED_HOURS

from toolkit import fit
from toolkit.model.hospital import with_demand

FEATURES = ("busy days", "holidays", "season", "growth", "discharge hours")
HOLIDAYS = ("01-01", "04-18", "04-21", "05-05", "05-26", "08-25", "12-25", "12-26")
LOGS = 20
MAX_BREACH = 0.05
EFFORT = 0.1


def generated(rng, is_ward, features):
    """The log, and its arrivals and lengths in hours."""
    first = pd.Timestamp("2021-01-04") + pd.Timedelta(weeks=int(rng.integers(52)))
    dates = pd.date_range(first, periods=int(rng.choice([365, 730, 1095])))
    years = np.arange(len(dates)) / 365.25
    if is_ward:
        hours = np.array(ED_HOURS) / sum(ED_HOURS)
        daily = rng.uniform(6, 20) * np.where(dates.weekday < 5, 1.05, 0.875)
    else:
        hours = np.repeat([0, 1 / 8, 0], 8)
        daily = rng.uniform(30, 90) * (dates.weekday < 5)
    if "busy days" in features:
        variance = rng.uniform(0.1, 0.25) ** 2
        daily = daily * rng.gamma(1 / variance, variance, len(dates))
    if "holidays" in features:
        daily = daily * ~dates.strftime("%m-%d").isin(HOLIDAYS)
    if "season" in features:
        wave = np.cos(2 * np.pi * (dates.dayofyear.to_numpy() - 15) / 365.25)
        shape = wave if rng.random() < 0.5 else dates.month.isin([12, 1, 2])
        daily = daily * (1 + rng.uniform(0.1, 0.35) * shape)
    if "growth" in features:
        daily = daily * (1 + rng.uniform(0.03, 0.1)) ** years
    rates = np.outer(daily, hours).ravel()
    start = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    start = np.sort(start + rng.random(len(start)))
    length = (
        rng.gamma(2, rng.uniform(36, 60), len(start)) if is_ward else rng.gamma(4, 0.75, len(start))
    )
    if "discharge hours" in features:
        ready = start + length
        length = np.where(ready % 24 < 11, 0, 24) + ready // 24 * 24 - start
        length += rng.uniform(11, 17, len(start))
    start, end = (np.round(60 * times) for times in (start, start + length))
    moments = {
        title: first + pd.to_timedelta(minutes, unit="min")
        for title, minutes in (("Admitted", start), ("Discharged", end))
    }
    return pd.DataFrame(moments), start / 60, (end - start) / 60


def replayed(start, length, within):
    """The fewest beds on which the log's patients are in time, first come first served."""
    beds = int(length.sum() / np.ptp(start))
    while True:
        free = [0.0] * beds
        late = 0
        for arrival, stay in zip(start.tolist(), length.tolist(), strict=True):
            begins = max(arrival, free[0])
            late += begins - arrival >= within
            heapq.heapreplace(free, begins + stay)
        if late <= MAX_BREACH * len(start):
            return beds
        beds += 1


def found_in(fitted):
    hospital = fitted.hospital
    pathways = hospital.pathways.values()
    shown = (
        hospital.daily_variation,
        any("taken as closed" in line for line in fitted.assumptions),
        any(pathway.season for pathway in pathways),
        any(pathway.growth for pathway in pathways),
        any(options.get("discharge") for options in hospital.graph.nodes.values()),
    )
    return [feature for feature, is_shown in zip(FEATURES, shown, strict=True) if is_shown]


def without_growth(hospital, years):
    """At the average level of the `years` before today."""
    past = np.linspace(-years, 0, 100)
    levels = {
        name: float(np.mean((1 + pathway.growth) ** past))
        for name, pathway in hospital.pathways.items()
        if pathway.growth
    }
    hospital = with_demand(hospital, levels)
    for pathway in hospital.pathways.values():
        pathway.growth = None
    return hospital


def steady_log(seed):
    log, _, _ = generated(np.random.default_rng([0, seed]), seed % 2, ())
    return found_in(fit(log))


def mixed_log(seed):
    """Whether the plan is close to the replay, and whether the fit warned of the beds."""
    rng = np.random.default_rng([1, seed])
    is_ward = seed % 2
    features = []
    while len(features) < 2:
        features = [name for name in FEATURES[: 5 if is_ward else 4] if rng.random() < 0.5]
    log, start, length = generated(rng, is_ward, features)
    within = 4 if is_ward else 0.25
    fitted = fit(log)
    years = np.ptp(start) / 24 / 365.25
    hospital = without_growth(fitted.hospital, years)
    hospital.add_norm("in time", within=within, max_breach=MAX_BREACH)
    (station,) = plan(hospital, effort=EFFORT, workers=1).stations.values()
    needed = replayed(start, length, within)
    is_close = abs(station.servers - needed) <= max(0.04 * needed, 1)
    has_warned = any("replay" in text or "not reproduce" in text for text in fitted.warnings)
    print(
        f"seed {seed}, {years:.0f} years with {', '.join(features)}: found "
        f"{', '.join(found_in(fitted)) or 'none'}; plan {station.servers}, replay {needed}"
        f"{'' if is_close else ', NOT CLOSE'}{', warned' if has_warned else ''}",
        flush=True,
    )
    return is_close, has_warned


def fitted_demand(_):
    found = [features for seed in range(LOGS) if (features := steady_log(seed))]
    print(f"of {LOGS} steady logs, {len(found)} get a feature that they lack: {found}", flush=True)
    results = [mixed_log(seed) for seed in range(LOGS)]
    others = [has_warned for is_close, has_warned in results if not is_close]
    print(
        f"of {LOGS} mixed logs, {LOGS - len(others)} are planned within 4% or one bed of a replay, "
        f"and the fit warns in {sum(others)} of the other {len(others)}"
    )
