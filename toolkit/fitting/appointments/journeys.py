"""Each patient's visits in order, and which patients the log shows from start to finish."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from toolkit.fitting.appointments.period import Period

# A kind of visit is a station with a phase; a route is a group and a sequence of kinds.
Kind = tuple[str, str]
RouteKey = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class Journeys:
    kinds: list[Kind]
    kind: np.ndarray  # per visit, patient after patient
    length: np.ndarray
    first: np.ndarray  # per patient: where their visits start
    arrival: np.ndarray  # when the first visit was asked for, if that is known; else its time
    knows_referrals: bool
    routes: dict[RouteKey, list[int]]  # the patients who were seen whole, by their route
    window: tuple[float, float]  # in which those patients arrived
    is_cut_short: bool  # whether journeys are too long for the log to show them whole


def trace(table: pd.DataFrame, period: Period) -> Journeys:
    pairs = table.groupby(["station", "phase"], observed=True, sort=True)
    kinds: list[Kind] = sorted(pairs.groups)
    number = {kind: index for index, kind in enumerate(kinds)}
    kind = np.array([number[key] for key in pairs.size().index])[pairs.ngroup().to_numpy()]
    order = _in_order(table)
    kind = kind[order]
    patient, time, length = (
        table[name].to_numpy()[order] for name in ("patient", "time", "length")
    )
    first = np.flatnonzero(np.diff(patient, prepend=-1))
    beyond = np.append(first[1:], len(patient))
    arrival, span = time[first], time[beyond - 1] - time[first]

    # Whoever first shows up soon after the start may have begun before it, and whoever comes near
    # the end may not be finished. Choosing by arrival alone keeps long journeys their share.
    gaps = np.diff(time)[np.diff(patient) == 0]
    third = (period.end - period.start) / 3
    pause = float(np.quantile(gaps, 0.995)) if len(gaps) else 0.0
    early = arrival < period.start + third
    stay = float(np.quantile(span[early], 0.99))
    window = period.start + min(pause, third), period.end - min(stay, third)
    is_whole = (arrival >= window[0]) & (arrival < window[1])
    if is_whole.sum() < 20:
        is_whole[:], window = True, (period.start, period.end)
    # No kind of work may vanish because only patients at the edges had it.
    is_missing = np.bincount(kind, np.repeat(is_whole, beyond - first)) == 0
    is_whole |= np.logical_or.reduceat(is_missing[kind], first)

    requested = table["requested"].to_numpy()[order][first]
    if knows_referrals := bool(np.mean(requested <= arrival) > 0.9):
        requested = np.where(requested <= arrival, requested, arrival)
        window = window[0], window[1] - float(np.quantile(arrival - requested, 0.99))
        arrival = requested

    groups = table["group"].astype(object).to_numpy()[order][first]
    routes: dict[RouteKey, list[int]] = defaultdict(list)
    steps = kind.tolist()
    for index in np.flatnonzero(is_whole).tolist():
        routes[groups[index], tuple(steps[first[index] : beyond[index]])].append(index)
    return Journeys(
        kinds,
        kind,
        length,
        first,
        arrival,
        knows_referrals,
        dict(sorted(routes.items())),
        window,
        stay > third,
    )


def _in_order(table: pd.DataFrame) -> np.ndarray:
    """By patient and time. Visits on one date go in the order that is usual across dates.

    The order of the rows plays no part, so that a sorted export gives the same model.
    """
    by_patient = table.groupby("patient")["time"]
    place = (by_patient.rank() - 0.5) / by_patient.transform("size")
    lead = table.groupby(["leader", "phase"], observed=True).ngroup().to_numpy()
    usual = (np.bincount(lead, place) / np.bincount(lead)).round(9)[lead]
    names = [
        table[name].cat.reorder_categories(sorted(table[name].cat.categories)).cat.codes
        for name in ("leader", "phase")
    ]
    keys = [table["patient"], table["time"], usual, *names, table["length"]]
    # An added joint visit follows its own, which has the same line.
    return np.lexsort([np.asarray(key) for key in (table["is_added"], table.index, *keys[::-1])])
