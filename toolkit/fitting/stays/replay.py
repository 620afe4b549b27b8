"""The beds that a log's own patients need.

They are given beds again, first come first served, each for as long as in the log. Stations are
replayed apart, so a wait at one does not put off the arrival at the next.
"""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np
import pandas as pd

from toolkit.fitting.stays.window import Window
from toolkit.simulation.jit import kernel

_MAX_BREACH = 0.05  # that of the usual norm


class Replay:
    """Those count who come in the `window`, and are late if they wait `within` or longer."""

    def __init__(self, stays: pd.DataFrame, window: Window, within: float) -> None:
        reached = stays["reached"].to_numpy(float)
        order = np.argsort(reached, kind="stable")
        self._reached = reached[order]
        self._length = (stays["end"] - stays["start"]).to_numpy(float)[order]
        self._within = within
        self._first, self._beyond = np.searchsorted(self._reached, [window.start, window.end])
        self.patients = int(self._beyond - self._first)
        left = np.searchsorted(np.sort(self._reached + self._length), self._reached)
        self.enough = int((np.arange(len(left)) + 1 - left).max(initial=0))  # for nobody to wait

    def late(self, beds: int) -> int:
        if not beds:
            return self.patients
        free = np.full(beds, -np.inf)
        reached = self._reached[: self._beyond]
        return int(_count_late(reached, self._length, free, self._within, self._first))


def beds_needed(replays: Sequence[Replay]) -> int:
    """The fewest on which 95% of all their patients together are in time."""
    allowed = _MAX_BREACH * sum(replay.patients for replay in replays)

    def is_enough(beds: int) -> bool:
        return sum(replay.late(beds) for replay in replays) <= allowed

    return bisect.bisect_left(range(max(x.enough for x in replays)), True, key=is_enough)


@kernel
def _count_late(
    reached: np.ndarray, length: np.ndarray, free: np.ndarray, within: float, first: int
) -> int:
    """`free` is a binary heap of the times at which the beds come free."""
    late = 0
    for patient in range(len(reached)):
        start = max(reached[patient], free[0])
        if patient >= first and start - reached[patient] >= within:
            late += 1
        end = start + length[patient]
        at = 0
        while 2 * at + 1 < len(free):
            child = 2 * at + 1
            if child + 1 < len(free) and free[child + 1] < free[child]:
                child += 1
            if free[child] >= end:
                break
            free[at] = free[child]
            at = child
        free[at] = end
    return late
