"""A checked snapshot of a hospital in arrays: all that the twin and the engines read.

It is a `Structure` with speeds and servers, and has the figures that depend on those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.cycles import Cycle
from toolkit.model.misreadings import misreadings
from toolkit.model.schedule import Schedule
from toolkit.model.stations import StationSettings
from toolkit.model.structure import NO_STATION as NO_STATION
from toolkit.model.structure import Structure
from toolkit.model.structure import ratio as ratio

_CACHED_STRUCTURE = [
    name for name, member in vars(Structure).items() if isinstance(member, cached_property)
]


class CapacityChange(NamedTuple):
    """What all of a station's changes together make of it, from `time` until the next."""

    time: float
    add: int
    is_closed: bool
    speed: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Network(Structure):
    speed: np.ndarray
    servers: np.ndarray  # with a roster, those of the largest shift

    @property
    def warnings(self) -> list[str]:
        """Its own caveats, and where it may not say what was meant."""
        return [*self.caveats, *misreadings(self)]

    @property
    def claimed(self) -> np.ndarray:
        """The mean number of servers in use if nobody ever waited."""
        return self.load / self.speed + self.claimed_besides

    @property
    def claimed_besides(self) -> np.ndarray:
        """The part of that which is not a station's own work: teams, held servers and turnover."""
        if not self.has_rules.any():
            return np.zeros(len(self.stations))
        taken = self.needs.taken_besides @ (self.step_flow * self.step_duration)
        return taken + self.claim_rate * self.turnover + self.awaiting_discharge

    @property
    def awaiting_discharge(self) -> np.ndarray:
        """The mean number of servers kept by patients who are ready to go, there or elsewhere."""
        if not self.has_discharge.any():
            return np.zeros(len(self.stations))
        ready = self.step_flow * self.step_discharge
        kept_elsewhere = self.needs.taken_besides @ ready - self.needs.team @ ready
        return np.asarray(self.per_station(ready) + kept_elsewhere)

    @cached_property
    def places(self) -> np.ndarray:
        """In one period of each diary. With changes, on average over the time studied."""
        places = np.zeros(len(self.stations))
        for at, station in enumerate(self.stations):
            if diary := station.slots:
                places[at] = diary.mean_places(station.changes, 0.0, self.until or 1.0).sum()
        return places

    @cached_property
    def place_rate(self) -> np.ndarray:
        """The same per time unit. It is never quite 0, so that it can divide."""
        periods = np.array([s.slots.period if s.slots else 1.0 for s in self.stations])
        return np.maximum(self.places / periods, 1e-9)

    @cached_property
    def rosters(self) -> dict[int, Cycle]:
        rostered = ((n, s.roster) for n, s in enumerate(self.stations) if s.roster)
        return {index: roster.with_peak(self.servers[index]) for index, roster in rostered}

    @cached_property
    def schedules(self) -> dict[int, Schedule]:
        """The servers on duty, at the stations where that varies."""
        return {
            at: Schedule(self.servers[at], self.rosters.get(at), station.changes)
            for at, station in enumerate(self.stations)
            if station.roster or station.changes
        }

    @cached_property
    def mean_servers(self) -> np.ndarray:
        """With changes, over the time studied. It is never quite 0, so that it can divide."""
        servers = self.servers.copy()
        servers[list(self.rosters)] = [roster.mean for roster in self.rosters.values()]
        for at in np.flatnonzero(self.has_changes & ~self.has_slots).tolist():
            servers[at] = max(self.schedules[at].mean(0.0, self.until), 1e-9)
        return servers

    @cached_property
    def most_servers(self) -> np.ndarray:
        """The most that are ever on duty."""
        most = self.servers.copy()
        for at in np.flatnonzero(self.has_changes).tolist():
            most[at] += max(0, *(change.add for change in self.capacity_changes(at)))
        return most

    def capacity_changes(self, at: int) -> list[CapacityChange]:
        changes = self.stations[at].changes
        times = sorted(
            {time for change in changes for time in (change.start, change.end)} - {np.inf}
        )
        states = []
        for time in times:
            current = [change for change in changes if change.start <= time < change.end]
            added = sum(change.add or 0 for change in current)
            is_closed = any(change.factor == 0 for change in current)
            speed = next((change.speed for change in current if change.speed), self.speed[at])
            states.append(CapacityChange(time, added, is_closed, float(speed)))
        return states

    def capacity_between(self, at: int, start: float, end: float) -> float:
        """The mean of a station's speed times its servers on duty."""
        schedule = self.schedules.get(at) or Schedule(self.servers[at])
        work = self.speed[at] * schedule.mean(start, end) * (end - start)
        for change in self.stations[at].changes:
            if change.speed:
                window = np.clip([change.start, change.end], start, end)
                work += (change.speed - self.speed[at]) * np.diff(schedule.integral(window))[0]
        return float(work / (end - start))

    @property
    def capacity(self) -> np.ndarray:
        """The work that can be done per time unit: with slots, that of a visit in every place."""
        capacity = self.speed * self.mean_servers
        for at in np.flatnonzero(self.has_speed_changes).tolist():
            capacity[at] = max(self.capacity_between(at, 0.0, self.until), 1e-9)
        if self.has_slots.any():
            filled = np.maximum(self.place_rate * ratio(self.load, self.visit_rate), 1e-9)
            capacity = np.where(self.has_slots, filled, capacity)
        return capacity

    @property
    def utilisation(self) -> np.ndarray:
        """ρ, of the work that is offered: it can exceed 1. With slots, visits over places."""
        utilisation = self.load / self.capacity
        if self.has_slots.any():
            return np.where(self.has_slots, self.visit_rate / self.place_rate, utilisation)
        return utilisation

    @property
    def mean_service(self) -> np.ndarray:
        return ratio(self.load, self.visit_rate) / self.speed

    @property
    def step_duration(self) -> np.ndarray:
        """The mean time of each step at the present speeds, waits aside."""
        return self.step_moments[0] / np.append(self.speed, 1.0)[self.step_station]

    def with_capacity(self, speed: np.ndarray, servers: np.ndarray) -> Network:
        network = replace(self, speed=np.array(speed, float), servers=np.array(servers, float))
        # A solver calls this thousands of times.
        for key in _CACHED_STRUCTURE:
            network.__dict__[key] = getattr(self, key)
        return network

    def slowed(self, factor: np.ndarray) -> Network:
        """As if each station's visits took so many times the work."""
        if (factor == 1).all():
            return self
        return self.with_capacity(self.speed / factor, self.servers)

    def with_stations(self, stations: Sequence[StationSettings]) -> Network:
        """With other shifts, places or changes."""
        servers = [
            s.servers if s.shifts else n for s, n in zip(stations, self.servers, strict=True)
        ]
        return replace(self, stations=tuple(stations), servers=np.array(servers, float))

    def with_norms(self, chosen: np.ndarray) -> Network:
        norms = tuple(norm for norm, is_chosen in zip(self.norms, chosen, strict=True) if is_chosen)
        return replace(self, norms=norms, norm_stations=self.norm_stations[chosen])

    def over(self, horizon: float) -> Network:
        """For a run from time 0 that is not the long run."""
        return replace(self, norms=tuple(norm.over(horizon) for norm in self.norms))

    @property
    def cost(self) -> float:
        paid_for = self.capacity * ~self.is_unlimited
        if self.has_slots.any():
            paid_for = np.where(self.has_slots, self.places, paid_for)
        return float([s.price for s in self.stations] @ paid_for)

    def with_companions(self, step_companions: np.ndarray) -> Network:
        network = replace(self)
        network.__dict__["step_companions"] = step_companions
        return network

    def without_backlog(self) -> Network:
        """The hospital in the long run."""
        if not self.step_flow.any():
            raise ModelError(
                "only a backlog comes, so there is no long run: simulate with a horizon, or give a "
                "pathway a rate"
            )
        routes = (replace(route, backlog=0, waited=None, census={}) for route in self.routes)
        return replace(self, routes=tuple(routes))
