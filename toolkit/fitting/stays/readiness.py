"""The time until patients were ready to go, of whom a log shows only when they went.

Each was ready in one of a few intervals of a day. The distribution of the times, by the hour, is
Turnbull's (1976) estimate for such data: share each stay out over its intervals by the present
estimate, add the shares up, and repeat. Each stay then gets a time drawn from its own intervals, so
that these times can be fitted as any lengths are. Last, they are scaled until a whole stay in the
model, with its wait for discharge, has the mean that it has in the log.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from toolkit.fitting.stays.spells import DAY, WEEK
from toolkit.model.discharge import Discharge

DAYS_IN_WEEK = WEEK // DAY
# Steps of each refinement. The first few undo the blur of the intervals; many would fit noise.
_STEPS = 4
_SOONEST = 0.25  # hours, for one who left on a day whose cut-off had passed when they came
_SCALINGS = 3  # the wait hardly depends on the scale, so each leaves a small part of the error
_MOST_SCALING = 2  # in one go. It keeps times positive where the wait alone is the whole stay.
_PARTS_OF_HOUR = 4  # as fine as discharge hours are


def cut_off(end: np.ndarray, rule: Discharge) -> np.ndarray:
    """When the discharge hours opened that lie nearest to each `end`."""
    middle = (rule.opens + rule.closes) / 2
    return DAY * np.round((end - middle) / DAY) + rule.opens


class Readiness:
    """Of one kind of patient on one ward, from `stays` that have ended."""

    def __init__(self, stays: pd.DataFrame, rule: Discharge) -> None:
        # In an order of their own, so that the draws do not depend on that of the log's rows.
        self._stays = stays[["start", "end", "weight"]].sort_values(["start", "end"])
        self._start = self._stays["start"].to_numpy()
        last_cut_off = cut_off(self._stays["end"].to_numpy(), rule)
        self._latest = np.maximum(last_cut_off - self._start, _SOONEST)
        self._weekday = (last_cut_off // DAY % DAYS_IN_WEEK).astype(int)
        hours = np.ceil(self._latest).astype(int)
        self._cells, self._counts = np.unique(
            hours * DAYS_IN_WEEK + self._weekday, return_counts=True
        )
        self._shares = np.full(hours.max(), 1 / hours.max())

    def refine(self, rule: Discharge) -> None:
        latest, weekday = np.divmod(self._cells, DAYS_IN_WEEK)
        held_back = _held_back(rule)[weekday]
        edges = _edges(latest, held_back.shape[1])
        size = len(self._shares) + 1
        for _ in range(_STEPS):
            likelihood = (held_back * -np.diff(self._below()[edges])).sum(axis=1)
            gain = (held_back * (self._counts / likelihood)[:, None]).ravel()
            begins = np.bincount(edges[:, 1:].ravel(), gain, size)
            ends = np.bincount(edges[:, :-1].ravel(), gain, size)
            # No hour gets a share of 0, so that every stay is possible under any chances.
            shares = np.maximum(self._shares * np.cumsum(begins - ends)[:-1], 1e-9)
            self._shares = shares / shares.sum()

    def by_weekday(self, rule: Discharge) -> np.ndarray:
        """How many are expected to be first allowed to go on each day of the week."""
        came = np.bincount(((self._start - rule.opens) % WEEK).astype(int) % WEEK, minlength=WEEK)
        takes = np.bincount(np.arange(len(self._shares)) % WEEK, self._shares, WEEK)
        ready = np.fft.irfft(np.fft.rfft(came) * np.fft.rfft(takes), WEEK).clip(0)
        # Two times within their hours add up to a time in either of two hours.
        ready = (ready + np.roll(ready, 1)) / 2
        return np.roll(ready.reshape(-1, DAY).sum(axis=1), 1)

    def times(self, rule: Discharge) -> pd.Series:
        """One for each stay."""
        rng = np.random.default_rng(0)
        hours = np.arange(len(self._shares) + 1)
        held_back = _held_back(rule)[self._weekday]
        below = np.interp(_edges(self._latest, held_back.shape[1]), hours, self._below())
        odds = np.cumsum(held_back * -np.diff(below), axis=1)
        rows = np.arange(len(odds))
        missed = (odds < rng.random((len(rows), 1)) * odds[:, -1:]).sum(axis=1)
        low = below[rows, missed + 1]
        high = below[rows, missed]
        times = np.interp(low + rng.random(len(rows)) * (high - low), self._below(), hours)
        return pd.Series(self._scaled(times, rule), self._stays.index)

    def _below(self) -> np.ndarray:
        """The share that is ready within 0, 1, ... hours."""
        return np.append(0, self._shares.cumsum())

    def _scaled(self, times: np.ndarray, rule: Discharge) -> np.ndarray:
        weights = self._stays["weight"].to_numpy()
        stay = np.average(self._stays["end"].to_numpy() - self._start, weights=weights)
        waits = _mean_waits(self._start, rule)
        for _ in range(_SCALINGS):
            wait = waits[np.round(times * _PARTS_OF_HOUR).astype(int) % len(waits)]
            factor = (stay - np.average(wait, weights=weights)) / np.average(times, weights=weights)
            times = times * np.clip(factor, 1 / _MOST_SCALING, _MOST_SCALING)
        return times


def _held_back(rule: Discharge) -> np.ndarray:
    """By the weekday of leaving: the chance not to go on any of the 0, 1, ... days before it."""
    days = np.arange(DAYS_IN_WEEK)
    stays_on = 1 - np.array(rule.chances)[(days[:, None] - days) % DAYS_IN_WEEK]
    stays_on[:, 0] = 1
    chances = stays_on.cumprod(axis=1)
    return chances[:, chances.any(axis=0)]


def _edges(latest: np.ndarray, days: int) -> np.ndarray:
    """For each stay, the times from its start to its last cut-off and to those before it."""
    return np.maximum(latest[:, None] - DAY * np.arange(days + 1), 0)


def _mean_waits(start: np.ndarray, rule: Discharge) -> np.ndarray:
    """For discharge, over all of these starts, after a visit of each length up to a week."""
    size = WEEK * _PARTS_OF_HOUR
    ready = (np.arange(size) + 0.5) / _PARTS_OF_HOUR
    first_day = np.ceil((ready - rule.opens) / DAY).astype(int)
    day = first_day + rule.days_missed[1][first_day % DAYS_IN_WEEK]
    waits = DAY * day + (rule.opens + rule.closes) / 2 - ready
    came = np.bincount((start * _PARTS_OF_HOUR % size).astype(int) % size, minlength=size)
    return np.fft.irfft(np.fft.rfft(waits) * np.fft.rfft(came / len(start)).conj(), size)
