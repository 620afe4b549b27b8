"""The servers that a model puts on duty, by its rosters and its dated changes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.model.network import Network


def time_on_duty(network: Network, at: int, spans: np.ndarray) -> np.ndarray:
    """The servers' time in each span, which is a row with a start and an end."""
    if schedule := network.schedules.get(at):
        return np.diff(schedule.integral(spans))[:, 0]
    return np.diff(spans)[:, 0] * network.servers[at]


def time_open(network: Network, at: int, spans: np.ndarray) -> float:
    """For how long anybody is on duty, in all spans together."""
    if network.stations[at].changes:
        edges, servers = on_duty(network, at, spans.min(), spans.max())
        open_so_far = np.append(0.0, np.cumsum(np.diff(edges) * (servers > 0)))
        return float(np.diff(np.interp(spans, edges, open_so_far)).sum())
    if roster := network.rosters.get(at):
        is_open = replace(roster, values=1.0 * (roster.values > 0))
        return float(np.diff(is_open.integral(spans)).sum())
    return float(np.diff(spans).sum())


def on_duty(network: Network, at: int, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The moments from `start` to `end` at which the servers change, and how many are between."""
    if schedule := network.schedules.get(at):
        starts, servers = schedule.pieces(start, end)
        return np.append(starts, end), servers
    return np.array([start, end]), network.servers[[at]]
