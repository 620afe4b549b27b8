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
from toolkit.model.routes import Route, team_of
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
        if station.slots and arrivals:
            moments = int(len(station.slots.moments) / station.slots.period / arrivals)
            limit, place = limits.SHIFT_CHANGES_PER_PATIENT, f"station {station.name!r}"
            checks.within_limit(
                moments, limit, "moments in slots for each patient who comes", place
            )
        if station.breakdowns and arrivals:
            cycle = station.breakdowns.up.mean + station.breakdowns.down.mean
            failures, limit = int(station.servers / cycle / arrivals), limits.BREAKDOWNS_PER_PATIENT
            what = "breakdowns for each patient who comes"
            checks.within_limit(failures, limit, what, f"station {station.name!r}")
    _check_visits_to_slots(stations, routes)
    needs = read_needs(stations, routes)
    _check_discharge_applies(stations, needs)
    index = {station.name: n for n, station in enumerate(stations)}
    at = [
        np.array([index[s.station] if isinstance(s, Visit) else NO_STATION for s in route.steps])
        for route in routes
    ]
    daily = daily_variation.variance * units.time("1 day", "day") if daily_variation else 0.0
    works = [np.array([(law.mean, law.variance) for law in route.laws]).T for route in routes]
    load_variance = _variance(routes, at, works, daily, len(stations))
    visit_variance = np.zeros(len(stations))
    if any(station.slots for station in stations):
        ones = [np.tile([[1.0], [0.0]], len(route.steps)) for route in routes]
        visit_variance = _variance(routes, at, ones, daily, len(stations))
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
        load_variance=load_variance,
        visit_variance=visit_variance,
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
    if not network.has_ample_servers.any():
        return network
    return network.with_capacity(
        network.speed, np.where(network.has_ample_servers, _ample(network), servers)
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
    servers = np.where(network.has_ample_servers, rebuilt.servers, network.servers)
    return rebuilt.with_capacity(network.speed, servers)


def too_small_for_census(network: Network) -> np.ndarray:
    """Per station: how many servers it lacks at time 0 for those in the middle of a visit."""
    lacking = np.zeros(len(network.stations))
    for at in np.flatnonzero((network.census > 0) & ~network.has_ample_servers).tolist():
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


def _check_visits_to_slots(stations: Sequence[StationSettings], routes: Sequence[Route]) -> None:
    """A place is no server, so it cannot be shared, stood in for or kept."""
    diaries = {station.name for station in stations if station.slots}
    for route in routes if diaries else ():
        for visit, place in zip(route.steps, route.places, strict=True):
            if not isinstance(visit, Visit):
                continue
            others = {
                "also": list(team_of(visit)),
                "alternatives": checks.listed(visit.alternatives),
            }
            for key, names in others.items():
                for name in diaries.intersection(names):
                    raise ModelError(
                        f"{place}: station {name!r} has slots and no servers, so it cannot be "
                        f"in {key}"
                    )
            if visit.station in diaries:
                for key in (key for key, given in {**others, "keep": visit.keep}.items() if given):
                    raise ModelError(
                        f"{place}: {key} has no meaning at station {visit.station!r}, whose slots "
                        "alone say when a visit starts"
                    )


def _check_discharge_applies(stations: Sequence[StationSettings], needs: Needs) -> None:
    visited = {at for need in needs.of_step if need for at in need.stations}
    assisting = {at for need in needs.of_step if need for at, _ in need.team}
    for at in sorted(assisting - visited):
        if stations[at].discharge:
            raise ModelError(
                f"station {stations[at].name!r}: discharge has no meaning at a station that is "
                "only in also, since servers that assist are freed when the visit ends"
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
    claimed = network.claimed + together
    # However many wait for a diary, no more start than it has places.
    for at, station in enumerate(network.stations):
        if diary := station.slots:
            most = diary.places + sum(max(change.add or 0, 0) for change in station.changes)
            under_way = most.sum() / diary.period * network.mean_service[at]
            claimed[at] = network.claimed[at] + under_way + most.max() + network.census[at]
    return np.ceil(_AMPLE_FACTOR * claimed + _AMPLE_EXTRA)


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
    """Where a norm's time is spent, and where its patients can be lost or sent its way.

    What a patient who keeps a server waits for next, as in a "stay", is in that station's group.
    """
    matters = np.zeros((len(norms), len(rooms) + 1), bool)
    is_limited = np.append(np.isfinite(rooms), False)
    for row, norm in zip(matters, norms, strict=True):
        can_be_missed = math.isfinite(norm.within) or norm.is_of_overflow
        for index, counted in norm.steps.items():
            route, visited = routes[index], at[index]
            can_leave = is_limited[visited] | [law is not None for law in route.patience]
            losing, sending = _left_on_the_way(route, can_leave, counted)
            steps = sending + _counting(norm, route, counted)
            if not norm.is_of_overflow:
                steps += losing
            if route.has_patients:
                row[visited[steps][route.visits[steps] > 0]] = True
                can_be_missed |= bool(route.visits[losing].any())
        if not can_be_missed:
            raise ModelError(
                f"norm {norm.name!r}: within is missing. It may be left out only where patients "
                "can be lost, by a waiting_room or a patience without an otherwise"
            )
    return matters[:, :-1]


def _counting(norm: Norm, route: Route, counted: Sequence[int]) -> list[int]:
    """The steps at which a patient who is not lost can miss the norm."""
    if norm.is_of_overflow:
        return [step for step in counted if getattr(route.steps[step], "alternatives", None)]
    if math.isinf(norm.within):
        return []
    return _between(route, counted, counted) if norm.spans_steps else list(counted)


def _left_on_the_way(
    route: Route, can_leave: np.ndarray, counted: Sequence[int]
) -> tuple[list[int], list[int]]:
    """The visits that lose patients on their way to `counted`, and those that send some to it."""
    if not can_leave.any():
        return [], []
    on_the_way = _between(route, list(dict(route.entry)), counted)
    left = [step for step in on_the_way if can_leave[step]]
    losing = [step for step in left if step not in route.otherwise]
    sending = [step for step in left if route.otherwise.get(step) in on_the_way]
    return losing, sending


def _between(route: Route, starts: Sequence[int], ends: Sequence[int]) -> list[int]:
    """The steps that can lie on the way from one of `starts` to one of `ends`."""
    if route.is_fixed:
        return list(range(starts[0], ends[-1] + 1))
    graph = nx.DiGraph((s, t) for s, row in enumerate(route.links) for t, _ in row)
    graph.add_edges_from([*(("start", step) for step in starts), *((step, "end") for step in ends)])
    return sorted(nx.descendants(graph, "start") & nx.ancestors(graph, "end"))


def _variance(
    routes: Sequence[Route], at: list[np.ndarray], works: list[np.ndarray], daily: float, size: int
) -> np.ndarray:
    """Per station and time unit, of the work that comes. `works` has steps' means and variances."""
    # One spare place at the end takes the delays, whose station is -1.
    variance = np.zeros(size + 1)
    varies_by_day = np.zeros(size + 1)
    for route, visited, work in zip(routes, at, works, strict=True):
        np.add.at(variance, *_work_variance(route, visited, *work))
        if route.arrivals.is_by_rate:
            np.add.at(varies_by_day, visited, route.rate * route.visits * work[0])
    return (variance + varies_by_day**2 * daily)[:-1]


def _work_variance(
    route: Route, at: np.ndarray, work: np.ndarray, own_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """λ (Var X + c_a² E[X]²) per station, where X is all the work one patient brings there."""
    visited, position = np.unique(at, return_inverse=True)
    mean = np.bincount(position, route.visits * work)
    variance = np.bincount(position, route.visits * own_variance)
    if not route.is_fixed:
        _, covariance = count_covariance(route.entry_shares, route.transitions())
        same_station = position[:, None] == position
        variance += np.bincount(position, work * ((covariance * same_station) @ work))
    return visited, route.rate * (np.maximum(variance, 0) + route.arrival_scv * mean**2)
