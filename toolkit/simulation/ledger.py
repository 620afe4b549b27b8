"""The patients in play: demand writes their itineraries, and an engine what happened to them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.network import NO_STATION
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
    ("station", "i2"),  # where it queues
    ("state", "u1"),
    ("is_last", "u1"),
)
# Beside a row that has been drawn: how many rows further on the patient goes after it, and after
# missing it. With 0 they leave. See `demand.ways`.
OFFSETS = record(("onward", "i4"), ("otherwise", "i4"))
# Times are set when they happen: `reached` on leaving PLANNED, `started` on UNDER_WAY, and `ended`
# on DONE. A patient who is LOST or GAVE_UP has both at that moment, and the rest is SKIPPED,
# unless the visit has an `otherwise`. What is tallied has only the rows of the way that they took.
PLANNED, WAITING, NO_PLACE, PREEMPTED, UNDER_WAY, INTERRUPTED, DONE, LOST, GAVE_UP, SKIPPED = range(
    10
)
QUEUEING = (WAITING, NO_PLACE)  # not yet started: with a place in the waiting room, and without
IN_QUEUE = (*QUEUEING, PREEMPTED)
BEING_SEEN = (PREEMPTED, UNDER_WAY, INTERRUPTED)  # started, and not yet ended
OVER = (DONE, LOST, GAVE_UP, SKIPPED)

# What a server is doing. An engine adds up the stretches that each spends in each of these. It
# assists at another station's visit, is paused in an interrupted one, and is DOWN only if idle.
IDLE, WORKING, ASSISTING, PAUSED, HELD, BLOCKED, TURNOVER, DOWN = range(ACTIVITIES := 8)
AT_WORK = (WORKING, ASSISTING, PAUSED)
IN_USE = (*AT_WORK, HELD, BLOCKED, TURNOVER)

# An entry of an engine's log: by how many a station's servers in use, its servers on the roster, or
# its queue changed. Only a station that `is_counted` logs its queue.
CHANGE = record(
    ("time", "f8"), ("station", "i2"), ("in_use", "i2"), ("rostered", "i2"), ("waiting", "i2")
)

# In place of a number that a patient recorded, which is always finite.
NOT_RECORDED, NOT_COUNTED = np.inf, -np.inf

# Times are sums of floats: two that differ by less than this share of the clock are the same.
ROUNDING = 1e-12


@dataclass(slots=True)
class StepRecord:
    """One step of an itinerary, and what happened at it: a row, while salabim fills it in."""

    step: int
    work: float
    patience: float
    station: int = NO_STATION
    served_at: int = NO_STATION
    server: int = 0
    state: int = PLANNED
    reached: float = 0.0
    started: float = 0.0
    ended: float = 0.0
    interrupted: float = 0.0
    released: float = np.nan


def wait_in_parallel(visits: list[StepRecord], now: float) -> float:
    """The length of visits that began together, less that of the longest. It may be just one."""
    length = longest = 0.0
    for visit in visits:
        ended = visit.ended if visit.state in OVER else now
        started = now if visit.state in QUEUEING else visit.started
        length = max(length, ended - visit.reached)
        longest = max(longest, ended - started - visit.interrupted)
    return length - longest


class Ledger:
    """Arrays that grow as needed, of which the first so many places are in use.

    Attributes
    ----------
    interrupted, served_at, released : array
        Beside `rows`: for how long each visit was interrupted, which station did it, and when its
        server was given up. Empty where that is never, its own, and as it ends.
    offsets : array
        Beside the `rows` that have just been drawn: their OFFSETS. Empty if none divides.
    lingered : array
        Beside `patients`: how long hooks kept each after their last step. Empty without hooks.
    fork : array
        Beside `rows`: for a visit of a Parallel the first row of that step, and otherwise -1. Such
        rows are in the order in which they ended. Empty if the model has no Parallel.
    evasions : list
        A patient's time of arrival and a norm, where `next_step` took them past its steps.
    remarks : set
        Sentences on what hooks did to no effect.
    own_records, observations
        What patients have recorded, by their number; and every recorded number with its time.
    own_totals : array
        Patients x norms: a recorded number that the norm limits, NOT_RECORDED or NOT_COUNTED.
        Empty unless a norm depends on the user's code.
    """

    def __init__(self, patients: np.ndarray | None = None, rows: np.ndarray | None = None) -> None:
        self.patients = np.zeros(0, PATIENT) if patients is None else patients
        self.rows = np.zeros(0, ROW) if rows is None else rows
        self.patient_count = len(self.patients)
        self.row_count = len(self.rows)
        self.interrupted, self.released, self.lingered = np.zeros((3, 0))
        self.served_at = np.zeros(0, int)
        self.offsets = np.zeros(0, OFFSETS)
        self.fork = np.zeros(0, int)
        self.evasions: list[tuple[float, int]] = []
        self.remarks: set[str] = set()
        self.own_records: dict[int, dict[str, float | str]] = {}
        self.observations: list[tuple[float, str, float]] = []
        self.own_totals = np.zeros((0, 0))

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
