"""Keeps the event loop supplied with the stations' next changes of capacity.

The loop reads them from one array, station after station, and never looks for its end. So the
engine plays only the events before `known_until`, and then has the array laid out anew.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import record
from toolkit.simulation.shifts import SHIFT, STRETCH, shifts_from, stations_with_shifts

# For each station whose capacity changes.
ROSTER = record(("station", "i8"), ("on_duty", "i8"), ("next_shift", "i8"))


class Timetable:
    """The loop moves each of `rosters` on through `shifts`. `at_start` has a SHIFT for each."""

    def __init__(self, network: Network, start: float) -> None:
        stations = stations_with_shifts(network)
        self._stretches = [shifts_from(start, network, at) for at in stations]
        firsts = [next(stretches) for stretches in self._stretches]
        self.at_start = _joined([first[:1] for first in firsts])
        self.rosters = np.zeros(len(stations), ROSTER)
        self.rosters["station"] = stations
        self.rosters["on_duty"] = self.at_start["servers"]
        self._lay_out([first[1:] for first in firsts])

    def refill(self) -> None:
        spans = zip(self.rosters["next_shift"].tolist(), self._ends.tolist(), strict=True)
        self._lay_out([self.shifts[first:end] for first, end in spans])

    def _lay_out(self, to_come: list[np.ndarray]) -> None:
        for index, stretches in enumerate(self._stretches):
            while (
                len(to_come[index]) < STRETCH // 2 and (more := next(stretches, None)) is not None
            ):
                to_come[index] = _joined([to_come[index], more])
        counts = np.array([len(shifts) for shifts in to_come], int)
        self._ends = np.cumsum(counts)
        self.rosters["next_shift"] = self._ends - counts
        self.shifts = _joined(to_come)
        self.known_until = float(self.shifts["time"][self._ends - 1].min(initial=np.inf))


def _joined(shifts: list[np.ndarray]) -> np.ndarray:
    """As plain words, which numpy copies many times as fast as records."""
    return np.concatenate([np.zeros(0, "i8"), *(part.view("i8") for part in shifts)]).view(SHIFT)
