"""Each station's occupancy, queue and waits between dates, gathered as a dated run goes.

The time studied is cut wherever one of the two divisions that a result shows has a boundary: that
of `by_date`, and the coarser one of the printed tables. Both are then sums of these pieces. A level
is kept as its steps up and down, so a stay costs the same however many dates it spans.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from toolkit.model.dates import Calendar
from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.jit import inlined, kernel
from toolkit.simulation.ledger import LOST, OVER, PLANNED, QUEUEING, SKIPPED, Ledger
from toolkit.simulation.statistics.tallies import wait_and_end

# The last axis of the sums: the areas under two levels, and the visits with their total wait.
IN_USE, WAITING, SEEN, WAIT = range(COLUMNS := 4)

# A plot has room for about a hundred points. Two years are 731 days at most.
_MOST_DAYS_BY_DAY = 70
_MOST_DAYS_BY_WEEK = 731
# So many futures fix the 5th and 95th percentile to within 0.7 points. Later ones are added to
# their totals, so that memory does not grow with their number.
_MOST_KEPT = 1000


class Division(NamedTuple):
    """The time studied in calendar days, weeks, months or years. The outer two may be parts."""

    unit: str
    edges: np.ndarray


def _divisions(calendar: Calendar, start: float, end: float) -> tuple[Division, Division]:
    """That of `by_date`, and that of a printed table."""

    def by(unit: str) -> Division:
        return Division(unit, calendar.edges(unit, start, end))

    days = (calendar.datetime_of(end) - calendar.datetime_of(start)).days
    if days <= _MOST_DAYS_BY_DAY:
        return by("day"), by("week")
    if days <= _MOST_DAYS_BY_WEEK:
        return by("week"), by("month")
    months = by("month")
    new_years = [edge for edge in months.edges[1:-1] if calendar.datetime_of(edge).month == 1]
    return months, Division("year", np.array([start, *new_years, end]))


def _pieces(fine: Division, coarse: Division) -> np.ndarray:
    return np.union1d(fine.edges, coarse.edges)


@dataclass(eq=False)
class DateSums:
    """Each array is stations x pieces x columns."""

    fine: Division  # of `by_date`
    coarse: Division  # of a printed table
    futures: list[np.ndarray]  # the first replications, each by itself
    later: dict[int, np.ndarray]  # the total of the further ones that go with each of those
    runs: int = 1

    def add(self, run: DateSums) -> None:
        """Take in the next replication."""
        (sums,) = run.futures
        if self.runs < _MOST_KEPT:
            self.futures.append(sums)
        else:
            group = self.runs % _MOST_KEPT
            self.later[group] = self.later.get(group, 0.0) + sums
        self.runs += 1

    @property
    def group_sizes(self) -> np.ndarray:
        return np.bincount(np.arange(self.runs) % _MOST_KEPT)

    def of_station(self, at: int, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between `edges`: the sums of single futures, and of the groups that hold all futures."""
        single = np.array([sums[at] for sums in self.futures])
        grouped = single.copy()
        for group, sums in self.later.items():
            grouped[group] += sums[at]
        firsts = np.searchsorted(_pieces(self.fine, self.coarse), edges[:-1])
        return np.add.reduceat(single, firsts, axis=1), np.add.reduceat(grouped, firsts, axis=1)


class _Gathered(NamedTuple):
    edges: np.ndarray
    sums: np.ndarray  # the areas are only those from each step to the end of its piece
    steps: np.ndarray  # stations x pieces x (IN_USE, WAITING): by how much the level rose


class DateGatherer:
    def __init__(
        self, network: Network, calendar: Calendar, span: np.ndarray, skips_unfinished: bool
    ) -> None:
        self._divisions = _divisions(calendar, *span)
        edges = _pieces(*self._divisions)
        shape = len(network.stations), len(edges) - 1
        self._gathered = _Gathered(edges, np.zeros((*shape, COLUMNS)), np.zeros((*shape, 2)))
        self._skips_unfinished = skips_unfinished

    def note_changes(self, changes: np.ndarray) -> None:
        _add_changes(changes, self._gathered)

    def add(self, ledger: Ledger, now: float, at_end: bool) -> None:
        """Add those who have left; or, at the end of the run, everyone."""
        patients = ledger.patients[: ledger.patient_count]
        when = now, at_end, self._skips_unfinished
        _add_visits(patients, ledger.rows, ledger.interrupted, *when, self._gathered)

    def result(self) -> DateSums:
        edges, sums, steps = self._gathered
        level_at_start = steps.cumsum(axis=1) - steps
        sums[..., [IN_USE, WAITING]] += level_at_start * np.diff(edges)[:, None]
        sums = np.maximum(sums, 0.0)  # rounding can leave less
        return DateSums(*self._divisions, futures=[sums], later={})


@kernel
def _add_changes(changes: np.ndarray, gathered: _Gathered) -> None:
    piece = 0
    for change in changes:
        if change.in_use:
            piece = _piece_at(gathered.edges, change.time, piece)
            _step(gathered, change.station, piece, IN_USE, change.time, change.in_use)


@kernel
def _add_visits(
    patients: np.ndarray,
    rows: np.ndarray,
    interrupted: np.ndarray,
    now: float,
    at_end: bool,
    skips_unfinished: bool,
    gathered: _Gathered,
) -> None:
    """A wait belongs to the date on which it began, whenever its patient came to the hospital."""
    edges = gathered.edges
    piece = 0
    for patient in patients:
        first = np.uint64(patient.first)
        stop = first + np.uint64(patient.count)
        final = rows[stop - np.uint64(1)]
        if not (final.state in OVER or at_end):
            continue
        until = final.ended if final.state in OVER else now
        for place in range(first, stop):
            row = rows[place]
            if row.station == NO_STATION or row.state in (PLANNED, SKIPPED, LOST):
                continue
            piece = _piece_at(edges, row.reached, piece)
            started = np.inf if row.state in QUEUEING else row.started
            if started > max(row.reached, edges[0]):
                _step(gathered, row.station, piece, WAITING, row.reached, 1)
                _step(gathered, row.station, _piece_at(edges, started, piece), WAITING, started, -1)
            is_left_out = skips_unfinished and row.state in QUEUEING
            if edges[0] <= row.reached < edges[-1] and not is_left_out:
                pause = interrupted[place] if len(interrupted) else 0.0
                gathered.sums[row.station, piece, SEEN] += 1
                gathered.sums[row.station, piece, WAIT] += wait_and_end(row, pause, until)[0]


@inlined
def _piece_at(edges: np.ndarray, time: float, near: int) -> int:
    """Earlier times get the first piece, and later ones the last."""
    while near and time < edges[near]:
        near -= 1
    while near + 2 < len(edges) and time >= edges[near + 1]:
        near += 1
    return near


@inlined
def _step(gathered: Any, at: int, piece: int, level: int, time: float, rise: int) -> None:
    edges = gathered.edges
    if time < edges[-1]:
        gathered.steps[at, piece, level] += rise
        gathered.sums[at, piece, level] += rise * (edges[piece + 1] - max(time, edges[0]))
