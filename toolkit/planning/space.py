"""What the Optimiser may change, within which bounds, and at what price.

Each station has one *variable*: its speed or its servers. With a roster that is the servers of the
largest shift, and every open shift changes by as many. A station with planned shifts, slots or
changes has a variable for each of those *parts* instead. An *allocation* gives each variable a
value. What is fixed has equal bounds, so that without parts an allocation simply runs over the
stations.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Sequence

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model import checks, limits
from toolkit.model.building import too_small_for_census
from toolkit.model.network import Network, ratio
from toolkit.model.outlook import at_peak_demand, between
from toolkit.planning.refusals import refusal
from toolkit.planning.workload import Workload
from toolkit.twin.losses import thinned
from toolkit.twin.offered import offered
from toolkit.twin.stability import FULL, least_utilisation

WHOLE = -1
# For a station that is in no norm and has no max_utilisation.
DEFAULT_UTILISATION = 0.95
# "Just stable", for a station that a norm will raise from there.
_HIGHEST_UTILISATION = 0.9995
# The same where stations hold each other up, which costs them some of their capacity.
_HIGHEST_IF_COUPLED = 0.98
# So small a share counts as nothing: of the cheapest price, and of the work on offer.
_TOKEN = 1e-3
# A search comes back to the neighbours of its last few allocations.
_NETWORKS_KEPT = 512


class Space:
    """`work_factor` is how much more work custom components make than the model states.

    If they change that with the capacity, the hospital `responds`, and it is the least that was
    seen. `faults` are reasons why no allocation can be certified.

    Attributes
    ----------
    station, part : array
        Of each variable. The part is WHOLE for a station's speed or servers.
    lower, upper, increment : array
        An increment of 0 lets a variable move smoothly.
    prices : array
        Of one unit. Even free capacity has a token price, or a search would take all of it.
    need : array
        At or under this value the station's queue grows without end.
    """

    def __init__(
        self,
        network: Network,
        work_factor: np.ndarray,
        responds: bool = False,
        faults: Sequence[str] = (),
    ) -> None:
        self.responds = responds
        self.faults = faults
        self.given = network
        self.work_factor = work_factor
        self.workload = Workload(at_peak_demand(network), work_factor)
        self.station, self.part = _variables(network)
        self.is_part = self.part != WHOLE
        plans = np.array([station.plan for station in network.stations])[self.station]
        self.is_shift = plans == "shifts"
        self.is_slot = plans == "slots"
        self.is_change = plans == "changes"
        parts = "shifts and moments of slots" if self.is_slot.any() else "shifts"
        checks.within_limit(int(self.is_part.sum()), limits.PLANNED_SHIFTS, f"{parts} to plan")
        self.is_speed = ~self.workload.in_servers[self.station]
        self.capacity_per_unit = self.workload.capacity_per_unit[self.station]
        self.need = self.workload.need[self.station] * ~self.is_part
        rows = [self._variable(*pair) for pair in zip(self.station, self.part, strict=True)]
        self.present, least, most, self.increment, prices = np.array(rows, float).T
        self.prices = np.maximum(prices, _TOKEN * prices[prices > 0].min(initial=1.0))
        self.lower = self.on_grid(least, np.ceil)
        self.upper = self.on_grid(most, np.floor)
        self._is_fixed = np.array([network.stations[at].plan == "fixed" for at in self.station])
        self._network = functools.lru_cache(_NETWORKS_KEPT)(self._built)
        self._refuse_crossed_bounds()
        self._keep_stable(self.workload.is_known[self.station] & ~self.is_part)

    def for_the_twin(self) -> Space:
        """With each station large enough for all the patients that earlier ones may let through."""
        space = copy.copy(self)
        space._keep_stable(~self.workload.is_known[self.station] & ~self.is_part)
        return space

    @property
    def is_free(self) -> np.ndarray:
        return self.upper > self.lower

    @property
    def is_whole(self) -> np.ndarray:
        """Per variable: whether it is free to move, in whole steps."""
        return self.is_free & (self.increment > 0)

    @property
    def is_smooth(self) -> np.ndarray:
        return self.is_free & (self.increment == 0)

    @property
    def is_mixed(self) -> bool:
        return bool(self.is_whole.any() and self.is_smooth.any())

    @functools.cached_property
    def utilisation_caps(self) -> np.ndarray:
        """Per station: the highest that it may have; infinite if there is none."""
        network = self.given
        is_planned = np.array([station.plan != "fixed" for station in network.stations])
        default = np.where(is_planned & ~network.in_norm, DEFAULT_UTILISATION, np.inf)
        stated = np.array([station.max_utilisation or np.nan for station in network.stations])
        return np.where(np.isnan(stated), default, stated)

    @functools.cached_property
    def before_changes(self) -> np.ndarray:
        """Per station, what its changes add to: its servers, or the places of its largest slot."""
        pairs = zip(self.given.stations, self.given.servers, strict=True)
        return np.array([s.slots.places.max() if s.slots else servers for s, servers in pairs])

    def name(self, variable: int) -> str:
        station = self.given.stations[self.station[variable]]
        if station.shifts and self.is_shift[variable]:
            return f"shift {station.shifts.shifts[self.part[variable]].name!r} of {station.name!r}"
        if station.slots and self.is_slot[variable]:
            return f"slot {station.slots.names[self.part[variable]]!r} of {station.name!r}"
        if self.is_change[variable]:
            return f"change {station.changes[self.part[variable]].name!r} of {station.name!r}"
        return repr(station.name)

    def network(self, allocation: np.ndarray) -> Network:
        """The network to simulate."""
        return self._network(tuple(allocation.tolist()))

    def effective(self, network: Network) -> Network:
        """The network to do theory on: extra work shows as a lower speed."""
        return network.slowed(self.work_factor)

    def cost(self, allocation: np.ndarray) -> float:
        return self.network(allocation).cost

    def spare(self, allocation: np.ndarray) -> np.ndarray:
        """Beyond the need, and never quite 0, so that it has a logarithm."""
        return np.maximum(allocation - self.need, 1e-9 * allocation)

    def contains(self, allocation: np.ndarray) -> bool:
        return bool((self.lower <= allocation).all() and (allocation <= self.upper).all())

    def moved(self, allocation: np.ndarray, variable: int, amount: float) -> np.ndarray:
        result = allocation.copy()
        result[variable] += amount
        return tidy(result)

    def rounded_up(self, allocation: np.ndarray) -> np.ndarray:
        return np.clip(self.on_grid(allocation, np.ceil), self.lower, self.upper)

    def rounded_down(self, allocation: np.ndarray) -> np.ndarray:
        return np.clip(self.on_grid(allocation, np.floor), self.lower, self.upper)

    def on_grid(self, allocation: np.ndarray, rounding: np.ufunc) -> np.ndarray:
        steps = rounding(np.round(ratio(allocation, self.increment), 9))
        return np.where(self.increment > 0, tidy(steps * self.increment), allocation)

    def speeds_and_servers(self, allocation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per station, leaving planned parts as they are."""
        speed, servers = self.given.speed.copy(), self.given.servers.copy()
        is_servers = ~self.is_speed & ~self.is_part & ~self.given.has_slots[self.station]
        speed[self.station[self.is_speed]] = allocation[self.is_speed]
        servers[self.station[is_servers]] = allocation[is_servers]
        return speed, servers

    def violations(self, allocation: np.ndarray) -> np.ndarray:
        """Per station: by how far theory alone rules the allocation out; 0 if it does not."""
        network = self.network(allocation)
        faults = self._staff_out_of_bounds(network) + too_small_for_census(network)
        has_limits = network.timeframe.has_long_run or np.isfinite(self.utilisation_caps).any()
        if faults.any() or not (has_limits and network.step_flow.any()):
            return faults
        if network.has_changes.any():
            network = between(network, 0.0, network.until)
        network = thinned(self.effective(network))
        if network.timeframe.has_long_run:
            least = least_utilisation(network)
            faults = np.where(least >= FULL, 1 + np.log(np.maximum(least, 1)), 0.0)
        if np.isfinite(self.utilisation_caps).any():
            faults += self.beyond_caps(allocation, offered(network).utilisation)
        return faults

    def beyond_caps(self, allocation: np.ndarray, utilisation: np.ndarray) -> np.ndarray:
        """Per station, as a logarithm. Only a cap that the user stated goes before a max."""
        can_rise = np.bincount(self.station, allocation < self.upper) > 0
        applies = can_rise | self.given.setting("max_utilisation")
        return applies * np.log(np.maximum(utilisation / self.utilisation_caps * FULL, 1))

    def _variable(self, at: int, part: int) -> tuple[float, float, float, float, float]:
        """Its present value, the least and the most, its increment, and its price."""
        station, workload = self.given.stations[at], self.workload
        present = float((self.given.servers if workload.in_servers[at] else self.given.speed)[at])
        if station.slots:
            present = float(station.slots.places.mean())
        price = station.price * workload.capacity_per_unit[at]
        if station.plan == "fixed":
            return present, present, present, 0, price
        step = station.increment or float(station.plan != "speed")
        if station.plan == "changes":
            return self._change(at, part, step)
        if station.slots:
            least = station.min or 0
            most = min(station.max or np.inf, max(workload.ample[at], least) + step)
            return station.slots.places[part], least, most, step, station.cost
        if station.shifts and part != WHOLE:
            own = station.shifts.shifts[part]
            most = min(max(station.max or workload.ample[at], own.min), own.max)
            price = station.cost * station.speed * station.shifts.prices[part]
            return own.staff, own.min, most, step, price
        least = max(station.min or 0, step) or _TOKEN * (workload.offered[at] or 1)
        if station.plan == "servers":
            least = max(least, workload.fewest_servers[at])
        most = min(station.max or np.inf, max(workload.ample[at], least) + step)
        return present, least, most, step, price

    def _change(self, at: int, part: int, step: float) -> tuple[float, float, float, float, float]:
        """It adds 0 or more, unless it takes servers away as it is given."""
        network, station = self.given, self.given.stations[at]
        change = station.changes[part]
        usual = self.before_changes[at]
        added = change.add or 0
        least = -usual if added < 0 else 0
        if station.min is not None:
            least = max(least, station.min - usual)
        ample = max(self.workload.ample[at] - usual, least) + step
        most = min((station.max or np.inf) - usual, ample)
        start, end = np.clip([change.start, change.end], 0, network.until)
        duty = network.open_share[at] * (end - start) / network.until
        paid_for = len(station.slots.moments) if station.slots else station.speed
        return added, least, most, step, station.price * paid_for * duty

    def _refuse_crossed_bounds(self) -> None:
        for variable in np.flatnonzero(self.lower > self.upper).tolist():
            why = (
                f"at {self.name(variable)}, its min, increment, roster and teams need "
                f"{self.lower[variable]:g}, which is above its max"
            )
            raise InfeasibleError(refusal(self.given, self.station[variable], why))

    def _keep_stable(self, chosen: np.ndarray) -> None:
        """Raise the lower bounds of these variables to what their work takes.

        A station in no norm needs no more than that, so its upper bound comes down to it.
        """
        network, workload = self.given, self.workload
        for variable in np.flatnonzero(chosen).tolist():
            workload.require_room(self.station[variable], self.upper[variable])
        highest = np.where(network.needs.is_coupled, _HIGHEST_IF_COUPLED, _HIGHEST_UTILISATION)
        # A station that can lose patients may have less than the work on offer, if its norms allow.
        wanted = np.where(
            np.isfinite(self.utilisation_caps),
            workload.at_utilisation(self.utilisation_caps),
            workload.origin + (workload.need - workload.origin) / highest,
        )
        chosen = chosen & ~self._is_fixed
        self.lower = np.where(chosen, self.rounded_up(wanted[self.station]), self.lower)
        # Where stations hold each other up, only a run can tell how full they get.
        is_settled = chosen & ~(network.in_norm | network.needs.is_coupled)[self.station]
        self.upper = np.where(is_settled, self.lower, self.upper)

    def _staff_out_of_bounds(self, network: Network) -> np.ndarray:
        """A station's min and max hold for those on duty, whichever shifts they are on."""
        faults = np.zeros(len(network.stations))
        for at in np.unique(self.station[self.is_shift]):
            station, on_duty = network.stations[at], network.rosters[at].values
            can_be_covered = self.network(self.upper).rosters[at].values > 0
            faults[at] = (
                max(self.given.fewest_servers[at] - on_duty.max(), 0)
                + max(on_duty.max() - (station.max or np.inf), 0)
                + max((station.min or 0) - on_duty[can_be_covered].min(), 0)
            )
        for at in np.unique(self.station[self.is_change]):
            most = self.before_changes[at] + network.most_servers[at] - network.servers[at]
            faults[at] = max(most - (network.stations[at].max or np.inf), 0)
        for at in np.unique(self.station[self.is_slot]):
            diary = network.stations[at].slots
            faults[at] = not (diary and diary.places.any())
        return faults

    def _built(self, values: tuple[float, ...]) -> Network:
        allocation = np.array(values)
        network = self.given.with_capacity(*self.speeds_and_servers(allocation))
        if not self.is_part.any():
            return network
        stations = list(network.stations)
        for at in np.unique(self.station[self.is_shift]):
            shifts = stations[at].shifts
            assert shifts
            stations[at] = stations[at].with_shifts(shifts.staffed(allocation[self.station == at]))
        for at in np.unique(self.station[self.is_slot]):
            places = allocation[self.station == at].round().astype(int)
            stations[at] = stations[at].with_places(places)
        for variable in np.flatnonzero(self.is_change):
            at = self.station[variable]
            stations[at] = stations[at].with_added(self.part[variable], round(allocation[variable]))
        return network.with_stations(stations)


def _variables(network: Network) -> tuple[np.ndarray, np.ndarray]:
    pairs = []
    for at, station in enumerate(network.stations):
        if station.shifts and station.plan == "shifts":
            pairs += [(at, shift) for shift in range(len(station.shifts.shifts))]
        elif station.slots and station.plan == "slots":
            pairs += [(at, moment) for moment in range(len(station.slots.moments))]
        elif station.plan == "changes":
            pairs += [(at, n) for n, change in enumerate(station.changes) if change.add is not None]
        else:
            pairs.append((at, WHOLE))
    stations, parts = np.array(pairs).T
    return stations, parts


def tidy(values: np.ndarray) -> np.ndarray:
    """Without the dust of floating point, so that one allocation is always the same numbers."""
    return np.array([float(f"{value:.12g}") for value in values])
