"""Which row a patient takes next, where itineraries divide: the copy of `components.drawn_ways`.

The rows of both ways lie in the ledger (see `demand.ways`), and those that a patient passes by are
left as they were drawn. Before anything is tallied, each patient's own way is picked out.
"""

import numpy as np

from toolkit.simulation.compiled.state import NOBODY
from toolkit.simulation.jit import inlined, kernel
from toolkit.simulation.ledger import DONE, GAVE_UP, LOST, SKIPPED, Ledger


@inlined
def row_after(rows: np.ndarray, progress: np.ndarray, row: int) -> int:
    """As far as is known, and NOBODY after the last. For one who is lost, those are SKIPPED."""
    if progress[row].otherwise and rows[row].state in (LOST, GAVE_UP):
        return row + progress[row].otherwise
    return NOBODY if rows[row].is_last else row + 1 + progress[row].passed_by


@inlined
def goes_on(rows: np.ndarray, progress: np.ndarray, row: int) -> bool:
    """Whether the patient takes another step, now that this one is over."""
    return not rows[row].is_last if rows[row].state == DONE else progress[row].otherwise != 0


@inlined
def last_row(rows: np.ndarray, progress: np.ndarray, row: int) -> int:
    while row_after(rows, progress, row) != NOBODY:
        row = row_after(rows, progress, row)
    return row


@inlined
def miss(rows: np.ndarray, progress: np.ndarray, row: int, outcome: int, now: float) -> None:
    """End a visit that the patient does not get. Without an `otherwise`, they skip the rest."""
    rows[row].started = rows[row].ended = now
    rows[row].state = outcome
    if progress[row].otherwise:
        return
    while not rows[row].is_last:
        row = row_after(rows, progress, row)
        rows[row].ended = now
        rows[row].state = SKIPPED


def note_offsets(ledger: Ledger, progress: np.ndarray, first_new_row: int) -> None:
    new = slice(first_new_row, ledger.row_count)
    progress["passed_by"][new] = ledger.offsets["onward"][new] - 1
    progress["otherwise"][new] = ledger.offsets["otherwise"][new]


def as_taken(ledger: Ledger, progress: np.ndarray) -> tuple[Ledger, np.ndarray]:
    """A copy with only the rows of each patient's own way, and where those were."""
    patients = ledger.patients[: ledger.patient_count].copy()
    taken = np.empty(ledger.row_count, np.int64)
    taken = taken[: _follow_ways(patients, ledger.rows, progress, taken)]
    return Ledger(patients, ledger.rows.take(taken)), taken


@kernel
def _follow_ways(
    patients: np.ndarray, rows: np.ndarray, progress: np.ndarray, taken: np.ndarray
) -> int:
    """List the rows in `taken`, and point the patients to that list. Gives its length."""
    count = 0
    for patient in patients:
        row = int(np.int64(patient.first))
        first = count
        while row != NOBODY:
            taken[count] = row
            count += 1
            row = row_after(rows, progress, row)
        patient.first = first
        patient.count = count - first
    return count
