"""How long each station had 0, 1, 2, ... servers in use, from an engine's log of the changes."""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import kernel, record
from toolkit.simulation.ledger import CHANGE, ROUNDING
from toolkit.simulation.statistics.slots import spread

# A station has been at `in_use` and `rostered` from `since`. The changes of one moment, which is
# `changed`, are pending until time moves on: engines log a handover differently.
_STATION = record(
    *((key, "f8") for key in ("since", "changed")),
    *((key, "i8") for key in ("in_use", "rostered", "pending_in_use", "pending_rostered")),
    *((key, "i8") for key in ("batch", "first_level", "levels")),
)
_FIRST_LEVELS = 16
# Staff leave a hair early (see `shifts`), which is no overtime.
_HAIR = 20 * ROUNDING


class LevelCounter:
    """Fills `in_use` (batches x stations x slots), and `overtime` and `full` (batches x stations).

    A slot is `width` long. A station is `full` while it is open and all on its roster are in use.
    """

    def __init__(
        self,
        network: Network,
        edges: np.ndarray,
        width: float,
        in_use: np.ndarray,
        overtime: np.ndarray,
        full: np.ndarray,
    ) -> None:
        self._edges, self._width = edges, width
        self._by_batch = in_use, overtime, full
        stations = self._stations = np.zeros(len(network.stations), _STATION)
        stations["since"], stations["levels"] = edges[0], _FIRST_LEVELS
        stations["changed"] = -np.inf
        stations["first_level"] = _FIRST_LEVELS * np.arange(len(stations))
        stations["rostered"] = network.servers
        stations["rostered"][list(network.rosters)] = [
            roster.values[0] for roster in network.rosters.values()
        ]
        self._times = np.zeros((_FIRST_LEVELS * len(stations), in_use.shape[2]))

    def add(self, changes: np.ndarray) -> None:
        while len(changes):
            sums = self._times, *self._by_batch
            changes = changes[_add(changes, self._stations, self._edges, self._width, *sums) :]
            if len(changes):
                self._double_levels(changes[0]["station"])

    def until(self, now: float) -> list[np.ndarray]:
        """For each station, the time at each level in each slot."""
        last = np.zeros(len(self._stations), CHANGE)
        last["time"], last["station"] = now, np.arange(len(last))
        self.add(last)
        self._stations["pending_rostered"], last["time"] = 1, np.inf  # ends every stretch
        self.add(last)
        return np.split(self._times, self._stations["first_level"][1:])

    def _double_levels(self, at: int) -> None:
        stations = self._stations
        more = stations["levels"][at]
        self._times = np.insert(self._times, [stations["first_level"][at] + more] * more, 0, axis=0)
        stations["levels"][at] += more
        stations["first_level"][at + 1 :] += more


class NeedCounter:
    """How long 0, 1, 2, ... servers were needed: those in use, and one for each who waited."""

    def __init__(self, network: Network, edges: np.ndarray) -> None:
        self._is_counted = network.setting("is_counted")
        shape = (1, len(network.stations))
        unused = np.zeros((*shape, 1)), np.zeros(shape), np.zeros(shape)
        self._levels = LevelCounter(network, edges[[0, -1]], np.inf, *unused)

    def add(self, changes: np.ndarray) -> None:
        if self._is_counted.any():
            needs = changes[self._is_counted[changes["station"]]]
            needs["in_use"] += needs["waiting"]
            self._levels.add(needs)

    def until(self, now: float) -> list[np.ndarray]:
        return self._levels.until(now)


class PlaceCounter:
    """Fills `offered` and `used` (batches x stations) with the places of stations that have slots.

    In the log, a moment's places come on the roster and go off again at once.
    """

    def __init__(
        self, network: Network, edges: np.ndarray, offered: np.ndarray, used: np.ndarray
    ) -> None:
        self._has_slots = network.has_slots
        self._edges = edges
        self._sums = {"rostered": offered, "in_use": used}

    def add(self, changes: np.ndarray) -> None:
        if not self._has_slots.any():
            return
        times, stations = changes["time"], changes["station"]
        counts = self._has_slots[stations] & (self._edges[0] <= times) & (times < self._edges[-1])
        batches = np.searchsorted(self._edges, times[counts], "right") - 1
        for key, sums in self._sums.items():
            np.add.at(sums, (batches, stations[counts]), np.maximum(changes[key][counts], 0.0))


@kernel
def _add(
    changes: np.ndarray,
    stations: np.ndarray,
    edges: np.ndarray,
    width: float,
    times: np.ndarray,
    in_use: np.ndarray,
    overtime: np.ndarray,
    full: np.ndarray,
) -> int:
    """Gives how many changes were taken: it stops at a station that has run out of levels."""
    for index in range(len(changes)):
        change, at = changes[index], np.uint64(changes[index].station)
        station = stations[at]
        if station.in_use + station.pending_in_use + change.in_use >= station.levels:
            return index
        if change.time > station.changed and (station.pending_in_use or station.pending_rostered):
            start, end = station.since, min(station.changed, edges[-1])
            while end > edges[station.batch + 1]:
                station.batch += 1
            if end > start:
                spread(times[station.first_level + station.in_use], width, start, end, 1.0)
                spread(in_use[station.batch, at], width, start, end, float(station.in_use))
                beyond = station.in_use - station.rostered
                if beyond > 0 and end - start > _HAIR * end:
                    overtime[station.batch, at] += beyond * (end - start)
                if beyond >= 0 and station.rostered:
                    full[station.batch, at] += end - start
                station.since = end
            station.in_use += station.pending_in_use
            station.rostered += station.pending_rostered
            station.pending_in_use = station.pending_rostered = 0
        station.changed = change.time
        station.pending_in_use += change.in_use
        station.pending_rostered += change.rostered
    return len(changes)
