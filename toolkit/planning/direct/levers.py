"""What the direct search may change. A *lever* is a station's speed or servers, or one shift."""

from __future__ import annotations

import functools

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model import checks, limits
from toolkit.model.network import Network, ratio
from toolkit.planning.decision_space import DEFAULT_UTILISATION
from toolkit.twin.losses import thinned
from toolkit.twin.offered import offered
from toolkit.twin.stability import FULL, least_utilisation

NO_SHIFT = -1
# More capacity than this makes no difference: in servers, times what the peak takes and some more;
# in speed, times the load.
_AMPLE_SERVERS, _AMPLE_EXTRA, _AMPLE_SPEED = 5, 20, 1000
_TOKEN = 1e-3  # of the cheapest price, and of the load
_NETWORKS_KEPT = 512


class Levers:
    """An allocation has a value for each lever. Those with an `increment` of 0 move smoothly."""

    def __init__(self, network: Network, work_factor: np.ndarray) -> None:
        self.given, self.work_factor = network, work_factor
        self.in_norm = network.in_norm
        pairs = [
            (at, shift)
            for at, s in enumerate(network.stations)
            if s.plan != "fixed"
            for shift in (
                range(len(s.shifts.shifts)) if s.shifts and s.plan == "shifts" else [NO_SHIFT]
            )
        ]
        self.station, self.shift = np.reshape(pairs, (-1, 2)).T.astype(int)
        checks.within_limit(
            int((self.shift != NO_SHIFT).sum()), limits.PLANNED_SHIFTS, "shifts to plan"
        )
        self.is_speed = np.array(
            [network.stations[at].plan == "speed" for at in self.station], bool
        )
        rows = [self._bounds(*pair) for pair in pairs]
        self.lower, self.upper, self.increment, prices = np.reshape(rows, (-1, 4)).T
        self.lower, self.upper = (
            self.on_grid(self.lower, np.ceil),
            self.on_grid(self.upper, np.floor),
        )
        self.prices = np.maximum(prices, _TOKEN * prices[prices > 0].min(initial=1.0))
        self._network = functools.lru_cache(_NETWORKS_KEPT)(self._built)
        for lever in np.flatnonzero(self.lower > self.upper).tolist():
            raise InfeasibleError(
                f"there is no plan: at {self.name(lever)}, its min, increment and teams need "
                f"{self.lower[lever]:g}, which is above its max"
            )

    def name(self, lever: int) -> str:
        station = self.given.stations[self.station[lever]]
        if station.shifts and self.shift[lever] != NO_SHIFT:
            return f"shift {station.shifts.shifts[self.shift[lever]].name!r} of {station.name!r}"
        return repr(station.name)

    def network(self, allocation: np.ndarray) -> Network:
        return self._network(tuple(allocation.tolist()))

    def effective(self, allocation: np.ndarray) -> Network:
        network = self.network(allocation)
        if (self.work_factor == 1).all():
            return network
        return network.with_capacity(network.speed / self.work_factor, network.servers)

    def on_grid(self, allocation: np.ndarray, rounding: np.ufunc) -> np.ndarray:
        steps = rounding(np.round(ratio(allocation, self.increment), 9))
        return tidy(np.where(self.increment > 0, steps * self.increment, allocation))

    def demand(self) -> np.ndarray:
        """Per station: the work per time unit at speed 1, a backlog spread until the deadline."""
        network = self.given
        waiting = np.repeat([r.backlog for r in network.routes], np.diff(network.first_step))
        backlog = network.per_station(waiting * network.step_visits * network.step_moments[0])
        due = min((n.during[0] + n.within for n in network.norms if n.during), default=np.inf)
        return (network.claimed * network.speed + backlog / due) * self.work_factor

    def overload(self, allocation: np.ndarray) -> np.ndarray:
        """Per station: how far theory alone rules the allocation out; 0 if it does not."""
        given, faults = self.network(allocation), np.zeros(len(self.in_norm))
        for at in np.unique(self.station[self.shift != NO_SHIFT]):
            station, on_duty = given.stations[at], given.rosters[at].values
            faults[at] = max(
                self._fewest[at] - on_duty.max(), on_duty.max() - (station.max or np.inf), 0
            )
            faults[at] += max((station.min or 0) - on_duty[self._covered(at)].min(), 0)
        if faults.any() or not given.step_flow.any():
            return faults
        network = thinned(self.effective(allocation))
        if not all(norm.during for norm in network.norms):
            least = least_utilisation(network)
            faults = np.where(least >= FULL, 1 + np.log(np.maximum(least, 1)), 0.0)
        is_planned = np.isin(np.arange(len(faults)), self.station)
        usual = np.where(is_planned & ~self.in_norm, DEFAULT_UTILISATION, np.inf)
        caps = np.array(
            [s.max_utilisation or cap for s, cap in zip(network.stations, usual, strict=True)]
        )
        if np.isfinite(caps).any():
            beyond = offered(network).utilisation / caps * (1 - 1e-9)
            # A station in no norm may be held to its max, whatever its utilisation then is.
            can_rise = np.bincount(self.station, allocation < self.upper, len(faults)) > 0
            faults += np.log(np.maximum(beyond, 1)) * (can_rise | np.isinf(usual))
        return faults

    @functools.cached_property
    def _fewest(self) -> np.ndarray:
        return self.given.fewest_servers

    def _covered(self, at: int) -> np.ndarray:
        return self.network(self.upper).rosters[at].values > 0

    def _bounds(self, at: int, shift: int) -> tuple[float, float, float, float]:
        """The least and the most, the increment, and the price of one."""
        network, station, demand = self.given, self.given.stations[at], self.demand()[at]
        if station.plan == "speed":
            shortest = min(norm.within for norm in network.norms)
            work = max(
                demand / network.mean_servers[at],
                network.mean_service[at] * station.speed / shortest,
                _TOKEN,
            )
            least = max(station.min or 0, station.increment or 0) or _TOKEN * work
            most = station.max or max(_AMPLE_SPEED * work, least)
            return least, most, station.increment or 0, station.price * network.mean_servers[at]
        peaks = [
            route.cycle.values.max() / route.cycle.mean for route in network.routes if route.cycle
        ]
        together = max(route.arrivals.companions for route in network.routes)
        ample = _AMPLE_SERVERS * (
            max(peaks, default=1) * demand / station.speed / network.open_share[at] + together
        )
        most = station.max or min(
            ample + _AMPLE_EXTRA + station.reserved + (station.min or 0), limits.SERVERS_AT_STATION
        )
        price, step = station.cost * station.speed, station.increment or 1
        if station.shifts and shift != NO_SHIFT:
            own = station.shifts.shifts[shift]
            return (
                own.min,
                min(max(most, own.min), own.max),
                step,
                price * station.shifts.prices[shift],
            )
        least = max(station.min or 0, self._fewest[at])
        if station.roster:
            least = max(least, np.ptp(station.roster.values[station.roster.values > 0]) + 1)
        return (
            least,
            most if station.max else max(most, least + step),
            step,
            price * network.open_share[at],
        )

    def _built(self, values: tuple[float, ...]) -> Network:
        network, allocation = self.given, np.array(values)
        speed, servers, stations = (
            network.speed.copy(),
            network.servers.copy(),
            list(network.stations),
        )
        speed[self.station[self.is_speed]] = allocation[self.is_speed]
        in_servers = ~self.is_speed & (self.shift == NO_SHIFT)
        servers[self.station[in_servers]] = allocation[in_servers]
        network = network.with_capacity(speed, servers)
        for at in np.unique(self.station[self.shift != NO_SHIFT]):
            shifts = stations[at].shifts
            assert shifts
            stations[at] = stations[at].with_shifts(shifts.staffed(allocation[self.station == at]))
        return network.with_stations(stations) if (self.shift != NO_SHIFT).any() else network


def tidy(values: np.ndarray) -> np.ndarray:
    """Without the dust of floating point, so that one allocation is always the same numbers."""
    return np.array([float(f"{value:.10g}") for value in values])
