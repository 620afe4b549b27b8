"""Lays checked stations, routes and norms out as the arrays of a Network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import numpy as np
from scipy import sparse

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.distributions import Law
from toolkit.model.links import count_covariance
from toolkit.model.needs import Needs, read_needs
from toolkit.model.network import NO_STATION, Network
from toolkit.model.norms import Norm
from toolkit.model.routes import Route
from toolkit.model.schedule import Schedule
from toolkit.model.stations import StationSettings
from toolkit.model.steps import Visit
from toolkit.model.units import Units

_AMPLE_FACTOR, _AMPLE_EXTRA = 3, 100
_HOURS_IN_A_WEEK, _USUAL_STRETCHES = 168, 56


def build_network(
    name: str,
    units: Units,
    stations: Sequence[StationSettings],
    routes: Sequence[Route],
    norms: Sequence[Norm],
    until: float = 0.0,
    daily_variation: Law | None = None,
    caveats: Sequence[str] = (),
) -> Network:
    servers = np.array([station.servers for station in stations], float)
    checks.within_limit(int(servers.sum()), limits.SERVERS_IN_ALL, "servers")
    checks.within_limit(sum(r.backlog for r in routes), limits.BACKLOG, "patients in its backlog")
    arrivals = sum(route.rate for route in routes)
    for station in stations:
        if station.roster and arrivals:
            changes = int(len(station.roster.starts) / station.roster.period / arrivals)
            limit, place = limits.SHIFT_CHANGES_PER_PATIENT, f"station {station.name!r}"
            checks.within_limit(changes, limit, "shift changes for each patient who comes", place)
        if station.breakdowns and arrivals:
            cycle = station.breakdowns.up.mean + station.breakdowns.down.mean
            failures, limit = int(station.servers / cycle / arrivals), limits.BREAKDOWNS_PER_PATIENT
            what = "breakdowns for each patient who comes"
            checks.within_limit(failures, limit, what, f"station {station.name!r}")
    needs = read_needs(stations, routes)
    index = {station.name: n for n, station in enumerate(stations)}
    at = [
        np.array([index[s.station] if isinstance(s, Visit) else NO_STATION for s in route.steps])
        for route in routes
    ]
    # One spare place at the end takes the delays, whose station is -1.
    load_variance = np.zeros(len(stations) + 1)
    for route, visited in zip(routes, at, strict=True):
        np.add.at(load_variance, *_work_variance(route, visited))
    if daily_variation:
        load = _load_by_rate(routes, at, len(load_variance))
        load_variance += load**2 * daily_variation.variance * units.time("1 day", "day")
    step_queue, queue_station = _queues(needs, len(stations))
    patience = [law for route in routes for law in route.patience]
    rooms = np.array([station.waiting_room for station in stations], float)
    first_step = np.cumsum([0] + [len(route.steps) for route in routes])
    network = Network(
        name=name,
        units=units,
        stations=tuple(stations),
        routes=tuple(routes),
        norms=tuple(norms),
        speed=np.array([station.speed for station in stations]),
        servers=servers,
        room=rooms,
        first_step=first_step,
        step_station=np.concatenate(at),
        step_queue=step_queue,
        queue_station=queue_station,
        step_links=_links(routes, first_step),
        step_visits=np.concatenate([route.visits for route in routes]),
        step_flow=np.concatenate([route.rate * route.visits for route in routes]),
        step_moments=np.array([(w.mean, w.second, w.third) for r in routes for w in r.laws]).T,
        step_impatience=np.array([1 / max(law.mean, 1e-9) if law else 0.0 for law in patience]),
        load_variance=load_variance[:-1],
        norm_stations=_with_their_groups(_norm_stations(norms, routes, at, rooms), needs.group),
        needs=needs,
        until=until,
        daily_variation=daily_variation,
        caveats=tuple(caveats),
    )
    # A planned roster is judged by the hour, whatever its norms ask.
    usual = _usual_stretch(network) if any(s.plan == "shifts" for s in stations) else 0.0
    network = replace(
        network, norms=tuple(n.in_stretches(network.period, usual, units) for n in norms)
    )
    if not network.is_unlimited.any():
        return network
    return network.with_capacity(
        network.speed, np.where(network.is_unlimited, _ample(network), servers)
    )


def with_routes(network: Network, routes: Sequence[Route]) -> Network:
    """At the same capacities, for theory. A norm keeps its stations, whoever comes."""
    rebuilt = build_network(
        network.name,
        network.units,
        network.stations,
        routes,
        [],
        network.until,
        network.daily_variation,
        network.caveats,
    )
    rebuilt = replace(rebuilt, norms=network.norms, norm_stations=network.norm_stations)
    servers = np.where(network.is_unlimited, rebuilt.servers, network.servers)
    return rebuilt.with_capacity(network.speed, servers)


def too_small_for_census(network: Network) -> np.ndarray:
    """Per station: how many servers it lacks at time 0 for those in the middle of a visit."""
    lacking = np.zeros(len(network.stations))
    for at in np.flatnonzero((network.census > 0) & ~network.is_unlimited).tolist():
        schedule = network.schedules.get(at) or Schedule(network.servers[at])
        _, on_duty = schedule.pieces(0.0, 1e-9)
        lacking[at] = max(network.census[at] - on_duty[0], 0)
    return lacking


def refuse_crowded_census(network: Network) -> None:
    lacking = too_small_for_census(network)
    for at in np.flatnonzero(lacking):
        station, present = network.stations[at], network.census[at]
        raise ModelError(
            f"station {station.name!r}: the census puts {present:,.0f} patients in the middle of a "
            f"visit there, but at time 0 it has {station.counted(present - lacking[at])}. Give "
            "those who wait for one as a backlog"
        )


def _usual_stretch(network: Network) -> float:
    hours = network.period / network.units.time("1 hour", "hour")
    is_hourly = math.isclose(hours, round(hours)) and hours <= _HOURS_IN_A_WEEK
    return network.period / (round(hours) if is_hourly else _USUAL_STRETCHES)


def _ample(network: Network) -> np.ndarray:
    """So many servers that nobody is likely to wait. A run that needs more takes more."""
    together = sum(
        route.backlog + sum(route.census.values()) + route.arrivals.companions
        for route in network.routes
    )
    return np.ceil(_AMPLE_FACTOR * (network.claimed + together) + _AMPLE_EXTRA)


def _with_their_groups(matters: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A station also matters to a norm if it can hold up one that does."""
    return np.reshape([np.isin(group, group[row]) for row in matters], matters.shape).astype(bool)


def _links(routes: Sequence[Route], first_step: np.ndarray) -> sparse.csr_array:
    links = [
        (share, first + source, first + target)
        for route, first in zip(routes, first_step.tolist(), strict=False)
        for source, row in enumerate(route.links)
        for target, share in row
    ]
    shares, *ends = np.reshape(links, (-1, 3)).T
    return sparse.csr_array((shares, np.array(ends, int)), shape=(first_step[-1],) * 2)


def _queues(needs: Needs, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A queue for each priority at each station. The most urgent has its station's number."""
    pairs = [(n.stations[0], n.priority) if n else (NO_STATION, 0) for n in needs.of_step]
    queue_station, numbers, has_queue = list(range(size)), {}, {NO_STATION}
    for station, priority in sorted(set(pairs)):
        is_first = station == NO_STATION or station not in has_queue
        numbers[station, priority] = station if is_first else len(queue_station)
        queue_station += [] if is_first else [station]
        has_queue.add(station)
    return np.array([numbers[pair] for pair in pairs]), np.array(queue_station)


def _norm_stations(
    norms: Sequence[Norm], routes: Sequence[Route], at: list[np.ndarray], rooms: np.ndarray
) -> np.ndarray:
    """Where a norm's time is spent, and where its patients can be lost before they are through."""
    matters = np.zeros((len(norms), len(rooms) + 1), bool)
    is_limited = np.append(np.isfinite(rooms), False)
    for row, norm in zip(matters, norms, strict=True):
        for index, counted in norm.steps.items():
            route, visited = routes[index], at[index]
            can_lose = is_limited[visited] | [law is not None for law in route.patience]
            on_the_way = _between(route, list(dict(route.entry)), counted) if can_lose.any() else []
            steps = [step for step in on_the_way if can_lose[step]]
            if math.isfinite(norm.within) or norm.is_of_overflow:
                steps += _between(route, counted, counted) if norm.spans_steps else counted
            row[visited[steps][route.visits[steps] > 0]] |= route.has_patients
        if math.isinf(norm.within) and not row.any():
            raise ModelError(
                f"norm {norm.name!r}: within is missing. It may be left out only where patients "
                "can be lost, by a waiting_room or a patience"
            )
    return matters[:, :-1]


def _between(route: Route, starts: Sequence[int], ends: Sequence[int]) -> list[int]:
    """The steps that can lie on the way from one of `starts` to one of `ends`."""
    if route.is_fixed:
        return list(range(starts[0], ends[-1] + 1))
    graph = nx.DiGraph((s, t) for s, row in enumerate(route.links) for t, _ in row)
    graph.add_edges_from([*(("start", step) for step in starts), *((step, "end") for step in ends)])
    return sorted(nx.descendants(graph, "start") & nx.ancestors(graph, "end"))


def _load_by_rate(routes: Sequence[Route], at: list[np.ndarray], size: int) -> np.ndarray:
    """The part of each station's load that varies from day to day."""
    load = np.zeros(size)
    for route, visited in zip(routes, at, strict=True):
        if route.arrivals.is_by_rate:
            np.add.at(load, visited, route.rate * route.visits * [law.mean for law in route.laws])
    return load


def _work_variance(route: Route, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """λ (Var X + c_a² E[X]²) per station, where X is all the work one patient brings there."""
    visited, position = np.unique(at, return_inverse=True)
    work = np.array([law.mean for law in route.laws])
    mean = np.bincount(position, route.visits * work)
    variance = np.bincount(position, route.visits * [law.variance for law in route.laws])
    if not route.is_fixed:
        _, covariance = count_covariance(route.entry_shares, route.transitions())
        same_station = position[:, None] == position
        variance += np.bincount(position, work * ((covariance * same_station) @ work))
    return visited, route.rate * (np.maximum(variance, 0) + route.arrival_scv * mean**2)
