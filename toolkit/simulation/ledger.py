"""The patients in play: demand writes their itineraries, and an engine what happened to them."""

from __future__ import annotations

import numpy as np

from toolkit.simulation.jit import record

# A patient's rows are adjacent, from `first`, and in the order of the patients.
PATIENT = record(
    ("number", "i8"),
    ("arrival", "f8"),
    ("pathway", "u4"),
    ("first", "u4"),
    ("count", "u4"),
)
# One step of a patient. It is 64 bytes, a line of the processor's cache.
ROW = record(
    ("work", "f8"),  # at speed 1
    ("patience", "f8"),
    ("reached", "f8"),
    ("started", "f8"),
    ("ended", "f8"),
    ("step", "u4"),  # counted through all pathways
    ("queue", "i4"),
    ("ahead", "i4"),  # while it waits: its neighbours in the queue, as rows
    ("behind", "i4"),
    ("server", "i4"),  # counted within the station
    ("station", "i2"),
    ("state", "u1"),
    ("is_last", "u1"),
)
# Times are set when they happen: `reached` on leaving PLANNED, `started` on UNDER_WAY, and `ended`
# on DONE. A patient who is LOST or GAVE_UP has both at that moment, and the rest is SKIPPED.
PLANNED, WAITING, NO_PLACE, UNDER_WAY, INTERRUPTED, DONE, LOST, GAVE_UP, SKIPPED = range(9)
QUEUEING = (WAITING, NO_PLACE)  # with a place in the waiting room, and without
BEING_SEEN = (UNDER_WAY, INTERRUPTED)
OVER = (DONE, LOST, GAVE_UP, SKIPPED)

# What a server is doing. An engine adds up the stretches that each spends in each of these.
IDLE, WORKING, HELD, PAUSED = range(4)
ACTIVITIES = 4
IN_USE = (WORKING, HELD, PAUSED)

# Times are sums of floats: two that differ by less than this share of the clock are the same.
ROUNDING = 1e-12


class Ledger:
    """Arrays that grow as needed, of which the first so many places are in use.

    Attributes
    ----------
    interrupted : array
        Beside `rows`: for how long each visit was interrupted. Empty if none can be.
    lingered : array
        Beside `patients`: how long hooks kept each after their last step. Empty without hooks.
    """

    def __init__(self, patients: np.ndarray | None = None, rows: np.ndarray | None = None) -> None:
        self.patients = np.zeros(0, PATIENT) if patients is None else patients
        self.rows = np.zeros(0, ROW) if rows is None else rows
        self.patient_count = len(self.patients)
        self.row_count = len(self.rows)
        self.interrupted, self.lingered = np.zeros(0), np.zeros(0)

    def reserve(self, rows: int) -> None:
        """Make room for `rows` more rows, and for as many patients."""
        self.rows = grown(self.rows, self.row_count + rows)
        self.patients = grown(self.patients, self.patient_count + rows)


def grown(array: np.ndarray, size: int) -> np.ndarray:
    if len(array) >= size:
        return array
    larger = np.zeros(size + size // 2, array.dtype)
    larger.view(np.uint8)[: array.nbytes] = array.view(np.uint8)  # quicker than field by field
    return larger
