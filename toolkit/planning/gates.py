"""Planning where more capacity can make things worse.

A *gate* is a planned station that loses patients before they reach other stations. A wider gate
sends those stations more work, which the solver cannot take into account: it needs more capacity
to be better. So gates are given a `max`, later stations are planned for all that then gets
through, and several such widths are compared.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.model.network import Network
from toolkit.planning.decision_space import DecisionSpace
from toolkit.twin.losses import loss_queues

# What a gate may lose, as a share of what its strictest norm allows. The last is for where the
# twin overrates losses.
_WIDTHS = (0.05, 0.2, 0.4, 0.6, 0.8, 0.93, 1.3)
_BISECTIONS = 30


def gates_of(network: Network) -> np.ndarray:
    is_planned = np.array([station.plan != "fixed" for station in network.stations])
    return network.can_lose & is_planned & network.before(np.ones(len(is_planned), bool))


def narrowed(network: Network, work_factor: np.ndarray) -> list[Network]:
    """The network with ever lower limits on its gates."""
    gates = gates_of(network)
    if not gates.any():
        return []
    unlimited = {"plan": "speed", "max": None, "max_utilisation": None}
    stations = [
        replace(station, **unlimited) if is_later and not is_gate else station  # type: ignore[arg-type]
        for station, is_gate, is_later in zip(
            network.stations, gates, network.after(gates), strict=True
        )
    ]
    space = DecisionSpace(replace(network, stations=tuple(stations)), work_factor)
    limits = np.array([[norm.max_breach] for norm in network.norms])
    allowed = np.where(network.norm_stations, limits, 1.0).min(axis=0)
    widths = dict.fromkeys(tuple(_least(space, share * allowed)[gates]) for share in _WIDTHS)
    return [_with_max(network, np.flatnonzero(gates), most) for most in widths]


def _least(space: DecisionSpace, loss: np.ndarray) -> np.ndarray:
    """The least capacity at which each station loses at most `loss`, by the twin."""
    low, high = space.lower, space.upper
    for _ in range(_BISECTIONS):
        middle, lost = np.sqrt(low * high), np.zeros(len(low))
        for index, queue in loss_queues(space.effective(middle), np.ones(len(low))).items():
            lost[index] = queue.lost + queue.abandoned
        low, high = np.where(lost > loss, (middle, high), (low, middle))
    return space.rounded_up(np.where(low == space.lower, low, high))


def _with_max(network: Network, gates: np.ndarray, most: tuple[float, ...]) -> Network:
    stations = list(network.stations)
    for index, limit in zip(gates, most, strict=True):
        stations[index] = replace(stations[index], max=limit)
    return replace(network, stations=tuple(stations))
