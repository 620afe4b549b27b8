"""Where the direct search begins: the textbook's staffing, which it then improves on."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from toolkit.model.network import Network
from toolkit.planning.direct.levers import NO_SHIFT, Levers
from toolkit.twin.erlang import erlang_c
from toolkit.twin.fluid import load_over_time
from toolkit.twin.offered import offered

_SPARE_DEVIATIONS, _USUAL_UTILISATION = 1.5, 0.85
_SECONDS = 10  # for the integer programme, which takes milliseconds at the limit of shifts


def textbook(levers: Levers) -> np.ndarray:
    """Square-root staffing for servers; for shifts, the cheapest cover of hourly Erlang C."""
    network, at = levers.given, levers.station
    demand = levers.demand()
    in_use = (demand / network.speed / network.open_share)[at]
    servers = in_use + _SPARE_DEVIATIONS * np.sqrt(in_use) + network.reserved[at]
    allocation = np.where(
        levers.is_speed, (demand / network.mean_servers)[at] / _USUAL_UTILISATION, servers
    )
    allocation = np.array([float(f"{value:.3g}") for value in allocation])
    for station in np.unique(at[levers.shift != NO_SHIFT]):
        allocation[at == station] = _cover(levers, station)
    return np.clip(levers.on_grid(allocation, np.ceil), levers.lower, levers.upper)


def _cover(levers: Levers, at: int) -> np.ndarray:
    network, own = levers.given, levers.station == at
    shifts, hour = network.stations[at].shifts, network.units.time("1 hour", "hour")
    assert shifts
    hours = np.arange(0, network.period * (1 - 1e-9), max(hour, network.period / 1000))
    changes = np.add.outer(np.arange(0, network.period * (1 - 1e-9), shifts.period), shifts.changes)
    edges = np.unique(np.concatenate([hours, changes.ravel(), [network.period]]).round(9))
    cover, wanted = shifts.cover((edges[1:] + edges[:-1]) / 2), _erlang_c(network, at, edges)
    wanted = np.clip(wanted, network.stations[at].min or 0, network.stations[at].max or np.inf)
    rows = np.unique(np.c_[cover, np.minimum(wanted, cover @ levers.upper[own])], axis=0)
    solution = optimize.milp(
        levers.prices[own],
        constraints=optimize.LinearConstraint(rows[:, :-1], rows[:, -1]),
        integrality=np.ones(own.sum()),
        bounds=optimize.Bounds(levers.lower[own], levers.upper[own]),
        options={"time_limit": _SECONDS},
    )
    return levers.upper[own] if solution.x is None else solution.x.round()


def _erlang_c(network: Network, at: int, edges: np.ndarray) -> np.ndarray:
    """The staff who would meet the station's norms in each stretch, if it lasted for ever."""
    load = load_over_time(network, at, edges)
    visit, staff = max(offered(network).service[at], 1e-9), np.floor(load) + (load > 0)
    for norm in (
        n for n, counts in zip(network.norms, network.norm_stations[:, at], strict=True) if counts
    ):
        while True:
            waits, pace = (
                erlang_c(np.maximum(staff, 1), load),
                np.maximum(staff - load, 1e-9) / visit,
            )
            beyond = (
                norm.max_breach / pace / norm.within
                if norm.is_of_mean
                else np.exp(-pace * np.nan_to_num(norm.within, posinf=0))
            )
            if not (is_short := (waits * beyond > norm.max_breach) & (load > 0)).any():
                break
            staff += is_short
    return staff
