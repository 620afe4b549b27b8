"""A checked snapshot of a hospital in arrays: all that the twin and the engines read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from toolkit.errors import ModelError, UnstableError
from toolkit.model import checks, limits
from toolkit.model.norms import Norm
from toolkit.model.routes import Route, count_covariance
from toolkit.model.stations import StationSettings
from toolkit.model.steps import Visit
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
    servers: np.ndarray
    first_step: np.ndarray  # per route, and one past the end
    step_station: np.ndarray  # NO_STATION for a delay
    step_flow: np.ndarray  # patients per time unit
    step_moments: np.ndarray  # of the work: three rows
    visit_rate: np.ndarray  # λ
    load: np.ndarray  # λ E[G]: work per time unit, at speed 1
    load_variance: np.ndarray  # of the work that arrives, per time unit, in the long run
    norm_stations: np.ndarray  # norms x stations: whether time spent there counts

    @property
    def station_names(self) -> list[str]:
        return [station.name for station in self.stations]

    @property
    def capacity(self) -> np.ndarray:
        return self.speed * self.servers

    @property
    def utilisation(self) -> np.ndarray:
        return self.load / self.capacity

    @property
    def unstable(self) -> np.ndarray:
        return self.utilisation >= FULL

    @property
    def mean_service(self) -> np.ndarray:
        return ratio(self.load, self.visit_rate) / self.speed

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

    def with_capacity(self, speed: np.ndarray, servers: np.ndarray) -> Network:
        return replace(self, speed=np.array(speed, float), servers=np.array(servers, float))

    def per_station(self, step_values: np.ndarray) -> np.ndarray:
        """Add up a value of each step by station, leaving out delays."""
        return np.bincount(self.step_station + 1, step_values, len(self.stations) + 1)[1:]

    def per_route(self, step_values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(step_values, self.first_step[:-1])

    def relaxation_time(self) -> np.ndarray:
        """How long each station's queue remembers its past.

        In heavy traffic the workload is a reflected Brownian motion, whose integrated
        autocorrelation time is 2σ²/μ² (Whitt 1989). In light traffic one visit's length rules.
        """
        spare = np.maximum(self.capacity - self.load, 1e-9 * self.capacity)
        second = self.per_station(self.step_flow * self.step_moments[1])
        return 2 * self.load_variance / spare**2 + ratio(second, self.load) / self.speed

    def require_stable(self) -> None:
        faults = [self._overload(index) for index in np.flatnonzero(self.unstable).tolist()]
        if faults:
            more = f"; and {len(faults) - 5} more stations" if len(faults) > 5 else ""
            raise UnstableError("; ".join(faults[:5]) + more)

    def _overload(self, index: int) -> str:
        load, hours = self.load[index], self.units.hours_per_week
        return (
            f"station {self.stations[index].name!r} is unstable: at {self.utilisation[index]:.1%} "
            f"utilisation its queue grows without end. It needs speed x servers above {load:.6g} "
            f"({load * hours:.2f} hours a week) and has {self.capacity[index]:.6g}"
        )


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """``top / bottom``, and `otherwise` where there is nothing to divide by."""
    result = np.full(np.broadcast_shapes(np.shape(top), np.shape(bottom)), otherwise)
    return np.divide(top, bottom, out=result, where=bottom != 0)


def build_network(
    name: str,
    units: Units,
    stations: Sequence[StationSettings],
    routes: Sequence[Route],
    norms: Sequence[Norm],
) -> Network:
    if not stations:
        raise ModelError("the hospital has no stations")
    if not any(route.rate for route in routes):
        raise ModelError("no patient arrives: the hospital needs a pathway with a rate above 0")
    servers = np.array([station.servers for station in stations], float)
    checks.within_limit(int(servers.sum()), limits.SERVERS_IN_ALL, "servers")
    index = {station.name: n for n, station in enumerate(stations)}
    at = [
        np.array([index[s.station] if isinstance(s, Visit) else NO_STATION for s in route.steps])
        for route in routes
    ]
    step_station = np.concatenate(at)
    flow = np.concatenate([route.rate * route.visits for route in routes])
    moments = np.array([(w.mean, w.second, w.third) for route in routes for w in route.laws]).T
    # One spare place at the end takes the delays, whose station is -1.
    load_variance = np.zeros(len(stations) + 1)
    for route, visited in zip(routes, at, strict=True):
        np.add.at(load_variance, *_work_variance(route, visited))
    norm_stations = np.zeros((len(norms), len(stations) + 1), bool)
    for row, norm in zip(norm_stations, norms, strict=True):
        for r, counted in norm.steps.items():
            steps = _spanned(routes[r], counted) if norm.elapsed else list(counted)
            row[at[r][steps][routes[r].rate * routes[r].visits[steps] > 0]] = True
    return Network(
        name=name,
        units=units,
        stations=tuple(stations),
        routes=tuple(routes),
        norms=tuple(norms),
        speed=np.array([station.speed for station in stations]),
        servers=servers,
        first_step=np.cumsum([0] + [len(route.steps) for route in routes]),
        step_station=step_station,
        step_flow=flow,
        step_moments=moments,
        visit_rate=np.bincount(step_station + 1, flow, len(stations) + 1)[1:],
        load=np.bincount(step_station + 1, flow * moments[0], len(stations) + 1)[1:],
        load_variance=load_variance[:-1],
        norm_stations=norm_stations[:, :-1],
    )


def _work_variance(route: Route, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ (Var X + c_a² E[X]²) per station, where X is all the work one patient brings there."""
    visited, position = np.unique(at, return_inverse=True)
    work = np.array([law.mean for law in route.laws])
    mean = np.bincount(position, route.visits * work)
    variance = np.bincount(position, route.visits * [law.variance for law in route.laws])
    if not route.is_fixed:
        _, covariance = count_covariance(np.eye(1, len(at))[0], route.transitions())
        same_station = position[:, None] == position
        variance += np.bincount(position, work * ((covariance * same_station) @ work))
    return visited, route.rate * (np.maximum(variance, 0) + route.arrival_scv * mean**2)


def _spanned(route: Route, counted: Sequence[int]) -> list[int]:
    """The steps that can lie between a patient's first and last counted step."""
    if route.is_fixed:
        return list(range(counted[0], counted[-1] + 1))
    graph = nx.DiGraph((s, t) for s, row in enumerate(route.links) for t, _ in row)
    graph.add_edges_from(edge for step in counted for edge in (("start", step), (step, "end")))
    return sorted((nx.descendants(graph, "start") & nx.ancestors(graph, "end")) - {"start", "end"})
