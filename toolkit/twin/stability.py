"""Whether each station can keep up with its work."""

from __future__ import annotations

import numpy as np

from toolkit.errors import UnstableError
from toolkit.model.network import Network
from toolkit.twin.losses import thinned

# A load that equals the capacity but for rounding is not stable.
FULL = 1 - 1e-9
_MOST_NAMED = 5


def insistent_load(network: Network) -> np.ndarray:
    """The work that a station must keep up with: that of patients who wait for ever."""
    if not network.can_lose.any():
        return network.load
    # Impatient patients count too where they go before someone who stays.
    at, queue, impatience = network.step_station, network.step_queue, network.step_impatience
    lowest = np.full(len(network.stations) + 1, -1)
    np.maximum.at(lowest, at, np.where(impatience, -1, queue))
    counts = (impatience == 0) | (queue < lowest[at])
    return network.per_station(counts * network.step_load) * np.isinf(network.room)


def unstable(network: Network) -> np.ndarray:
    return insistent_load(thinned(network)) / network.capacity >= FULL


def starves(network: Network) -> bool:
    """Whether urgent patients alone fill a station, so that others may never be seen."""
    ahead, capacity = np.zeros(len(network.stations)), network.capacity
    loads = network.per_queue(network.step_load)
    for station, load in zip(network.queue_station, loads, strict=True):
        if ahead[station] >= capacity[station]:
            return True
        ahead[station] += load
    return False


def require_stable(network: Network) -> None:
    faults = [_overload(network, index) for index in np.flatnonzero(unstable(network)).tolist()]
    if faults:
        unnamed = len(faults) - _MOST_NAMED
        more = f"; and {unnamed} more stations" if unnamed > 0 else ""
        raise UnstableError(
            f"{'; '.join(faults[:_MOST_NAMED])}{more}. A limited period from empty can still be "
            "simulated, with a warm-up of 0 and a horizon"
        )


def _overload(network: Network, index: int) -> str:
    load, capacity = insistent_load(thinned(network))[index], network.capacity[index]
    return (
        f"station {network.stations[index].name!r} is unstable: at {load / capacity:.1%} "
        f"utilisation its queue grows without end. It needs speed x servers above {load:.6g} "
        f"({load * network.units.hours_per_week:.2f} hours a week) and has {capacity:.6g}"
    )
