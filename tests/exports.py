"""Generated exports of stays, and the beds that their own patients need, without the toolkit."""

import heapq

import numpy as np
import pandas as pd
from whole_numbers import ED_HOURS

MONDAY = pd.Timestamp("2025-01-06")


def poisson(rng, hourly, weeks):
    rates = np.resize(np.asarray(hourly, float), 168 * weeks)
    hours = np.repeat(np.arange(len(rates)), rng.poisson(rates))
    return np.sort(hours + rng.random(len(hours)))


def lognormal(rng, mean, scv, size):
    return mean * rng.lognormal(-np.log1p(scv) / 2, np.sqrt(np.log1p(scv)), size)


def on_weekdays(day):
    return np.r_[np.tile(day, 5), np.zeros(48)]


def day_unit(rng):
    """Mornings are for the long cases."""
    start = poisson(rng, on_weekdays([0] * 7 + [9, 9, 6, 5, 5, 6, 6, 4, 2] + [0] * 8), 26)
    return start, lognormal(rng, np.where(start % 24 < 10, 5, 1.5), 0.15, len(start))


def booked_unit(rng):
    slots = 8 + np.repeat(np.arange(0, 7, 0.5), 2)
    days = [24 * day for day in range(182) if day % 7 < 5]
    start = np.add.outer(days, slots).ravel()
    start = (start + rng.normal(0, 0.1, len(start)))[rng.random(len(start)) < 0.93]
    return np.sort(start), lognormal(rng, 3, 0.1, len(start))


def sessions(rng):
    """Everyone is told to come at 07:30 or at 12:30."""
    moments = [24 * day + hour for day in range(182) for hour in (7.5, 12.5) if day % 7 < 5]
    start = np.repeat(moments, rng.poisson(14, len(moments)))
    return start, lognormal(rng, 4, 0.1, len(start))


def ward(rng):
    """Patients go home in the afternoon, and not at the weekend."""
    start = poisson(rng, np.array(ED_HOURS) / 20, 104)
    day = (start + lognormal(rng, 90, 1, len(start))) // 24 + 1
    day += np.select([day % 7 == 5, day % 7 == 6], [2, 1])
    return start, 24 * day + rng.normal(15, 1.5, len(start)) - start


def emergency_department(rng):
    start = poisson(rng, np.outer([1.25, 1.05, 1, 1, 1, 0.85, 0.85], ED_HOURS).ravel(), 26)
    return start, lognormal(rng, np.where(start % 24 > 17, 5, 3), 0.5, len(start))


def ambulances(rng):
    events = poisson(rng, np.array(ED_HOURS) / 4, 52)
    start = np.repeat(events, rng.choice([1, 2, 6], len(events), p=[0.6, 0.3, 0.1]))
    return start, rng.gamma(2, 2, len(start))


def table(start, length, titles=("Admitted", "Discharged"), **more):
    moments = [
        (MONDAY + pd.to_timedelta(t, unit="h")).round("min") for t in (start, start + length)
    ]
    return pd.DataFrame(
        {"patient": range(len(start)), **dict(zip(titles, moments, strict=True)), **more}
    )


def beds_needed(start, length, within, max_breach):
    """By replaying the log, first come first served."""
    for beds in range(int(length.sum() / np.ptp(start)), 10_000):
        free, late = [0.0] * beds, 0
        for arrival, stay in zip(start.tolist(), length.tolist(), strict=True):
            begins = max(arrival, free[0])
            late += begins - arrival >= within
            heapq.heapreplace(free, begins + stay)
        if late <= max_breach * len(start):
            return beds
    raise AssertionError("no number of beds is enough")
