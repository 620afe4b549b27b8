"""How a demand or a number of servers goes with time: a cycle, times dated changes.

The cycle repeats, by the hour or the weekday. On top of it come things that go by the date: a
season, growth, and changes that begin and end. Those are constant between their *edges*, so the
whole is a step function, which is worked out only for the stretch of time that is asked for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.dates import Calendar

_WEEKS_IN_A_YEAR = 365.25 / 7


@dataclass(frozen=True)
class Change:
    """From `start` until `end`. A closure has the factor 0."""

    name: str
    start: float
    end: float = math.inf
    factor: float = 1.0
    add: int | None = None  # servers, on every shift that is open
    speed: float | None = None

    def holds_at(self, times: np.ndarray) -> np.ndarray:
        return (self.start <= times) & (times < self.end)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Before its dated part it is `usual` at all times, unless it has a `cycle`."""

    usual: float = 1.0
    cycle: Cycle | None = None
    changes: tuple[Change, ...] = ()
    season: tuple[float, ...] = ()  # a factor for each month
    growth: float = 0.0  # per year
    calendar: Calendar | None = None  # which a season and growth need

    @property
    def is_dated(self) -> bool:
        return bool(self.changes or self.season or self.growth)

    def factors(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """From each of some moments, the first of which is `start`, the factor on the cycle."""
        edges = self._edges(start, end)
        return edges[:-1], self._factors_between(edges)

    def mean_factor(self, start: float, end: float) -> float:
        edges = self._edges(start, end)
        return float(np.average(self._factors_between(edges), weights=np.diff(edges)))

    def added_at(self, times: np.ndarray) -> np.ndarray:
        added = np.zeros(np.shape(times))
        for change in self.changes:
            added += (change.add or 0) * change.holds_at(times)
        return added

    def pieces(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """From each of some moments, the first of which is `start`, its value."""
        dated = self._edges(start, end)
        edges = dated
        if cycle := self.cycle:
            turns = np.arange(start // cycle.period, end // cycle.period + 1) * cycle.period
            moments = np.add.outer(turns, cycle.starts).ravel()
            edges = np.union1d(dated, moments[(moments > start) & (moments < end)])
        middles = (edges[:-1] + edges[1:]) / 2
        level = cycle.at(middles) if cycle else np.full(len(middles), self.usual)
        factors = self._factors_between(dated)[np.searchsorted(dated, edges[:-1], "right") - 1]
        return edges[:-1], self._with_added(level, self.added_at(middles)) * factors

    def integral(self, times: np.ndarray) -> np.ndarray:
        """The area under it from time 0."""
        if not self.is_dated:
            return self._undated_integral(times, 0.0)
        times = np.asarray(times, float)
        edges = self._edges(min(times.min(), 0.0), max(times.max(), 0.0) + 1.0)
        moments = np.union1d(edges, np.append(times, 0.0))
        factors = self._factors_between(edges)[np.searchsorted(edges, moments[:-1], "right") - 1]
        added = self.added_at(moments[:-1])
        areas = np.zeros(len(added))
        for amount in np.unique(added):
            areas += (added == amount) * np.diff(self._undated_integral(moments, amount))
        total = np.concatenate([[0.0], np.cumsum(factors * areas)])
        return total[np.searchsorted(moments, times)] - total[np.searchsorted(moments, 0.0)]

    def mean(self, start: float, end: float) -> float:
        return float(np.diff(self.integral(np.array([start, end])))[0] / (end - start))

    def _undated_integral(self, times: np.ndarray, added: float) -> np.ndarray:
        if not self.cycle:
            return max(self.usual + added, 0.0) * times
        if not added:
            return self.cycle.integral(times)
        return replace(self.cycle, values=self._with_added(self.cycle.values, added)).integral(
            times
        )

    def _with_added(self, level: np.ndarray, added: np.ndarray | float) -> np.ndarray:
        is_open = (level > 0) | (self.cycle is None)
        return np.maximum(level + added, 0.0) * is_open

    def _edges(self, start: float, end: float) -> np.ndarray:
        edges = np.array([start, end], float)
        if self.calendar and (self.season or self.growth):
            edges = self.calendar.edges("day" if self.growth else "month", start, end)
        moments = np.array([time for change in self.changes for time in (change.start, change.end)])
        return np.union1d(edges, moments[(moments > start) & (moments < end)])

    def _factors_between(self, edges: np.ndarray) -> np.ndarray:
        """Growth goes in steps of a day, each at the level of its middle."""
        middles = (edges[:-1] + edges[1:]) / 2
        factors = np.ones(len(middles))
        if self.calendar and self.season:
            factors *= np.array(self.season)[self.calendar.months_at(middles)]
        if self.calendar and self.growth:
            years = (self.calendar.days_at(middles) + 0.5) / 7 / _WEEKS_IN_A_YEAR
            factors *= (1 + self.growth) ** years
        for change in self.changes:
            factors[change.holds_at(middles)] *= change.factor
        return factors
