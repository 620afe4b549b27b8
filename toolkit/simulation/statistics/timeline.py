"""The queues over time in a run of fixed length, and when a backlog is cleared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.jit import kernel
from toolkit.simulation.ledger import OVER, PLANNED, QUEUEING, SKIPPED, Ledger
from toolkit.simulation.statistics.intervals import Batches, Estimate, Proportion

POINTS = 201


@dataclass(frozen=True)
class Moment:
    """How many patients wait at each station, on average over the replications."""

    time: float
    waiting: dict[str, Estimate]


@dataclass(frozen=True)
class Clearance:
    """When a server first finds nobody waiting.

    ``share`` is of the replications in which that happened within the horizon. ``time`` is its
    mean, given only if it happened in all: a mean over the quick ones would flatter.
    """

    share: Estimate
    time: Estimate | None


class Timeline:
    def __init__(self, network: Network, end: float) -> None:
        self._times = np.linspace(0, end, POINTS)
        self._changes = np.zeros((len(network.stations), POINTS + 1), np.int32)

    def add(self, ledger: Ledger, at_end: bool) -> None:
        _add(
            ledger.patients[: ledger.patient_count], ledger.rows, self._times, at_end, self._changes
        )

    def waiting(self) -> np.ndarray:
        return self._changes.cumsum(axis=1, dtype=np.int32)[:, :-1]


@kernel
def _add(
    patients: np.ndarray, rows: np.ndarray, times: np.ndarray, at_end: bool, changes: np.ndarray
) -> None:
    """Count each wait at the moments that it spans. Few waits span any."""
    moment = 0
    for patient in patients:
        first, stop = np.uint64(patient.first), np.uint64(patient.first) + np.uint64(patient.count)
        final = rows[stop - np.uint64(1)]
        while moment < POINTS and times[moment] < patient.arrival:
            moment += 1
        if moment == POINTS:
            return
        if (final.ended < times[moment]) if final.state in OVER else not at_end:
            continue
        point = moment
        for index in range(first, stop):
            row = rows[index]
            if row.station == NO_STATION or row.state in (PLANNED, SKIPPED):
                continue
            for time, change in (
                (row.reached, 1),
                (np.inf if row.state in QUEUEING else row.started, -1),
            ):
                while point and times[point - 1] >= time:  # visits in parallel overlap
                    point -= 1
                while point < POINTS and times[point] < time:
                    point += 1
                changes[row.station, point] += change


def _may_have_backlog(network: Network) -> np.ndarray:
    """Per station. In a hospital that is full today, others may have a queue by chance."""
    if not network.timeframe.is_dated:
        return np.ones(len(network.stations), bool)
    is_first = np.zeros(len(network.step_station))
    for first, route in zip(network.first_step, network.routes, strict=False):
        is_first[first + np.array(route.together(0))] = bool(route.backlog)
    return network.per_station(is_first) > 0


def read_timelines(
    network: Network, timelines: list[tuple[np.ndarray, np.ndarray]], end: float, alpha: float
) -> tuple[list[Moment], dict[str, Clearance]]:
    if not timelines:
        return [], {}
    waiting, caught_up = (np.array(part) for part in zip(*timelines, strict=True))
    runs, ones = Batches(end, len(timelines), 0.0, is_steady=False), np.ones(len(timelines))
    names = network.station_names
    queue = [
        Moment(
            time,
            {name: runs.mean(waiting[:, n, point], ones, alpha) for n, name in enumerate(names)},
        )
        for point, time in enumerate(np.linspace(0, end, POINTS).tolist())
    ]
    cleared = {}
    for index in np.flatnonzero(waiting[:, :, 0].any(axis=0) & _may_have_backlog(network)):
        in_time = caught_up[:, index] <= end
        share = Proportion(float(in_time.mean()), len(ones), np.inf).interval(alpha)
        time = runs.mean(caught_up[:, index], ones, alpha) if in_time.all() else None
        cleared[names[index]] = Clearance(share, time)
    return queue, cleared
