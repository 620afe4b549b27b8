"""Running sums by batch, so that memory does not grow with the length of a run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.jit import inlined, kernel, record
from toolkit.simulation.ledger import (
    BEING_SEEN,
    DONE,
    GAVE_UP,
    LOST,
    NOT_COUNTED,
    NOT_RECORDED,
    OVER,
    PLANNED,
    QUEUEING,
    ROUNDING,
    SKIPPED,
    UNDER_WAY,
    Ledger,
)
from toolkit.simulation.records import kept_rows
from toolkit.simulation.statistics.conduct import Conduct
from toolkit.simulation.statistics.list_tallies import LIST_COLUMNS, ListTallier, dates_shown
from toolkit.simulation.statistics.measures import Measures, add_observations, joined_measures
from toolkit.simulation.statistics.stretches import EXTRA_DUTY, SERVER_COLUMNS

if TYPE_CHECKING:
    from toolkit.simulation.statistics.details import Details

# The last axis of Tallies.stations, .pathways, .norms and .counts.
SEEN, WAIT, WAIT_SQUARED, WAITED, WORK, TURNED_AWAY, ABANDONED, OVERFLOWED = range(
    STATION_COLUMNS := 8
)
FINISHED, TIME = range(2)
PATIENTS, BREACHES, TOTAL, TOTAL_SQUARED, LEFT_OUT = range(5)
VISITS, ARRIVALS, FINISHED_IN_TIME, LOST_IN_TIME, UNRESOLVED = range(5)

# Each norm's totals are also counted in bins, of which the last holds all that is beyond.
BINS_PER_TARGET = 50
BINS = 3 * BINS_PER_TARGET + 1

_NORM = record(
    ("within", "f8"),
    ("bins_per_time", "f8"),
    ("is_elapsed", "u1"),
    ("is_of_stay", "u1"),
    ("is_of_overflow", "?"),
    ("is_of_mean", "u1"),
    ("is_recorded", "?"),  # whether it is about a number that patients record
    ("follows_the_cycle", "u1"),
    ("opens", "f8"),  # it is about those who arrive from then
    ("closes", "f8"),
    ("stretches", "u4"),
    ("first_stretch", "u4"),  # in Tallies.stretches, if it has several
    # The patient at hand:
    ("waited", "f8"),
    ("began", "f8"),  # infinite until a step counts
    ("ended", "f8"),  # infinite if the last step that counts was not seen
    ("has_overflowed", "?"),
    ("last_visit", "i8"),  # the row of the last visit that counts; in a Parallel, its first row
    ("released", "f8"),  # when that visit's server was given up; infinite if it has not been
    # Of the visits that count in the Parallel at hand:
    ("length", "f8"),  # until the last ended
    ("longest", "f8"),
)


@dataclass(eq=False)
class Tallies:
    """Sums over the measured patients, in batches by their time of arrival.

    Two things go by the clock: `servers`, the time that each station's servers spent in each
    activity, and the sums of a norm on a list.
    """

    stations: np.ndarray
    servers: np.ndarray
    overflows: np.ndarray  # the visits that an alternative did, by `Needs.overflow_pairs`
    pathways: np.ndarray
    norms: np.ndarray
    stretches: np.ndarray
    counts: np.ndarray
    histograms: np.ndarray
    spans: np.ndarray  # each batch's start and end
    replications: int = 1
    runaways: list[int] = field(default_factory=list)  # stations whose queue kept growing
    records: list[list[np.ndarray]] = field(default_factory=list)  # per replication
    references: list[np.ndarray] = field(default_factory=list)
    timelines: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)
    types: list[np.ndarray] = field(default_factory=list)  # see `by_attribute`
    details: Details | None = None
    conduct: Conduct | None = None  # of a custom model
    evasions: Counter[int] = field(default_factory=Counter)  # by norm; see `Ledger`
    remarks: set[str] = field(default_factory=set)
    measures: Measures = field(default_factory=dict)
    # Beside `records`: what patients have recorded, by their number.
    own_records: list[dict[int, dict[str, float | str]]] = field(default_factory=list)
    # By norm on a list, and then per replication: its sums at each of the `dates_shown`.
    lists: dict[int, list[np.ndarray]] = field(default_factory=dict)

    @property
    def lengths(self) -> np.ndarray:
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def duration(self) -> float:
        return float(self.lengths.sum())

    def time_in(self, *activities: int) -> np.ndarray:
        """Batches x stations: the servers' time in any of these."""
        return self.servers[..., activities].sum(axis=-1)

    def mean_on_duty(self, network: Network) -> np.ndarray:
        """Per station, with the servers that components added or took away."""
        return network.mean_servers + self.time_in(EXTRA_DUTY).sum(axis=0) / self.duration

    def stations_by_batch(self) -> np.ndarray:
        """The first batches of all replications added up, then the second, and so on."""
        return self.stations.reshape(self.replications, -1, *self.stations.shape[1:]).sum(axis=0)

    @classmethod
    def empty(cls, network: Network, edges: np.ndarray) -> Tallies:
        batches = len(edges) - 1
        return cls(
            stations=np.zeros((batches, len(network.stations), STATION_COLUMNS)),
            servers=np.zeros((batches, len(network.stations), SERVER_COLUMNS)),
            overflows=np.zeros((batches, len(network.needs.overflow_pairs))),
            pathways=np.zeros((batches, len(network.routes), 2)),
            norms=np.zeros((batches, len(network.norms), 5)),
            stretches=np.zeros((batches, first_stretches(network)[-1], 5)),
            counts=np.zeros(5, np.int64),
            histograms=np.zeros((len(network.norms), BINS), np.int64),
            spans=np.column_stack([edges[:-1], edges[1:]]),
            conduct=Conduct.empty(network) if network.is_custom else None,
        )

    @classmethod
    def joined(cls, runs: Sequence[Tallies]) -> Tallies:
        """Replications of one length, their batches laid end to end. The first has all details."""
        conducts = [run.conduct for run in runs if run.conduct]
        return cls(
            stations=np.concatenate([run.stations for run in runs]),
            servers=np.concatenate([run.servers for run in runs]),
            overflows=np.concatenate([run.overflows for run in runs]),
            pathways=np.concatenate([run.pathways for run in runs]),
            norms=np.concatenate([run.norms for run in runs]),
            stretches=np.concatenate([run.stretches for run in runs]),
            counts=np.sum([run.counts for run in runs], axis=0),
            histograms=np.sum([run.histograms for run in runs], axis=0),
            spans=np.concatenate([run.spans for run in runs]),
            replications=sum(run.replications for run in runs),
            runaways=[at for run in runs for at in run.runaways],
            records=[ledgers for run in runs for ledgers in run.records],
            references=[sums for run in runs for sums in run.references],
            timelines=[timeline for run in runs for timeline in run.timelines],
            types=[sums for run in runs for sums in run.types],
            details=runs[0].details,
            conduct=Conduct.joined(conducts) if conducts else None,
            evasions=sum((run.evasions for run in runs), Counter()),
            measures=joined_measures([run.measures for run in runs], [len(r.spans) for r in runs]),
            own_records=[by_patient for run in runs for by_patient in run.own_records],
            lists={n: [sums for run in runs for sums in run.lists[n]] for n in runs[0].lists},
            remarks={remark for run in runs for remark in run.remarks},
        )


def first_stretches(network: Network) -> np.ndarray:
    """Per norm, and one past the end: where its rows of `Tallies.stretches` begin."""
    return np.cumsum([0] + [norm.stretches * (norm.stretches > 1) for norm in network.norms])


class _Norms(NamedTuple):
    """The norms that count step s are of_step[step_starts[s] : step_starts[s + 1]]."""

    state: np.ndarray
    step_starts: np.ndarray
    of_step: np.ndarray
    route_starts: np.ndarray
    of_route: np.ndarray
    stretch_starts: np.ndarray  # beside the rows of Tallies.stretches
    route_discharges: np.ndarray  # whether its patients may wait for discharge hours between steps
    follow_servers: bool  # whether any asks which server did a visit, or when it was given up


class _Pairs(NamedTuple):
    """`Needs.overflow_pairs`: station n's alternatives are `others` from first[n] on."""

    first: np.ndarray
    others: np.ndarray


class _Beside(NamedTuple):
    """The arrays of a `Ledger` that only some models fill."""

    interrupted: np.ndarray
    served_at: np.ndarray
    released: np.ndarray
    lingered: np.ndarray
    fork: np.ndarray
    own_totals: np.ndarray


class _Sums(NamedTuple):
    stations: np.ndarray
    overflows: np.ndarray
    pathways: np.ndarray
    norms: np.ndarray
    stretches: np.ndarray
    counts: np.ndarray
    histograms: np.ndarray


class Tallier:
    """Adds patients to the tallies of one run."""

    def __init__(
        self,
        network: Network,
        warmup: float,
        horizon: float,
        batches: int,
        skips_unfinished: bool,
        details: bool = False,
    ) -> None:
        self._skips_unfinished = skips_unfinished
        self.edges = np.linspace(0, horizon, batches + 1)
        if 0 < network.period * batches <= horizon * (1 + 1e-9):
            self.edges[:-1] = np.floor(self.edges[:-1] / network.period + 1e-9) * network.period
        self.edges += warmup
        self.tallies = Tallies.empty(network, self.edges)
        norms = np.zeros(len(network.norms), _NORM)
        norms["began"] = np.inf
        norms["within"] = [norm.within for norm in network.norms]
        norms["bins_per_time"] = BINS_PER_TARGET / norms["within"]
        norms["is_elapsed"] = [norm.elapsed for norm in network.norms]
        norms["is_of_stay"] = [norm.is_of_stay for norm in network.norms]
        norms["is_of_overflow"] = [norm.is_of_overflow for norm in network.norms]
        norms["released"] = -np.inf
        norms["is_recorded"] = [bool(norm.recorded) for norm in network.norms]
        for state, norm, first in zip(norms, network.norms, first_stretches(network), strict=False):
            state["opens"], state["closes"] = norm.during or (0, np.inf)
            state["follows_the_cycle"] = norm.follows_the_cycle
            state["stretches"] = norm.stretches
            state["first_stretch"] = first
            state["is_of_mean"] = norm.is_of_mean
        of_step: list[list[int]] = [[] for _ in network.step_station]
        of_route: list[list[int]] = [[] for _ in network.routes]
        for index, norm in enumerate(network.norms):
            if norm.is_of_list:
                continue
            for route, steps in norm.steps.items():
                of_route[route].append(index)
                for step in steps:
                    of_step[network.first_step[route] + step].append(index)
        starts = [start for norm in network.norms if norm.stretches > 1 for start in norm.starts]
        self._norms = _Norms(
            norms,
            *_ragged(of_step),
            *_ragged(of_route),
            stretch_starts=np.array(starts, float),
            route_discharges=_may_await_discharge(network),
            follow_servers=any(norm.is_of_stay or norm.is_of_overflow for norm in network.norms),
        )
        pairs = np.array(network.needs.overflow_pairs, np.int64).reshape(-1, 2)
        first_pairs = np.searchsorted(pairs[:, 0], np.arange(len(network.stations)))
        self._pairs = _Pairs(first_pairs, pairs[:, 1].copy())
        self._sums = _Sums(*(getattr(self.tallies, key) for key in _Sums._fields))
        self._first_stretches = first_stretches(network)
        shows_dates = details and not warmup
        dates = dates_shown(network, horizon) if shows_dates else np.zeros(0)
        self._lists = {
            index: ListTallier(network, index, self.edges, dates)
            for index, norm in enumerate(network.norms)
            if norm.is_of_list
        }
        if shows_dates:
            self.tallies.lists = {index: [own.by_date] for index, own in self._lists.items()}

    def add(self, ledger: Ledger, now: float, at_end: bool) -> None:
        """Add those who have left; or, at the end of the run, everyone."""
        patients = ledger.patients[: ledger.patient_count]
        beside = _Beside(*(getattr(ledger, key) for key in _Beside._fields))
        # None has a form of its own compiled, without the work that only other models need.
        has_more = True if len(ledger.interrupted) else None
        when = now, at_end, self._skips_unfinished
        _add(
            patients,
            ledger.rows,
            beside,
            has_more,
            self.edges,
            *when,
            self._norms,
            self._pairs,
            self._sums,
        )
        self._add_to_lists(ledger, at_end)
        if self.tallies.conduct:
            records = kept_rows(ledger, self.edges[0], self.edges[-1], at_end)
            is_measured = (records["arrival"] >= self.edges[0]) & (
                records["arrival"] < self.edges[-1]
            )
            self.tallies.conduct.add(records[is_measured])
        if ledger.observations:
            add_observations(self.tallies.measures, self.edges, ledger.observations)
        self.tallies.remarks |= ledger.remarks
        for arrival, index in ledger.evasions:
            norm = self._norms.state[index]
            if max(self.edges[0], norm["opens"]) <= arrival < min(self.edges[-1], norm["closes"]):
                self.tallies.evasions[index] += 1

    def _add_to_lists(self, ledger: Ledger, at_end: bool) -> None:
        for index, own in self._lists.items():
            own.add(ledger, at_end)
            self.tallies.norms[:, index, :LIST_COLUMNS] = own.by_stretch.sum(axis=1)
            first, beyond = self._first_stretches[index : index + 2]
            if beyond > first:
                self.tallies.stretches[:, first:beyond, :LIST_COLUMNS] = own.by_stretch


def _may_await_discharge(network: Network) -> np.ndarray:
    """Per route."""
    has_hours = network.has_discharge
    steps = [bool(need and has_hours[list(need.stations)].any()) for need in network.needs.of_step]
    return network.per_route(np.array(steps, int)) > 0


def _ragged(lists: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    starts = np.cumsum([0] + [len(items) for items in lists]).astype(np.uint64)
    return starts, np.array([item for items in lists for item in items], np.uint64)


@kernel
def _add(
    patients: np.ndarray,
    rows: np.ndarray,
    beside: _Beside,
    has_more: bool | None,
    edges: np.ndarray,
    now: float,
    at_end: bool,
    skips_unfinished: bool,
    norms: _Norms,
    pairs: _Pairs,
    sums: _Sums,
) -> None:
    interrupted, served_at, released, lingered, fork, own_totals = beside
    is_plain = has_more is None
    follows_servers = not is_plain and norms.follow_servers
    has_forks = not is_plain and len(fork) > 0
    one, batch = np.uint64(1), np.uint64(0)
    opens, closes = edges[0], edges[-1]
    visits = arrivals = finished = lost = unresolved = 0
    for index in range(len(patients)):
        patient = patients[index]
        first, stop = np.uint64(patient.first), np.uint64(patient.first) + np.uint64(patient.count)
        final = rows[stop - one]
        has_left = final.state in OVER
        if not (has_left or at_end):
            continue
        if not opens <= patient.arrival < closes:
            for row in rows[first:stop]:
                visits += row.station != NO_STATION and row.state not in (PLANNED, SKIPPED)
            continue
        while patient.arrival >= edges[batch + one]:
            batch += one  # patients come in order of arrival
        until = final.ended if has_left else now
        departure = until + lingered[index] if not is_plain and len(lingered) else until
        # One of the backlog may have reached their first step before time 0.
        has_waited = rows[first].reached < 0 and rows[first].state != PLANNED
        referred = min(patient.arrival, rows[first].reached) if has_waited else patient.arrival
        began = forked = referred
        # Time between steps counts with the step that follows, unless it is a wait for discharge.
        discharges = not is_plain and norms.route_discharges[patient.pathway]
        for place in range(first, stop):
            row, pause = rows[place], 0.0 if is_plain else interrupted[place]
            wait, ended = wait_and_end(row, pause, until)
            is_missed = not is_plain and row.state in (LOST, GAVE_UP) and place + one < stop
            went_on = is_missed and rows[place + one].state != SKIPPED  # by an `otherwise`
            if is_missed:
                ended = row.ended
            if row.station != NO_STATION and row.state not in (PLANNED, SKIPPED):
                visits += 1
                if not (skips_unfinished and row.state in QUEUEING):
                    add_wait(sums.stations[batch, np.uint64(row.station)], row.state, wait)
                if row.state == DONE or row.state in BEING_SEEN:
                    at = np.uint64(row.station if is_plain else served_at[place])
                    sums.stations[batch, at, WORK] += ended - row.started - pause
                    if at != np.uint64(row.station):
                        sums.stations[batch, np.uint64(row.station), OVERFLOWED] += 1
                        sums.overflows[batch, _pair_of(pairs, row.station, served_at[place])] += 1
                if follows_servers:
                    visit = fork[place] if has_forks and fork[place] >= 0 else np.int64(place)
                    _note_server(norms, row, visit, served_at[place], released[place])
            left = departure if place + one == stop else ended
            if discharges and place > first and row.state not in (PLANNED, SKIPPED):
                began = row.reached
            if follows_servers and place + one == stop:
                _note_departure(norms, row, departure)
            if discharges:
                left = ended
            if has_forks and fork[place] >= 0:
                if fork[place] == place:
                    forked = began
                    for norm in norms.state:
                        norm.length = norm.longest = 0.0
                seen_for = ended - row.started - pause if row.state == DONE else 0.0
                _note_parallel_visit(norms, row, wait, seen_for, forked, left)
            else:
                _note_step(norms, row, wait, began, left, went_on)
            began = ended
        arrivals += 1
        if final.state == DONE:
            finished += departure <= closes
            sums.pathways[batch, patient.pathway, FINISHED] += 1
            sums.pathways[batch, patient.pathway, TIME] += departure - referred
        elif has_left:
            lost += departure <= closes
        else:
            unresolved += 1
        may_skip = skips_unfinished and not has_left
        is_lost = final.state == LOST
        _judge(norms, patient, is_lost, until, may_skip, is_plain, own_totals, index, sums, batch)
    sums.counts[VISITS] += visits
    sums.counts[ARRIVALS] += arrivals
    sums.counts[FINISHED_IN_TIME] += finished
    sums.counts[LOST_IN_TIME] += lost
    sums.counts[UNRESOLVED] += unresolved


@inlined
def wait_and_end(row: Any, interrupted: float, until: float) -> tuple[float, float]:
    """What is not over counts as far as `until`. A wait within rounding is none."""
    started, ended = row.started, row.ended
    if row.state != DONE:
        if row.state in (PLANNED, SKIPPED):
            return 0.0, until
        started, ended = until if row.state in QUEUEING else started, until
    wait = started - row.reached + interrupted
    return wait if wait > 2 * ROUNDING * started else 0.0, ended


@inlined
def add_wait(sums: np.ndarray, state: int, wait: float) -> None:
    if state == LOST:
        sums[TURNED_AWAY] += 1
        return
    if state == GAVE_UP:
        sums[ABANDONED] += 1
    sums[SEEN] += 1
    sums[WAIT] += wait
    sums[WAIT_SQUARED] += wait * wait
    sums[WAITED] += wait > 0


@inlined
def _pair_of(pairs: _Pairs, station: int, other: int) -> int:
    pair = pairs.first[station]
    while pairs.others[pair] != other:
        pair += 1
    return pair


@inlined
def _note_server(norms: _Norms, row: Any, visit: int, served_at: int, released: float) -> None:
    if not released >= row.ended:  # it is NaN, or the moment of a pre-emption
        released = np.inf
    place, beyond = norms.step_starts[row.step], norms.step_starts[row.step + np.uint64(1)]
    while place < beyond:
        norm = norms.state[norms.of_step[place]]
        norm.has_overflowed |= served_at != row.station
        if norm.is_of_stay and row.state not in (LOST, GAVE_UP):
            norm.released = max(norm.released, released) if norm.last_visit == visit else released
            norm.last_visit = visit
        place += np.uint64(1)


@inlined
def _note_departure(norms: _Norms, last: Any, departure: float) -> None:
    """A stay that takes in the last step lasts until the patient has left all their servers."""
    place, beyond = norms.step_starts[last.step], norms.step_starts[last.step + np.uint64(1)]
    while place < beyond:
        norm = norms.state[norms.of_step[place]]
        if norm.is_of_stay:
            norm.released = max(norm.released, departure)
        place += np.uint64(1)


@inlined
def _note_step(
    norms: _Norms, row: Any, wait: float, began: float, ended: float, went_on: bool
) -> None:
    place, beyond = norms.step_starts[row.step], norms.step_starts[row.step + np.uint64(1)]
    while place < beyond:
        norm = norms.state[norms.of_step[place]]
        is_settled = (
            row.state == DONE or went_on or (row.state == UNDER_WAY and not norm.is_elapsed)
        )
        norm.began = min(norm.began, began)
        norm.waited += wait
        norm.ended = ended if is_settled else np.inf
        place += np.uint64(1)


@inlined
def _note_parallel_visit(
    norms: _Norms, row: Any, wait: float, seen_for: float, began: float, ended: float
) -> None:
    """The wait of the visits that count is their length together, less that of the longest."""
    place, beyond = norms.step_starts[row.step], norms.step_starts[row.step + np.uint64(1)]
    while place < beyond:
        norm = norms.state[norms.of_step[place]]
        norm.waited -= norm.length - norm.longest
        norm.length = max(norm.length, wait + seen_for)
        norm.longest = max(norm.longest, seen_for)
        norm.waited += norm.length - norm.longest
        norm.began = min(norm.began, began)
        norm.ended = ended if row.state == DONE else np.inf
        place += np.uint64(1)


@inlined
def _judge(
    norms: _Norms,
    patient: Any,
    is_lost: bool,
    until: float,
    may_skip: bool,
    is_plain: bool,
    own_totals: np.ndarray,
    index: int,
    sums: _Sums,
    batch: Any,
) -> None:
    """Add the patient at hand to each norm of which they had a step, and start afresh."""
    pathway = patient.pathway
    place, beyond = norms.route_starts[pathway], norms.route_starts[pathway + np.uint64(1)]
    while place < beyond:
        which = norms.of_route[place]
        norm = norms.state[which]
        place += np.uint64(1)
        began, waited, ended = norm.began, norm.waited, norm.ended
        norm.began, norm.waited = np.inf, 0.0
        is_recorded = not is_plain and norm.is_recorded
        is_of_overflow = not is_plain and norm.is_of_overflow
        has_overflowed = is_of_overflow and norm.has_overflowed
        if not is_plain:
            ended = max(ended, norm.released)
            norm.released = -np.inf
            norm.has_overflowed = False
        is_unfinished = ended == np.inf
        if began == np.inf or not norm.opens <= patient.arrival * (1 + ROUNDING) < norm.closes:
            continue
        own = own_totals[index, which] if not is_plain and len(own_totals) else NOT_RECORDED
        if own == NOT_COUNTED:
            continue
        if is_recorded:
            is_unfinished &= own == NOT_RECORDED
            # Whoever finished without that number is not meant, and nobody has a mean without it.
            if own == NOT_RECORDED and (norm.is_of_mean or not is_unfinished):
                continue
        if is_unfinished and may_skip and not has_overflowed:
            sums.norms[batch, which, LEFT_OUT] += 1
            continue
        if is_unfinished and is_lost and norm.is_of_mean:  # who would pass for one with no wait
            continue
        if is_recorded:
            total = norm.within if is_unfinished else own
            misses = total >= norm.within
        elif is_of_overflow:
            total = waited
            misses = has_overflowed
        else:
            ended = until if is_unfinished else ended
            total = ended - began if norm.is_elapsed else waited
            misses = (total >= norm.within - ROUNDING * ended) & (total > 0) | is_unfinished
        _count(sums.norms[batch, which], misses, total)
        if norm.stretches > 1:
            stretch = _stretch_of(norm, norms.stretch_starts, patient.arrival * (1 + ROUNDING))
            _count(sums.stretches[batch, stretch], misses, total)
        place_in_bins = BINS if is_unfinished else max(total, 0.0) * norm.bins_per_time
        sums.histograms[which, np.uint64(min(place_in_bins, BINS - 1))] += 1


@inlined
def _stretch_of(norm: Any, starts: np.ndarray, time: float) -> Any:
    """A row of Tallies.stretches. Only those of a cycle are sure to be of one length."""
    first = np.int64(norm.first_stretch)
    if norm.follows_the_cycle:
        return first + int(time / starts[first + 1]) % np.int64(norm.stretches)
    beyond = first + np.int64(norm.stretches)
    while beyond - first > 1:
        middle = (first + beyond) // 2
        if starts[middle] <= time:
            first = middle
        else:
            beyond = middle
    return first


@inlined
def _count(sums: np.ndarray, misses: bool, total: float) -> None:
    sums[PATIENTS] += 1
    sums[BREACHES] += misses
    sums[TOTAL] += total
    sums[TOTAL_SQUARED] += total * total
