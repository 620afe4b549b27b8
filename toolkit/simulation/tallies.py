"""Running sums by batch, so that memory does not grow with the length of a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.jit import kernel
from toolkit.simulation.ledger import DONE, PLANNED, WAITING, Ledger

# The last axis of Tallies.stations, .pathways, .norms and .counts.
# WORK is that of the measured patients; WORK + EDGE is what was done within the horizon.
SEEN, WAIT, WAIT_SQUARED, WAITED, WORK, EDGE = range(6)
FINISHED, TIME = range(2)
PATIENTS, BREACHES, TOTAL, TOTAL_SQUARED = range(4)
VISITS, ARRIVALS, LEFT_IN_TIME, UNRESOLVED = range(4)

# Each norm's totals are also counted in bins, of which the last holds all that is beyond.
BINS_PER_TARGET = 50
BINS = 3 * BINS_PER_TARGET + 1

# Times are sums of floats: a wait within this share of the clock is no wait at all.
ROUNDING = 1e-14

_NORM = np.dtype(
    [
        ("within", "f8"),
        ("bins_per_time", "f8"),
        ("is_elapsed", "u1"),
        # The patient at hand:
        ("waited", "f8"),
        ("began", "f8"),  # infinite until a step counts
        ("ended", "f8"),  # infinite if the last step that counts was not reached
    ],
    align=True,
)


@dataclass(eq=False)
class Tallies:
    """Sums over the measured patients, in batches by their time of arrival."""

    stations: np.ndarray
    pathways: np.ndarray
    norms: np.ndarray
    counts: np.ndarray
    histograms: np.ndarray
    batch_length: float
    replications: int = 1
    records: list[list[Ledger]] = field(default_factory=list)  # per replication

    @property
    def duration(self) -> float:
        return self.batch_length * len(self.stations)

    @classmethod
    def empty(cls, network: Network, horizon: float, batches: int) -> Tallies:
        return cls(
            stations=np.zeros((batches, len(network.stations), 6)),
            pathways=np.zeros((batches, len(network.routes), 2)),
            norms=np.zeros((batches, len(network.norms), 4)),
            counts=np.zeros(4, np.int64),
            histograms=np.zeros((len(network.norms), BINS), np.int64),
            batch_length=horizon / batches,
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
            batch_length=runs[0].batch_length,
            replications=sum(run.replications for run in runs),
            records=[ledgers for run in runs for ledgers in run.records],
        )


class Tallier:
    """Adds patients to the tallies of one run."""

    def __init__(self, network: Network, warmup: float, horizon: float, batches: int) -> None:
        self.tallies = Tallies.empty(network, horizon, batches)
        self._window = (float(warmup), float(warmup + horizon))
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
            ledger.patients[: ledger.patient_count], ledger.rows, *self._window, now, at_end,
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
    opens: float,
    closes: float,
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
    last_batch = len(by_station) - 1
    batches_per_time = len(by_station) / (closes - opens)
    visits = arrivals = left_in_time = unresolved = 0
    for patient in patients:
        first, stop = np.uint64(patient.first), np.uint64(patient.first) + np.uint64(patient.count)
        final = rows[stop - np.uint64(1)]
        has_left = final.state >= DONE
        if not (has_left or at_end):
            continue
        is_measured = opens <= patient.arrival < closes
        batch = np.uint64(min(max((patient.arrival - opens) * batches_per_time, 0.0), last_batch))
        sums = by_station[batch]
        is_inside = is_measured and has_left and final.ended <= closes
        for index in range(first, stop):
            row = rows[index]
            state, reached, started, ended = row.state, row.reached, row.started, row.ended
            is_visit = row.station != NO_STATION
            if not is_inside:
                if state <= WAITING:
                    started = ended = now
                if state == PLANNED:
                    reached, is_visit = now, False
                if is_visit:
                    inside = max(min(ended, closes) - max(started, opens), 0.0)
                    sums[np.uint64(row.station), EDGE] += inside - (ended - started) * is_measured
                if not is_measured:
                    visits += is_visit
                    continue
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
                norm.ended = ended if state > WAITING else np.inf
                place += one
        if not is_measured:
            continue
        arrivals += 1
        if has_left:
            left_in_time += final.ended <= closes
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
            ended = now if is_unfinished else norm.ended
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
    counts[LEFT_IN_TIME] += left_in_time
    counts[UNRESOLVED] += unresolved
