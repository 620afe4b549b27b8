"""The factor on a pathway's demand over time: its schedule's, times each day's random one.

It is a step function, which is worked out one block of days at a time as the arrivals get there,
so that memory does not grow with the years. The blocks count from time 0 and the days' factors go
by their dates, so neither depends on when a run starts or on who asks.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.model.schedule import Schedule
from toolkit.model.units import Units
from toolkit.simulation.demand.pool import Source
from toolkit.simulation.demand.seed import Seed

# A year from today is then one block, and its lead-in one more.
_DAYS_IN_BLOCK = 512
_CACHED_BLOCKS = 256  # of at most 12 kB each, unless there are hundreds of changes
_CACHED_DAYS = 16  # blocks of a run's random factors, which its pathways reach at different times
# Demand may have stopped or dwindled for good, so the search for the next arrival must end. It
# does so this many days after the run's end, or as long again as the run if that is more. Until
# then, later patients still compete with the measured ones.
_DAYS_BEYOND = 3650
# A time that is worked out in another way misses an edge by far less than this share of a day.
_ROUNDING = 1e-9

Steps = tuple[np.ndarray, np.ndarray]  # edges, and the factor between each and the next


class DemandFactors:
    """Those of one run, from `start` to `end`."""

    def __init__(self, network: Network, seed: Seed, start: float, end: float) -> None:
        self._units = network.units
        self._variation = network.daily_variation
        self._seed = seed
        self._day = network.units.time("1 day", "day")
        self._days_drawn: dict[int, np.ndarray] = {}
        self.last = end + max(end - start, _DAYS_BEYOND * self._day)

    def vary(self, route: Route) -> bool:
        return route.arrivals.schedule.is_dated or self._vary_daily(route)

    def blocks(self, route: Route, start: float) -> Iterator[Steps]:
        """From `start` on, until `last` is passed."""
        length = _DAYS_IN_BLOCK * self._day
        is_daily = self._vary_daily(route)
        for block in range(math.floor(start / length), math.ceil(self.last / length)):
            edges, factors, days = _block(route.arrivals.schedule, self._units, block, is_daily)
            if is_daily:
                factors = factors * self._of_days(days)
            if start > edges[0]:
                past = np.searchsorted(edges, start, "right") - 1
                edges = np.append(start, edges[past + 1 :])
                factors = factors[past:]
            yield edges, factors

    def at(self, route: Route, times: np.ndarray) -> np.ndarray:
        """At ascending times. It is 0 beyond `last`."""
        times = times + _ROUNDING * self._day
        found = np.zeros(len(times))
        for edges, factors in self.blocks(route, times[0]):
            first, beyond = np.searchsorted(times, edges[[0, -1]])
            found[first:beyond] = factors[np.searchsorted(edges, times[first:beyond], "right") - 1]
            if beyond == len(times):
                break
        return found

    def _vary_daily(self, route: Route) -> bool:
        return self._variation is not None and route.arrivals.is_by_rate

    def _of_days(self, days: np.ndarray) -> np.ndarray:
        """The random factors of ascending days, which count from today."""
        first, last = (days[[0, -1]] // _DAYS_IN_BLOCK).tolist()
        drawn = np.concatenate([self._draw_days(block) for block in range(first, last + 1)])
        return drawn[days - first * _DAYS_IN_BLOCK]

    def _draw_days(self, block: int) -> np.ndarray:
        assert self._variation
        if block not in self._days_drawn:
            if len(self._days_drawn) == _CACHED_DAYS:
                del self._days_drawn[next(iter(self._days_drawn))]
            source = Source.of(self._variation, self._seed, "daily variation", block)
            count = _DAYS_IN_BLOCK + -_DAYS_IN_BLOCK % source.chunk
            self._days_drawn[block] = source.draw(count)[:_DAYS_IN_BLOCK]
        return self._days_drawn[block]


@functools.lru_cache(_CACHED_BLOCKS)
def _block(
    schedule: Schedule, units: Units, block: int, by_day: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What all runs share: the edges, the schedule's factors, and the day that each lies in."""
    day = units.time("1 day", "day")
    length = _DAYS_IN_BLOCK * day
    start, end = block * length, (block + 1) * length
    starts, factors = schedule.factors(start, end)
    if not by_day:
        return np.append(starts, end), factors, np.zeros(0, int)
    calendar = units.calendar
    if calendar:
        edges = np.union1d(starts, calendar.edges("day", start, end))
        days = calendar.days_at(edges[:-1])
    else:  # and so without dates
        edges = np.linspace(start, end, _DAYS_IN_BLOCK + 1)
        days = block * _DAYS_IN_BLOCK + np.arange(_DAYS_IN_BLOCK)
    return edges, factors[np.searchsorted(starts, edges[:-1], "right") - 1], days
