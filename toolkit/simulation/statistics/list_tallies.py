"""Running sums of who is on a waiting list, by the clock.

A patient is on a norm's list from reaching the first of their steps that count until they have
started the last, or leave untreated. Both moments are read from the ledger once the patient has
left, or when the run ends, so the engines know nothing of lists. Whenever a patient came, their
time on the list is then counted at the moments that it spans, or added up over the stretches that
it overlaps.

The sums have the first columns of a norm's tallies. At a moment they are over patients, and over a
stretch they are integrals in time.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import inlined, kernel
from toolkit.simulation.ledger import (
    NOT_COUNTED,
    OVER,
    PLANNED,
    QUEUEING,
    ROUNDING,
    SKIPPED,
    Ledger,
)

SIZE, OVER_TARGET, WAITED, WAITED_SQUARED = range(LIST_COLUMNS := 4)
_JOINED, _LEFT = range(2)
# Without a calendar, a list is shown as often as it would be in a year.
_PARTS_SHOWN = 12


def dates_shown(network: Network, end: float) -> np.ndarray:
    """Time 0, the start of each month, and the end."""
    if calendar := network.units.calendar:
        return calendar.edges("month", 0.0, end)
    return np.linspace(0, end, _PARTS_SHOWN + 1)


class ListTallier:
    """Follows the list of one norm through a run, whose batches lie between `edges`."""

    def __init__(self, network: Network, index: int, edges: np.ndarray, dates: np.ndarray) -> None:
        self._index = index
        self._norm = norm = network.norms[index]
        self._edges = edges
        self._dates = dates
        self._counts = np.zeros(len(network.step_station), bool)
        for route, steps in norm.steps.items():
            self._counts[network.first_step[route] + np.array(steps)] = True
        self.by_stretch = np.zeros((len(edges) - 1, norm.stretches, LIST_COLUMNS))
        self.by_date = np.zeros((len(dates), LIST_COLUMNS))

    def add(self, ledger: Ledger, at_end: bool) -> None:
        """Add those who have left; or, at the end of the run, everyone."""
        norm = self._norm
        patients = ledger.patients[: ledger.patient_count]
        if len(ledger.own_totals):
            patients = patients[ledger.own_totals[:, self._index] != NOT_COUNTED]
        waits = np.empty((len(patients), 2))
        waits = waits[: _find_waits(patients, ledger.rows, self._counts, at_end, waits)]
        _count_at(waits, self._dates, norm.within, self.by_date)
        if norm.at:
            self._add_moments(waits)
        else:
            self._add_stretches(waits)

    def _add_moments(self, waits: np.ndarray) -> None:
        moments = np.array(self._norm.at)
        sums = np.zeros((len(moments), LIST_COLUMNS))
        _count_at(waits, moments, self._norm.within, sums)
        seen = np.flatnonzero(are_within(moments, self._edges[0], self._edges[-1]))
        batches = np.searchsorted(self._edges[1:-1], moments[seen])
        self.by_stretch[batches, seen] += sums[seen]

    def _add_stretches(self, waits: np.ndarray) -> None:
        norm = self._norm
        window = np.clip(norm.during or (0.0, np.inf), self._edges[0], self._edges[-1])
        starts = np.array(norm.starts or (0.0,))
        period = norm.edges[-1] if norm.follows_the_cycle else 0.0
        _integrate(waits, window, self._edges, starts, period, norm.within, self.by_stretch)


def are_within(
    moments: np.ndarray, start: float | np.ndarray, end: float | np.ndarray
) -> np.ndarray:
    """Both ends count, also where they were worked out in another way than the moments."""
    return (moments >= start * (1 - 1e-9)) & (moments <= end * (1 + 1e-9))


@kernel
def _find_waits(
    patients: np.ndarray, rows: np.ndarray, counts: np.ndarray, at_end: bool, waits: np.ndarray
) -> int:
    """Write when each patient joined the list and left it. Gives how many were on it at all."""
    found = 0
    for patient in patients:
        first = np.int64(patient.first)
        stop = first + np.int64(patient.count)
        has_left = rows[stop - 1].state in OVER
        if not (has_left or at_end):
            continue
        departure = rows[stop - 1].ended if has_left else np.inf
        joined = np.inf
        left = -np.inf
        # Visits in parallel come in any order, so take the earliest and the latest.
        for row in rows[first:stop]:
            if not counts[row.step]:
                continue
            is_reached = row.state not in (PLANNED, SKIPPED)
            if is_reached:
                joined = min(joined, row.reached)
            is_started = is_reached and row.state not in QUEUEING
            left = max(left, row.started if is_started else departure)
        if left > joined + 2 * ROUNDING * abs(joined):
            waits[found, _JOINED] = joined
            waits[found, _LEFT] = left
            found += 1
    return found


@kernel
def _count_at(waits: np.ndarray, moments: np.ndarray, within: float, sums: np.ndarray) -> None:
    """At a moment, all that happens at that time has happened."""
    for wait in waits:
        for number in range(_how_many_before(moments, wait[_JOINED]), len(moments)):
            just_after = moments[number] * (1 + ROUNDING)
            if just_after >= wait[_LEFT]:
                break
            waited = max(moments[number] - wait[_JOINED], 0.0)
            sums[number, SIZE] += 1
            sums[number, OVER_TARGET] += just_after - wait[_JOINED] >= within * (1 - ROUNDING)
            sums[number, WAITED] += waited
            sums[number, WAITED_SQUARED] += waited * waited


@kernel
def _integrate(
    waits: np.ndarray,
    window: np.ndarray,
    edges: np.ndarray,
    starts: np.ndarray,
    period: float,
    within: float,
    sums: np.ndarray,
) -> None:
    """Cut each wait where a batch or a stretch ends. With a `period`, the stretches repeat."""
    for wait in waits:
        joined = wait[_JOINED]
        time = max(joined, window[0])
        end = min(wait[_LEFT], window[1])
        if time >= end:
            continue
        batch = max(_how_many_before(edges, time) - 1, 0)
        cycle_began = np.floor(time / period) * period if period else 0.0
        stretch = max(_how_many_before(starts, time - cycle_began) - 1, 0)
        while time < end:
            if stretch + 1 < len(starts):
                stretch_ends = cycle_began + starts[stretch + 1]
            else:
                stretch_ends = cycle_began + period if period else np.inf
            until = max(min(end, edges[batch + 1], stretch_ends), time)
            _add_piece(sums[batch, stretch], time - joined, until - joined, within)
            time = until
            if time >= edges[batch + 1]:
                batch += 1
            if time >= stretch_ends:
                stretch += 1
            if stretch == len(starts):
                stretch = 0
                cycle_began += period


@inlined
def _add_piece(sums: np.ndarray, first: float, last: float, within: float) -> None:
    """The time in which a patient's wait so far grows from `first` to `last`."""
    length = last - first
    sums[SIZE] += length
    sums[OVER_TARGET] += max(last - max(first, within), 0.0)
    sums[WAITED] += length * (first + last) / 2
    sums[WAITED_SQUARED] += length * (first * first + first * last + last * last) / 3


@inlined
def _how_many_before(moments: np.ndarray, time: float) -> int:
    """By more than rounding. The moments are in order, and none is negative."""
    low = 0
    high = len(moments)
    while low < high:
        middle = (low + high) // 2
        if moments[middle] * (1 + ROUNDING) < time:
            low = middle + 1
        else:
            high = middle
    return low
