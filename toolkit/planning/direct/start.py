"""Where the direct method begins: the textbook's staffing, with more or less to spare.

Servers get square-root staffing (Halfin and Whitt 1981), and speeds a usual utilisation. Shifts get
the cheapest cover of Erlang C for each hour, by an integer programme. A diary gets square-root
staffing for a whole period, shared among its moments by the time that leads up to each.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from toolkit.model.network import Network, ratio
from toolkit.planning.space import Space
from toolkit.planning.workload import USUAL_UTILISATION
from toolkit.twin.erlang import erlang_c
from toolkit.twin.fluid import load_over_time
from toolkit.twin.offered import offered

# Standard deviations to spare, at which about one patient in twelve waits.
_SPARE_DEVIATIONS = 1.5
_SECONDS = 10  # for the integer programme, which takes milliseconds at the limit of shifts
# Halvings of a range of spare capacity, which leave less than one server of a thousand.
_BISECTIONS = 12


class Textbook:
    """A line of allocations. A `spare` of 0 just covers the work, and 1 is the textbook's."""

    def __init__(self, space: Space) -> None:
        self._space = space
        network, at = space.given, space.station
        work = space.workload.with_backlog[at]
        self._bare = space.workload.origin[at] + work + network.reserved[at]
        usual = np.where(
            space.is_speed,
            [float(f"{speed:.3g}") for speed in work / USUAL_UTILISATION],
            self._bare + _SPARE_DEVIATIONS * np.sqrt(work),
        )
        for station in np.unique(at[space.is_shift]):
            own = at == station
            usual[own] = _cover(space, station)
            on_duty = space.network(space.rounded_up(usual)).mean_servers[station]
            self._bare[own] = usual[own] * np.minimum(ratio(work[own], on_duty), 1)
        for station in np.unique(at[space.is_slot]):
            own, diary = at == station, network.stations[station].slots
            assert diary
            visits = work[own].sum()
            shares = diary.gaps / diary.period
            self._bare[own] = shares * visits
            usual[own] = shares * (visits + _SPARE_DEVIATIONS * np.sqrt(visits))
        self._margin = usual - self._bare
        self._bare -= space.is_change * space.before_changes[at]

    def at(self, spare: float) -> np.ndarray:
        allocation = self._bare + spare * self._margin
        return self._space.rounded_up(np.array([float(f"{value:.5g}") for value in allocation]))

    def least_that(self, holds: Callable[[np.ndarray], bool], most: float) -> tuple[float, float]:
        """By bisection: a spare at which it does not hold, or 0, and the least at which it does."""
        low, high = 0.0, most
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if holds(self.at(middle)):
                high = middle
            else:
                low = middle
        return low, high


def _cover(space: Space, at: int) -> np.ndarray:
    network, own = space.given, space.station == at
    station = network.stations[at]
    assert station.shifts
    period = network.period * (1 - 1e-9)
    hours = np.arange(0, period, max(network.units.time("1 hour", "hour"), period / 1000))
    changes = np.add.outer(np.arange(0, period, station.shifts.period), station.shifts.changes)
    edges = np.unique(np.concatenate([hours, changes.ravel(), [network.period]]).round(9))
    cover = station.shifts.cover((edges[1:] + edges[:-1]) / 2)
    wanted = np.clip(_erlang_c(network, at, edges), station.min or 0, station.max or np.inf)
    rows = np.unique(np.c_[cover, np.minimum(wanted, cover @ space.upper[own])], axis=0)
    solution = optimize.milp(
        space.prices[own],
        constraints=optimize.LinearConstraint(rows[:, :-1], rows[:, -1]),
        integrality=np.ones(own.sum()),
        bounds=optimize.Bounds(space.lower[own], space.upper[own]),
        options={"time_limit": _SECONDS},
    )
    return space.upper[own] if solution.x is None else solution.x.round()


def _erlang_c(network: Network, at: int, edges: np.ndarray) -> np.ndarray:
    """The staff who would meet the station's norms in each stretch, if it lasted for ever."""
    load = load_over_time(network, at, edges)
    visit = max(offered(network).service[at], 1e-9)
    staff = np.floor(load) + (load > 0)
    for index in np.flatnonzero(network.norm_stations[:, at]):
        norm = network.norms[index]
        while not norm.recorded:
            waits = erlang_c(np.maximum(staff, 1), load)
            wait = visit / np.maximum(staff - load, 1e-9)  # of those who do
            if norm.is_of_mean:
                figure = waits * wait
            else:
                figure = waits * np.exp(-np.nan_to_num(norm.within, posinf=0) / wait)
            is_short = (figure > norm.limit) & (load > 0)
            if not is_short.any():
                break
            staff += is_short
    return staff
