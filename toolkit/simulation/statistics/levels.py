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


class _Counter:
    """Keeps each station's time at each level, in a table that grows as levels are reached."""

    def __init__(self, count: int, edges: np.ndarray, slots: int) -> None:
        self._edges = edges
        stations = self._stations = np.zeros(count, _STATION)
        stations["since"] = edges[0]
        stations["levels"] = _FIRST_LEVELS
        stations["first_level"] = _FIRST_LEVELS * np.arange(count)
        self._times = np.zeros((_FIRST_LEVELS * count, slots))

    def add(self, changes: np.ndarray) -> None:
        while len(changes := changes[self._take(changes) :]):
            self._double_levels(changes[0]["station"])

    def until(self, now: float) -> list[np.ndarray]:
        """For each station, the time at each level in each slot."""
        self._bring_to(now)
        return np.split(self._times, self._stations["first_level"][1:])

    def _take(self, changes: np.ndarray) -> int:
        """Gives how many were taken: it stops at a station that has run out of levels."""
        raise NotImplementedError

    def _bring_to(self, time: float) -> None:
        nothing = np.zeros(len(self._stations), CHANGE)
        nothing["time"] = time
        nothing["station"] = np.arange(len(nothing))
        self.add(nothing)

    def _double_levels(self, at: int) -> None:
        stations = self._stations
        more = stations["levels"][at]
        self._times = np.insert(self._times, [stations["first_level"][at] + more] * more, 0, axis=0)
        stations["levels"][at] += more
        stations["first_level"][at + 1 :] += more


class LevelCounter(_Counter):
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
        super().__init__(len(network.stations), edges, in_use.shape[2])
        self._width = width
        self._by_batch = in_use, overtime, full
        self._stations["changed"] = -np.inf
        self._stations["rostered"] = network.servers
        for at, roster in network.rosters.items():
            self._stations["rostered"][at] = roster.values[0]

    def until(self, now: float) -> list[np.ndarray]:
        self._bring_to(now)
        self._stations["pending_rostered"] = 1  # which ends every stretch
        return super().until(np.inf)

    def _take(self, changes: np.ndarray) -> int:
        sums = self._times, *self._by_batch
        return int(_add(changes, self._stations, self._edges, self._width, *sums))


class NeedCounter(_Counter):
    """How long 0, 1, 2, ... servers were needed: those in use, and one for each who waited.

    That means something only at the stations that log their queues.
    """

    def __init__(self, network: Network, edges: np.ndarray) -> None:
        super().__init__(len(network.stations), edges, slots=1)
        self._is_wanted = bool(network.setting("is_counted").any())

    def _take(self, changes: np.ndarray) -> int:
        if not self._is_wanted:
            return len(changes)
        return int(_add_needs(changes, self._stations, self._edges, self._times))


class PlaceCounter:
    """Fills `offered` and `used` (batches x stations) with the places of stations that have slots.

    In the log, a moment's places come on the roster and go off again at once.
    """

    def __init__(
        self, network: Network, edges: np.ndarray, offered: np.ndarray, used: np.ndarray
    ) -> None:
        self._has_slots = network.has_slots
        self._is_wanted = bool(network.has_slots.any())
        self._edges = edges
        self._sums = {"rostered": offered, "in_use": used}

    def add(self, changes: np.ndarray) -> None:
        if not self._is_wanted:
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
    closes = edges[-1]
    for index in range(len(changes)):
        change, at = changes[index], np.uint64(changes[index].station)
        if not (change.in_use | change.rostered) and change.waiting:
            continue
        station = stations[at]
        if station.in_use + station.pending_in_use + change.in_use >= station.levels:
            return index
        if change.time > station.changed and (station.pending_in_use or station.pending_rostered):
            start, end = station.since, min(station.changed, closes)
            while end > edges[np.uint64(station.batch + 1)]:
                station.batch += 1
            batch, level = np.uint64(station.batch), np.uint64(station.first_level + station.in_use)
            if end > start:
                spread(times[level], width, start, end, 1.0)
                spread(in_use[batch, at], width, start, end, float(station.in_use))
                beyond = station.in_use - station.rostered
                if beyond > 0 and end - start > _HAIR * end:
                    overtime[batch, at] += beyond * (end - start)
                is_full = (beyond >= 0) & (station.rostered > 0)
                full[batch, at] += end - start if is_full else 0.0
                station.since = end
            station.in_use += station.pending_in_use
            station.rostered += station.pending_rostered
            station.pending_in_use = station.pending_rostered = 0
        station.changed = change.time
        station.pending_in_use += change.in_use
        station.pending_rostered += change.rostered
    return len(changes)


@kernel
def _add_needs(
    changes: np.ndarray, stations: np.ndarray, edges: np.ndarray, times: np.ndarray
) -> int:
    """Here `in_use` includes those who wait."""
    opens, closes = edges[0], edges[-1]
    for index in range(len(changes)):
        change = changes[index]
        station = stations[np.uint64(change.station)]
        needed = station.in_use + change.in_use + change.waiting
        if needed >= station.levels:
            return index
        time = min(max(change.time, opens), closes)
        times[np.uint64(station.first_level + station.in_use), 0] += time - station.since
        station.since = time
        station.in_use = needed
    return len(changes)
