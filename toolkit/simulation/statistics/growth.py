"""Notices a queue that grows without end, where theory cannot say whether it will."""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.model.network import Network, ratio
from toolkit.twin.stability import waits_for_ever

# The queues are looked at after each block. Between half this many looks and all are remembered.
_LOOKS = 64
_FEWEST_LOOKS = 12
# A queue that is only just stable wanders like a random walk, and may rise with this chance.
_FALSE_ALARM = 1e-5
# Less than this many patients, or within fewer periods of a cycle, may be one bad spell.
_LEAST_RISE, _LEAST_PERIODS = 200, 4


class GrowthWatch:
    def __init__(self, network: Network) -> None:
        self._period, self._is_unbounded = (
            network.period,
            network.per_station(waits_for_ever(network)) > 0,
        )
        self._times: list[float] = []
        self._queues: list[np.ndarray] = []
        self._blocks, self._stride = 0, 1

    def runaway(self, now: float, waiting: np.ndarray) -> int | None:
        """The station whose queue rose steadily over the later half of the run, if there is one."""
        self._blocks += 1
        if self._blocks % self._stride:
            return None
        self._times.append(now)
        self._queues.append(waiting)
        if len(self._times) == _LOOKS:
            self._times, self._queues = self._times[1::2], self._queues[1::2]
            self._stride *= 2
        half = len(self._times) // 2
        if (
            len(self._times) < _FEWEST_LOOKS
            or now - self._times[half] < _LEAST_PERIODS * self._period
        ):
            return None
        changes, spans = np.diff(self._queues[half:], axis=0), np.diff(self._times[half:])
        rise, freedom = changes.sum(axis=0), len(spans) - 1
        deviations = changes - np.outer(spans, ratio(rise, spans.sum()))
        noise = np.sqrt((deviations**2).sum(axis=0) * len(spans) / freedom)
        is_clear = rise > special.stdtrit(freedom, 1 - _FALSE_ALARM) * noise
        grows = self._is_unbounded & is_clear & (rise > _LEAST_RISE)
        return int(np.argmax(rise * grows)) if grows.any() else None
