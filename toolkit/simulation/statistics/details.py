"""The sums that only a user's own run gathers. A search and a certificate do without them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.jit import inlined, kernel
from toolkit.simulation.ledger import (
    BEING_SEEN,
    DONE,
    LOST,
    OVER,
    PLANNED,
    QUEUEING,
    SKIPPED,
    Ledger,
)
from toolkit.simulation.statistics import histograms
from toolkit.simulation.statistics.date_sums import DateGatherer, DateSums
from toolkit.simulation.statistics.histograms import Histograms, empty_histograms
from toolkit.simulation.statistics.levels import LevelCounter, NeedCounter, PlaceCounter
from toolkit.simulation.statistics.slots import slot_at, slots_of, spread
from toolkit.simulation.statistics.tallies import (
    STATION_COLUMNS,
    add_wait,
    wait_and_end,
)

# Further replications are added to these, so that memory does not grow with their number.
_MOST_BATCHES = 256
_MOST_FINE_HISTOGRAMS = 300  # of 100 kB each


class BatchSums(NamedTuple):
    """Each runs over batches first."""

    slot_time: np.ndarray  # slots
    by_pathway: np.ndarray  # `pairs` x the columns of Tallies.stations
    visits_done: np.ndarray  # stations, by when the visit started
    work: np.ndarray  # stations: that of the measured patients' visits, at speed 1
    patients_ended: np.ndarray  # pathways
    overtime: np.ndarray  # stations
    full: np.ndarray  # stations: the time with all in use
    held_over: np.ndarray  # stations: waits that went on past closing time
    places_offered: np.ndarray  # stations
    places_used: np.ndarray  # stations
    # Stations x slots:
    in_use: np.ndarray
    waiting: np.ndarray
    seen: np.ndarray
    wait: np.ndarray


@dataclass(eq=False)
class Details:
    sums: BatchSums
    levels: list[np.ndarray]  # per station: the time with 0, 1, ... servers in use, in each slot
    needs: list[np.ndarray]  # the same with those who wait, in one slot
    times: sparse.csr_array  # histograms of each station's waits, then of each pathway's times
    slot_waits: sparse.csr_array  # histograms, station by station
    dates: DateSums | None  # of a model with a calendar
    runs: int = 1
    groups: int = 1  # of runs that share their batches

    def add(self, run: Details) -> None:
        """Take in another replication."""
        if self.groups < _MOST_BATCHES:
            self.sums = BatchSums(*map(np.concatenate, zip(self.sums, run.sums, strict=True)))
            self.groups += 1
        else:
            for ours, theirs in zip(self.sums, run.sums, strict=True):
                ours[self.runs % _MOST_BATCHES] += theirs.sum(axis=0)
        self.runs += 1
        self.times, self.slot_waits = self.times + run.times, self.slot_waits + run.slot_waits
        self.levels = list(map(_sum_of_levels, self.levels, run.levels))
        self.needs = list(map(_sum_of_levels, self.needs, run.needs))
        if self.dates and run.dates:
            self.dates.add(run.dates)


def _sum_of_levels(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    shorter, longer = sorted((first, second), key=len)
    longer[: len(shorter)] += shorter
    return longer


def pairs(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Each station and pathway that meet, and for each step its place among those."""
    route = np.repeat(np.arange(len(network.routes)), np.diff(network.first_step))
    met, place = np.unique(np.c_[network.step_station, route], axis=0, return_inverse=True)
    return met, place.ravel().astype(np.uint32)


class _Layout(NamedTuple):
    edges: np.ndarray
    slot_width: float
    step_pair: np.ndarray
    roster_period: np.ndarray
    # Station n closes at closings[first_closing[n] : first_closing[n + 1]], in each period.
    first_closing: np.ndarray
    closings: np.ndarray
    skips_unfinished: bool


class DetailGatherer:
    def __init__(self, network: Network, edges: np.ndarray, skips_unfinished: bool) -> None:
        (slots, width), (met, step_pair) = slots_of(network), pairs(network)
        batches, stations, routes = len(edges) - 1, len(network.stations), len(network.routes)
        shapes = [(slots,), (len(met), STATION_COLUMNS), (stations,), (stations,), (routes,)]
        shapes += [(stations,)] * 5 + [(stations, slots)] * 4
        self._sums = BatchSums(*(np.zeros((batches, *shape)) for shape in shapes))
        for batch, slot_time in enumerate(self._sums.slot_time):
            spread(slot_time, width, edges[batch], edges[batch + 1], 1.0)
        self._layout = _Layout(edges, width, step_pair, *_closings(network), skips_unfinished)
        journey = network.per_route(network.step_visits * network.step_duration)
        typical = np.concatenate([network.mean_service, journey])
        typical = np.where(typical > 0, typical, 1.0)
        is_small = len(typical) <= _MOST_FINE_HISTOGRAMS
        self._times = empty_histograms(typical, histograms.FINE if is_small else histograms.MEDIUM)
        by_slot = np.repeat(typical[:stations], slots * (slots > 1))
        self._slot_waits = empty_histograms(by_slot, histograms.COARSE)
        sums = self._sums
        self._levels = LevelCounter(network, edges, width, sums.in_use, sums.overtime, sums.full)
        self._needs = NeedCounter(network, edges)
        self._places = PlaceCounter(network, edges, sums.places_offered, sums.places_used)
        self._dates = None
        if calendar := network.units.calendar:
            self._dates = DateGatherer(network, calendar, edges[[0, -1]], skips_unfinished)

    def note_changes(self, changes: np.ndarray) -> None:
        self._levels.add(changes)
        self._needs.add(changes)
        self._places.add(changes)
        if self._dates:
            self._dates.note_changes(changes)

    def add(self, ledger: Ledger, now: float, at_end: bool) -> None:
        """Add those who have left; or, at the end of the run, everyone."""
        patients = ledger.patients[: ledger.patient_count]
        extras = ledger.interrupted, ledger.served_at, ledger.lingered
        into = self._sums, self._times, self._slot_waits
        _add(patients, ledger.rows, *extras, now, at_end, self._layout, *into)
        if self._dates:
            self._dates.add(ledger, now, at_end)

    def until(self, now: float) -> Details:
        times, slot_waits = map(histograms.packed, (self._times, self._slot_waits))
        return Details(
            sums=self._sums,
            levels=self._levels.until(now),
            needs=self._needs.until(now),
            times=times,
            slot_waits=slot_waits,
            dates=self._dates.result() if self._dates else None,
        )


def _closings(network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    periods, closings = np.zeros(len(network.stations)), [np.zeros(0)] * len(network.stations)
    for at, roster in network.rosters.items():
        periods[at] = roster.period
        closings[at] = roster.starts[(roster.values == 0) & (np.roll(roster.values, 1) > 0)]
    return periods, np.cumsum([0, *map(len, closings)]), np.concatenate(closings)


@kernel
def _add(
    patients: np.ndarray,
    rows: np.ndarray,
    interrupted: np.ndarray,
    served_at: np.ndarray,
    lingered: np.ndarray,
    now: float,
    at_end: bool,
    layout: _Layout,
    sums: BatchSums,
    times: Histograms,
    slot_waits: Histograms,
) -> None:
    """Waits are those of the measured patients. Throughput, and who waits, go by the clock."""
    opens, closes = layout.edges[0], layout.edges[-1]
    stations, slots = sums.seen.shape[1], sums.seen.shape[2]
    batch = by_clock = np.uint64(0)
    may_be_plain = slots == 1 and len(served_at) == 0
    following = 0
    while following < len(patients):
        index, patient = following, patients[following]
        batch = _batch_at(layout.edges, patient.arrival, batch)
        if may_be_plain:
            following += _add_plain(patients[index:], rows, batch, layout, sums, times)
            if following > index:
                continue
        following += 1
        first, stop = np.uint64(patient.first), np.uint64(patient.first) + np.uint64(patient.count)
        final = rows[stop - np.uint64(1)]
        if not (final.state in OVER or at_end) or patient.arrival >= closes:
            continue
        until = final.ended if final.state in OVER else now
        is_measured = patient.arrival >= opens
        for place in range(first, stop):
            row, at = rows[place], np.uint64(rows[place].station)
            if row.station == NO_STATION or row.state in (PLANNED, SKIPPED):
                continue
            is_seen = row.state == DONE or (row.state in BEING_SEEN and not layout.skips_unfinished)
            where = np.uint64(served_at[place]) if len(served_at) else at
            if is_seen and opens <= row.started < closes:
                by_clock = _batch_at(layout.edges, row.started, by_clock)
                sums.visits_done[by_clock, where] += 1
            if is_seen and is_measured:
                sums.work[batch, where] += row.work
            wait = wait_and_end(row, interrupted[place] if len(interrupted) else 0.0, until)[0]
            if slots > 1 and wait:
                started = until if row.state in QUEUEING else row.started
                _add_waiting(layout, sums, batch, row.station, row.reached, started, is_measured)
            if not is_measured or (layout.skips_unfinished and row.state in QUEUEING):
                continue
            add_wait(sums.by_pathway[batch, layout.step_pair[row.step]], row.state, wait)
            if row.state != LOST:
                histograms.count(times, at, wait)
            # A wait that began before today belongs to no hour of the time studied.
            if row.state != LOST and slots > 1 and row.reached >= 0:
                slot = slot_at(row.reached, slots, layout.slot_width)
                sums.seen[batch, at, slot] += 1
                sums.wait[batch, at, slot] += wait
                histograms.count(slot_waits, row.station * slots + slot, wait)
        departure = until + lingered[index] if len(lingered) else until
        if final.state == DONE and is_measured:
            # One of the backlog may have reached their first step before time 0.
            referred = rows[first].reached if rows[first].reached < 0 else patient.arrival
            histograms.count(times, stations + patient.pathway, departure - referred)
        if final.state == DONE and opens < departure <= closes:
            by_clock = _batch_at(layout.edges, departure, by_clock)
            sums.patients_ended[by_clock, patient.pathway] += 1


@inlined
def _add_plain(
    patients: np.ndarray,
    rows: np.ndarray,
    batch: Any,
    layout: _Layout,
    sums: BatchSums,
    times: Histograms,
) -> int:
    """The short form for the first so many patients, who came and went within this batch.

    Without rules or cycles that is nearly everyone, and it takes half as long. Gives their number.
    """
    opens, closes = layout.edges[batch], layout.edges[batch + np.uint64(1)]
    stations = sums.seen.shape[1]
    count = 0
    first = beyond = np.uint64(patients[0].first)
    for patient in patients:
        stop = np.uint64(patient.first) + np.uint64(patient.count)
        final = rows[stop - np.uint64(1)]
        if not (final.state == DONE and opens < patient.arrival and final.ended < closes):
            break
        histograms.count(times, stations + patient.pathway, final.ended - patient.arrival)
        sums.patients_ended[batch, patient.pathway] += 1
        count += 1
        beyond = stop
    for row in rows[first:beyond]:
        if row.station != NO_STATION:
            at, wait = np.uint64(row.station), wait_and_end(row, 0.0, closes)[0]
            sums.visits_done[batch, at] += 1
            sums.work[batch, at] += row.work
            add_wait(sums.by_pathway[batch, layout.step_pair[row.step]], DONE, wait)
            histograms.count(times, at, wait)
    return count


@inlined
def _batch_at(edges: np.ndarray, time: float, near: Any) -> Any:
    one = np.uint64(1)
    while time < edges[near] and near:
        near -= one
    while time >= edges[near + one] and near + 2 < len(edges):
        near += one
    return near


@inlined
def _add_waiting(
    layout: Any, sums: Any, batch: int, at: int, reached: float, started: float, is_measured: bool
) -> None:
    start, end = max(reached, layout.edges[0]), min(started, layout.edges[-1])
    if start < end:
        spread(sums.waiting[batch, at], layout.slot_width, start, end, 1.0)
    period, is_held_over = layout.roster_period[at], False
    for closing in layout.closings[layout.first_closing[at] : layout.first_closing[at + 1]]:
        is_held_over |= (closing - start) % period < started - start
    sums.held_over[batch, at] += is_held_over and is_measured
