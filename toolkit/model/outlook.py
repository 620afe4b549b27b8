"""A dated model as theory can read it: with one stretch of its calendar, as if that lasted."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from toolkit.model.building import with_routes
from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.model.stations import StationSettings


def between(network: Network, start: float, end: float) -> Network:
    """With the mean demand and capacity of that time."""
    routes = [route.between(start, end) for route in network.routes]
    return _at_mean_capacity(network, routes, start, end)


def before_today(network: Network, start: float, end: float) -> Network | None:
    """The same without the pathways that start today; None if that leaves nobody."""
    routes = [
        replace(route, rate=0.0) if route.starts_today else route.between(start, end)
        for route in network.routes
    ]
    if not any(route.rate for route in routes):
        return None
    return _at_mean_capacity(network, routes, start, end)


def months_studied(network: Network) -> list[tuple[float, float]]:
    """From the first window of a norm to the last."""
    calendar = network.units.require_today("a month")
    opens = min((norm.during[0] for norm in network.norms if norm.during), default=0.0)
    return list(itertools.pairwise(calendar.edges("month", opens, network.deadline).tolist()))


def at_peak_demand(network: Network) -> Network:
    """Each pathway as in its busiest month, and each station without its changes."""
    if not network.timeframe.is_dated:
        return network
    months = months_studied(network)
    routes = [
        max([route, *(route.between(*month) for month in months)], key=lambda own: own.rate)
        for route in network.routes
    ]
    return _without_changes(network, routes, network.speed, np.maximum(network.servers, 1))


def _at_mean_capacity(network: Network, routes: list[Route], start: float, end: float) -> Network:
    """Servers stay whole, and the speed makes up the rest."""
    network = network.with_stations([_with_mean_places(s, start, end) for s in network.stations])
    changing = np.flatnonzero(network.has_changes).tolist()
    servers = network.servers.copy()
    for at in changing:
        usual = network.rosters[at].mean if at in network.rosters else servers[at]
        added = (network.schedules[at].mean(start, end) - usual) / network.open_share[at]
        fewest = 1 + servers[at] - network.rosters[at].least_open if at in network.rosters else 1
        servers[at] = max(round(servers[at] + added), fewest)
    steady = _without_changes(network, routes, network.speed, servers)
    speed = network.speed.copy()
    for at in changing:
        speed[at] = max(network.capacity_between(at, start, end), 1e-9) / steady.mean_servers[at]
    # Where patients do not wait for a station that is mostly closed, no stay gets that long.
    is_passed_by = (
        network.has_changes & ~network.has_speed_changes & (network.can_lose | network.is_pooled)
    )
    speed = np.where(is_passed_by, np.maximum(speed, network.speed / 2), speed)
    return steady.with_capacity(speed, steady.servers)


def _with_mean_places(station: StationSettings, start: float, end: float) -> StationSettings:
    """They need not be whole."""
    if not (station.slots and station.changes):
        return station
    places = station.slots.mean_places(station.changes, start, end)
    return replace(station.with_places(places), changes=())


def _without_changes(
    network: Network, routes: Sequence[Route], speed: np.ndarray, servers: np.ndarray
) -> Network:
    stations = tuple(replace(station, changes=()) for station in network.stations)
    return with_routes(replace(network, stations=stations, speed=speed, servers=servers), routes)
