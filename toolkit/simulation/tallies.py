"""Running sums by batch, so that memory does not grow with the length of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.jit import kernel, record
from toolkit.simulation.ledger import (
    DONE,
    GAVE_UP,
    LOST,
    PLANNED,
    ROUNDING,
    SKIPPED,
    UNDER_WAY,
    WAITING,
    Ledger,
)

# The last axis of Tallies.stations, .pathways, .norms and .counts.
# WORK is that of the measured patients; WORK + EDGE is what was done within the horizon.
SEEN, WAIT, WAIT_SQUARED, WAITED, WORK, EDGE, TURNED_AWAY, ABANDONED = range(8)
FINISHED, TIME = range(2)
PATIENTS, BREACHES, TOTAL, TOTAL_SQUARED = range(4)
VISITS, ARRIVALS, FINISHED_IN_TIME, LOST_IN_TIME, UNRESOLVED = range(5)

# Each norm's totals are also counted in bins, of which the last holds all that is beyond.
BINS_PER_TARGET = 50
BINS = 3 * BINS_PER_TARGET + 1

_NORM = record(
    ("within", "f8"),
    ("bins_per_time", "f8"),
    ("is_elapsed", "u1"),
    # The patient at hand:
    ("waited", "f8"),
    ("began", "f8"),  # infinite until a step counts
    ("ended", "f8"),  # infinite if the last step that counts was not seen
)


@dataclass(eq=False)
class Tallies:
    """Sums over the measured patients, in batches by their time of arrival."""

    stations: np.ndarray
    pathways: np.ndarray
    norms: np.ndarray
    counts: np.ndarray
    histograms: np.ndarray
    spans: np.ndarray  # each batch's start and end
    replications: int = 1
    records: list[list[Ledger]] = field(default_factory=list)  # per replication
    shadows: list[np.ndarray] = field(default_factory=list)
    timelines: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    @property
    def lengths(self) -> np.ndarray:
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def duration(self) -> float:
        return float(self.lengths.sum())

    @classmethod
    def empty(cls, network: Network, edges: np.ndarray) -> Tallies:
        batches = len(edges) - 1
        return cls(
            stations=np.zeros((batches, len(network.stations), 8)),
            pathways=np.zeros((batches, len(network.routes), 2)),
            norms=np.zeros((batches, len(network.norms), 4)),
            counts=np.zeros(5, np.int64),
            histograms=np.zeros((len(network.norms), BINS), np.int64),
            spans=np.column_stack([edges[:-1], edges[1:]]),
        )

    @classmethod
    def joined(cls, runs: Sequence[Tallies]) -> Tallies:
        """Replications of one length, their batches laid end to end."""
        return cls(
            stations=np.concatenate([run.stations for run in runs]),
            pathways=np.concatenate([run.pathways for run in runs]),
            norms=np.concatenate([run.norms for run in runs]),
            counts=np.sum([run.counts for run in runs], axis=0),
            histograms=np.sum([run.histograms for run in runs], axis=0),
            spans=np.concatenate([run.spans for run in runs]),
            replications=sum(run.replications for run in runs),
            records=[ledgers for run in runs for ledgers in run.records],
            shadows=[sums for run in runs for sums in run.shadows],
            timelines=[timeline for run in runs for timeline in run.timelines],
        )


class Tallier:
    """Adds patients to the tallies of one run."""

    def __init__(self, network: Network, warmup: float, horizon: float, batches: int) -> None:
        self._edges = np.linspace(0, horizon, batches + 1)
        if 0 < network.period * batches <= horizon * (1 + 1e-9):
            self._edges[:-1] = np.floor(self._edges[:-1] / network.period + 1e-9) * network.period
        self._edges += warmup
        self.tallies = Tallies.empty(network, self._edges)
        self._norms = np.zeros(len(network.norms), _NORM)
        self._norms["began"] = np.inf
        self._norms["within"] = [norm.within for norm in network.norms]
        self._norms["bins_per_time"] = BINS_PER_TARGET / self._norms["within"]
        self._norms["is_elapsed"] = [norm.elapsed for norm in network.norms]
        of_step: list[list[int]] = [[] for _ in network.step_station]
        of_route: list[list[int]] = [[] for _ in network.routes]
        for index, norm in enumerate(network.norms):
            for route, steps in norm.steps.items():
                of_route[route].append(index)
                for step in steps:
                    of_step[network.first_step[route] + step].append(index)
        self._lookups = (*_ragged(of_step), *_ragged(of_route))

    def add(self, ledger: Ledger, now: float, at_end: bool) -> None:
        """Add those who have left; or, at the end of the run, everyone."""
        sums = self.tallies
        _add(
            ledger.patients[: ledger.patient_count], ledger.rows, self._edges, now, at_end,
            self._norms, *self._lookups, sums.stations, sums.pathways, sums.norms, sums.counts,
            sums.histograms,
        )  # fmt: skip


def _ragged(lists: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    starts = np.cumsum([0] + [len(items) for items in lists]).astype(np.uint64)
    return starts, np.array([item for items in lists for item in items], np.uint64)


@kernel
def _add(
    patients: np.ndarray,
    rows: np.ndarray,
    edges: np.ndarray,
    now: float,
    at_end: bool,
    norms: np.ndarray,
    step_starts: np.ndarray,
    step_norms: np.ndarray,
    route_starts: np.ndarray,
    route_norms: np.ndarray,
    by_station: np.ndarray,
    by_pathway: np.ndarray,
    by_norm: np.ndarray,
    counts: np.ndarray,
    histograms: np.ndarray,
) -> None:
    one = np.uint64(1)
    opens, closes, batch = edges[0], edges[-1], np.uint64(0)
    visits = arrivals = finished = lost = unresolved = 0
    for patient in patients:
        first, stop = np.uint64(patient.first), np.uint64(patient.first) + np.uint64(patient.count)
        final = rows[stop - np.uint64(1)]
        has_left = final.state >= DONE
        if not (has_left or at_end):
            continue
        is_measured = opens <= patient.arrival < closes
        while batch + one < len(by_station) and patient.arrival >= edges[batch + one]:
            batch += one  # patients come in order of arrival
        until = final.ended if has_left else now
        sums = by_station[batch]
        is_inside = is_measured and final.state == DONE and final.ended <= closes
        for index in range(first, stop):
            row = rows[index]
            state, reached, started, ended = row.state, row.reached, row.started, row.ended
            is_visit = row.station != NO_STATION
            if not is_inside:
                if state <= WAITING or state == SKIPPED:
                    started = ended = until
                if state in (PLANNED, SKIPPED):
                    reached, is_visit = until, False
                if is_visit:
                    inside = max(min(ended, closes) - max(started, opens), 0.0)
                    sums[np.uint64(row.station), EDGE] += inside - (ended - started) * is_measured
                if not is_measured:
                    visits += is_visit
                    continue
                if state == GAVE_UP:
                    sums[np.uint64(row.station), ABANDONED] += 1
                if state == LOST:
                    sums[np.uint64(row.station), TURNED_AWAY] += 1
                    visits, is_visit = visits + 1, False
            wait = started - reached
            if is_visit:
                visits += 1
                at = np.uint64(row.station)
                sums[at, SEEN] += 1
                sums[at, WAIT] += wait
                sums[at, WAIT_SQUARED] += wait * wait
                sums[at, WAITED] += wait > ROUNDING * started
                sums[at, WORK] += ended - started
            place, beyond = step_starts[row.step], step_starts[row.step + one]
            while place < beyond:
                norm = norms[step_norms[place]]
                norm.began = min(norm.began, reached)
                norm.waited += wait
                norm.ended = ended if UNDER_WAY <= state <= DONE else np.inf
                place += one
        if not is_measured:
            continue
        arrivals += 1
        if final.state > DONE:
            lost += final.ended <= closes
        elif has_left:
            finished += final.ended <= closes
            by_pathway[batch, patient.pathway, FINISHED] += 1
            by_pathway[batch, patient.pathway, TIME] += final.ended - patient.arrival
        else:
            unresolved += 1
        place, beyond = route_starts[patient.pathway], route_starts[patient.pathway + one]
        while place < beyond:
            which = route_norms[place]
            norm = norms[which]
            place += one
            if norm.began == np.inf:
                continue
            is_unfinished = norm.ended == np.inf
            ended = until if is_unfinished else norm.ended
            total = ended - norm.began if norm.is_elapsed else norm.waited
            is_late = (total >= norm.within - ROUNDING * ended) & (total > 0)
            by_norm[batch, which, PATIENTS] += 1
            by_norm[batch, which, BREACHES] += is_late | is_unfinished
            by_norm[batch, which, TOTAL] += total
            by_norm[batch, which, TOTAL_SQUARED] += total * total
            place_in_bins = BINS if is_unfinished else total * norm.bins_per_time
            histograms[which, np.uint64(min(place_in_bins, BINS - 1))] += 1
            norm.began, norm.waited = np.inf, 0.0
    counts[VISITS] += visits
    counts[ARRIVALS] += arrivals
    counts[FINISHED_IN_TIME] += finished
    counts[LOST_IN_TIME] += lost
    counts[UNRESOLVED] += unresolved
