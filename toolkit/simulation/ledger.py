"""The patients in play: demand writes their itineraries, an engine their times."""

import numpy as np

from toolkit.simulation.jit import record

PATIENT = record(
    ("number", "i8"), ("arrival", "f8"), ("pathway", "u4"), ("first", "u4"), ("count", "u4")
)
# One row per step of a patient. A patient's rows are adjacent, from `first`.
ROW = record(
    ("work", "f8"),
    ("reached", "f8"),
    ("started", "f8"),
    ("ended", "f8"),
    ("patience", "f8"),
    ("step", "u4"),
    ("queue", "i4"),
    ("patient", "u4"),
    ("behind", "i4"),  # the next row in the same queue
    ("server", "i4"),  # while it waits, the row before it
    ("station", "i2"),
    ("is_last", "u1"),
    ("state", "u1"),
)
# From DONE on, a step is over. After a patient is lost or gives up, the rest are SKIPPED.
PLANNED, WAITING, UNDER_WAY, DONE, LOST, GAVE_UP, SKIPPED = range(7)
STATES = ("planned", "waiting", "under way", "done", "lost", "gave up")
# Times are sums of floats: two that differ by less than this share of the clock are the same.
ROUNDING = 1e-12


class Ledger:
    """Two arrays that grow as needed, of which the first so many places are in use."""

    def __init__(self, patients: np.ndarray | None = None, rows: np.ndarray | None = None) -> None:
        self.patients = np.zeros(0, PATIENT) if patients is None else patients
        self.rows = np.zeros(0, ROW) if rows is None else rows
        self.patient_count = len(self.patients)
        self.row_count = len(self.rows)

    def reserve(self, rows: int) -> None:
        """Make room for `rows` more rows, and for as many patients."""
        self.rows = grown(self.rows, self.row_count + rows)
        self.patients = grown(self.patients, self.patient_count + rows)


def grown(array: np.ndarray, size: int) -> np.ndarray:
    if len(array) >= size:
        return array
    larger = np.zeros(size + size // 2, array.dtype)
    larger[: len(array)] = array
    return larger
