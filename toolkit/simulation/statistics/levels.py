"""How long each station had 0, 1, 2, ... servers in use, from an engine's log of the changes."""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import kernel, record
from toolkit.simulation.ledger import CHANGE, ROUNDING
from toolkit.simulation.statistics.slots import slots_of, spread

_STATION = record(
    ("since", "f8"), *((key, "i8") for key in ("in_use", "rostered", "first_level", "levels"))
)
_FIRST_LEVELS = 16
# Staff leave a hair early (see `shifts`), which is no overtime.
_HAIR = 20 * ROUNDING


class LevelCounter:
    """Fills `in_use` (batches x stations x slots) and `overtime` (batches x stations)."""

    def __init__(
        self, network: Network, edges: np.ndarray, in_use: np.ndarray, overtime: np.ndarray
    ) -> None:
        slots, self._width = slots_of(network)
        self._edges, self._in_use, self._overtime = edges, in_use, overtime
        stations = self._stations = np.zeros(len(network.stations), _STATION)
        stations["since"], stations["levels"] = edges[0], _FIRST_LEVELS
        stations["first_level"] = _FIRST_LEVELS * np.arange(len(stations))
        stations["rostered"] = np.iinfo(np.int32).max
        stations["rostered"][list(network.rosters)] = [
            roster.values[0] for roster in network.rosters.values()
        ]
        self._times = np.zeros((_FIRST_LEVELS * len(stations), slots))

    def add(self, changes: np.ndarray) -> None:
        while len(changes):
            sums = self._times, self._in_use, self._overtime
            changes = changes[_add(changes, self._stations, self._edges, self._width, *sums) :]
            if len(changes):
                self._double_levels(changes[0]["station"])

    def until(self, now: float) -> list[np.ndarray]:
        """For each station, the time at each level in each slot."""
        last = np.zeros(len(self._stations), CHANGE)
        last["time"], last["station"] = now, np.arange(len(last))
        self.add(last)
        return np.split(self._times, self._stations["first_level"][1:])

    def _double_levels(self, at: int) -> None:
        stations = self._stations
        more = stations["levels"][at]
        self._times = np.insert(self._times, [stations["first_level"][at] + more] * more, 0, axis=0)
        stations["levels"][at] += more
        stations["first_level"][at + 1 :] += more


@kernel
def _add(
    changes: np.ndarray,
    stations: np.ndarray,
    edges: np.ndarray,
    width: float,
    times: np.ndarray,
    in_use: np.ndarray,
    overtime: np.ndarray,
) -> int:
    """Gives how many changes were taken: it stops at a station that has run out of levels."""
    batch = 0
    for index in range(len(changes)):
        change, at = changes[index], np.uint64(changes[index].station)
        station, end = stations[at], min(change.time, edges[-1])
        if station.in_use + change.in_use >= station.levels:
            return index
        while end > edges[batch + 1]:
            batch += 1
        if end > station.since:
            spread(times[station.first_level + station.in_use], width, station.since, end, 1.0)
            spread(in_use[batch, at], width, station.since, end, float(station.in_use))
            if station.in_use > station.rostered and end - station.since > _HAIR * end:
                overtime[batch, at] += (station.in_use - station.rostered) * (end - station.since)
            station.since = end
        station.in_use += change.in_use
        station.rostered += change.rostered
    return len(changes)
