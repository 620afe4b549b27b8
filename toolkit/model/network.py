"""A checked snapshot of a hospital in arrays: all that the twin and the engines read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from toolkit.errors import ModelError, UnstableError
from toolkit.model.cycles import Cycle, common_period
from toolkit.model.erlang import LossQueue, loss_queue
from toolkit.model.norms import Norm
from toolkit.model.routes import Route
from toolkit.model.stations import StationSettings
from toolkit.model.units import Units

NO_STATION = -1
# A load that equals the capacity but for rounding is not stable.
FULL = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays run over stations, or over all routes' steps laid end to end."""

    name: str
    units: Units
    stations: tuple[StationSettings, ...]
    routes: tuple[Route, ...]
    norms: tuple[Norm, ...]
    speed: np.ndarray
    servers: np.ndarray  # with a roster, those of the largest shift
    room: np.ndarray
    first_step: np.ndarray  # per route, and one past the end
    step_station: np.ndarray  # NO_STATION for a delay
    step_queue: np.ndarray  # a station has a queue for each priority
    queue_station: np.ndarray  # a station's queues come in order of urgency
    step_flow: np.ndarray  # patients per time unit
    step_moments: np.ndarray  # of the work: three rows
    step_impatience: np.ndarray  # 1 / mean patience, or 0
    load_variance: np.ndarray  # of the work that arrives, per time unit, in the long run
    norm_stations: np.ndarray  # norms x stations: whether what happens there counts
    is_thinned: bool = False  # whether the flows already leave out who was lost earlier

    @property
    def station_names(self) -> list[str]:
        return [station.name for station in self.stations]

    @property
    def warnings(self) -> list[str]:
        """Where the model may not say what was meant."""
        cycles = [*(s.roster for s in self.stations), *(route.cycle for route in self.routes)]
        return [cycle.warning for cycle in cycles if cycle and cycle.warning]

    @cached_property
    def visit_rate(self) -> np.ndarray:
        """λ."""
        return self.per_station(self.step_flow)

    @cached_property
    def load(self) -> np.ndarray:
        """λ E[G]: the work that comes per time unit, at speed 1."""
        return self.per_station(self.step_flow * self.step_moments[0])

    @property
    def starves(self) -> bool:
        """Whether urgent patients alone fill a station, so that others may never be seen."""
        ahead, capacity = np.zeros(len(self.stations)), self.capacity
        loads = self.per_queue(self.step_flow * self.step_moments[0])
        for station, load in zip(self.queue_station, loads, strict=True):
            if ahead[station] >= capacity[station]:
                return True
            ahead[station] += load
        return False

    @cached_property
    def rosters(self) -> dict[int, Cycle]:
        rostered = ((n, s.roster) for n, s in enumerate(self.stations) if s.roster)
        return {index: roster.with_peak(self.servers[index]) for index, roster in rostered}

    @cached_property
    def mean_servers(self) -> np.ndarray:
        servers = self.servers.copy()
        servers[list(self.rosters)] = [roster.mean for roster in self.rosters.values()]
        return servers

    @cached_property
    def open_share(self) -> np.ndarray:
        share = np.ones(len(self.stations))
        share[list(self.rosters)] = [roster.open_share for roster in self.rosters.values()]
        return share

    @cached_property
    def period(self) -> float:
        """After how long all rosters and rates repeat; 0 if nothing varies."""
        return common_period([*self.rosters.values(), *(r.cycle for r in self.routes if r.cycle)])

    @property
    def capacity(self) -> np.ndarray:
        return self.speed * self.mean_servers

    @property
    def utilisation(self) -> np.ndarray:
        """ρ, of the work that is offered: it can exceed 1."""
        return self.load / self.capacity

    @cached_property
    def can_lose(self) -> np.ndarray:
        return np.isfinite(self.room) | (self.per_station(self.step_impatience) > 0)

    @property
    def insistent_load(self) -> np.ndarray:
        """The work that a station must keep up with: that of patients who wait for ever."""
        if not self.can_lose.any():
            return self.load
        # Impatient patients count too where they go before someone who stays.
        lowest = np.full(len(self.stations) + 1, -1)
        np.maximum.at(
            lowest, self.step_station, np.where(self.step_impatience, -1, self.step_queue)
        )
        counts = (self.step_impatience == 0) | (self.step_queue < lowest[self.step_station])
        return self.per_station(counts * self.step_flow * self.step_moments[0]) * np.isinf(
            self.room
        )

    @property
    def unstable(self) -> np.ndarray:
        return self.thinned.insistent_load / self.capacity >= FULL

    @property
    def mean_service(self) -> np.ndarray:
        return ratio(self.load, self.visit_rate) / self.speed

    @cached_property
    def impatience(self) -> np.ndarray:
        return ratio(self.per_station(self.step_flow * self.step_impatience), self.visit_rate)

    @property
    def has_backlog(self) -> bool:
        return any(route.backlog for route in self.routes)

    @property
    def step_duration(self) -> np.ndarray:
        """The mean time of each step at the present speeds, waits aside."""
        return self.step_moments[0] / np.append(self.speed, 1.0)[self.step_station]

    @property
    def step_visits(self) -> np.ndarray:
        return np.concatenate([route.visits for route in self.routes])

    @property
    def is_custom(self) -> bool:
        classes = [s.component for s in self.stations]
        return any(classes) or any(r.component or r.patient for r in self.routes)

    @property
    def is_work_uncertain(self) -> bool:
        """Whether only a run can tell how much work each station gets."""
        return self.is_custom or bool(self.can_lose.any())

    def with_capacity(self, speed: np.ndarray, servers: np.ndarray) -> Network:
        network = replace(self, speed=np.array(speed, float), servers=np.array(servers, float))
        # A solver calls this thousands of times, and these do not depend on capacity.
        for key in ("visit_rate", "load", "can_lose", "impatience", "open_share", "period"):
            network.__dict__[key] = getattr(self, key)
        return network

    def per_station(self, step_values: np.ndarray) -> np.ndarray:
        """Add up a value of each step by station, leaving out delays."""
        return np.bincount(self.step_station + 1, step_values, len(self.stations) + 1)[1:]

    def per_queue(self, step_values: np.ndarray) -> np.ndarray:
        return np.bincount(self.step_queue + 1, step_values, len(self.queue_station) + 1)[1:]

    def per_route(self, step_values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(step_values, self.first_step[:-1])

    def without_backlog(self) -> Network:
        """The hospital in the long run."""
        if not self.step_flow.any():
            raise ModelError(
                "only a backlog comes, so there is no long run: simulate with a horizon, or give a "
                "pathway a rate"
            )
        return replace(self, routes=tuple(replace(route, backlog=0) for route in self.routes))

    def loss_queues(self, ca2: np.ndarray) -> dict[int, LossQueue]:
        """Each station that can lose patients, with its capacity spread evenly."""
        second = self.per_station(self.step_flow * self.step_moments[1])
        cs2 = np.maximum(ratio(second * self.visit_rate, self.load**2, 1.0) - 1, 0)
        service, servers = self.mean_service / self.open_share, self.mean_servers / self.open_share
        columns = (self.visit_rate, service, servers, self.room, self.impatience, ca2, cs2)
        stations = np.flatnonzero(self.can_lose & (self.load > 0)).tolist()
        return {n: loss_queue(*(float(column[n]) for column in columns)) for n in stations}

    def step_loss(self, lost: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
        """The share of each step's patients who go no further."""
        at = self.step_station
        own = ratio(self.step_impatience, np.append(self.impatience, 0.0)[at])
        return np.minimum(np.append(lost, 0.0)[at] + np.append(abandoned, 0.0)[at] * own, 1 - 1e-12)

    @property
    def thinned(self) -> Network:
        """The network with the flows that remain when losses on the way are taken off."""
        return self if self.is_thinned or not self.can_lose.any() else self._thinned

    @cached_property
    def _thinned(self) -> Network:
        network, size = replace(self, is_thinned=True), len(self.stations)
        for attempt in range(100):
            shares = np.zeros((2, size))
            for index, queue in network.loss_queues(np.ones(size)).items():
                shares[:, index] = queue.lost, queue.abandoned
            stays = np.split(1 - network.step_loss(*shares), self.first_step[1:-1])
            flow = np.concatenate(
                [r.rate * r.visits_if(s) for r, s in zip(self.routes, stays, strict=True)]
            )
            if np.allclose(flow, network.step_flow, rtol=1e-10, atol=0):
                break
            # In a loop, fewer patients mean fewer losses and so more patients: damp the swing.
            network = replace(
                network, step_flow=(flow + network.step_flow) / 2 if attempt > 4 else flow
            )
        return replace(network, load_variance=self.load_variance * ratio(network.load, self.load))

    def relaxation_time(self) -> np.ndarray:
        """How long each station's queue remembers its past.

        In heavy traffic the workload is a reflected Brownian motion, whose integrated
        autocorrelation time is 2σ²/μ² (Whitt 1989). In light traffic one visit's length rules.
        A limited room or patience cuts the memory short, and a cycle adds its period.
        """
        net, capacity = self.thinned, self.capacity

        def brownian(spare: np.ndarray) -> np.ndarray:
            return 2 * net.load_variance / np.maximum(spare, 1e-9 * capacity) ** 2

        memory = brownian(capacity - net.load)
        if self.can_lose.any():
            span = np.where(np.isinf(net.room), 0, net.room) * ratio(net.load, net.visit_rate)
            by_room = np.minimum(
                ratio(span**2, net.load_variance), brownian(abs(capacity - net.load))
            )
            stays = brownian(capacity - net.insistent_load) * (net.insistent_load > 0)
            by_patience = stays + ratio(np.full(len(stays), 2.0), net.impatience, np.inf)
            memory = np.min([memory, np.where(np.isinf(net.room), np.inf, by_room), by_patience], 0)
        second = net.per_station(net.step_flow * net.step_moments[1])
        return memory + ratio(second, net.load) / self.speed + self.period

    def require_stable(self) -> None:
        faults = [self._overload(index) for index in np.flatnonzero(self.unstable).tolist()]
        if faults:
            more = f"; and {len(faults) - 5} more stations" if len(faults) > 5 else ""
            raise UnstableError(
                f"{'; '.join(faults[:5])}{more}. A limited period from empty can still be "
                "simulated, with a warm-up of 0 and a horizon"
            )

    def _overload(self, index: int) -> str:
        load, hours = self.thinned.insistent_load[index], self.units.hours_per_week
        return (
            f"station {self.stations[index].name!r} is unstable: at "
            f"{load / self.capacity[index]:.1%} utilisation its queue grows without end. It needs "
            f"speed x servers above {load:.6g} ({load * hours:.2f} hours a week) and has "
            f"{self.capacity[index]:.6g}"
        )


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """``top / bottom``, and `otherwise` where there is nothing to divide by."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    with np.errstate(over="ignore"):  # a formula's 1e-320 is as good as 0
        return np.divide(top, bottom, out=result, where=bottom != 0)
