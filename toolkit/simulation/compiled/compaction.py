"""Between blocks: forget the patients who have left, and convert their times."""

import numpy as np

from toolkit.simulation.compiled.events import set_key
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.compiled.timers import DELAY_ENDS, push_timer
from toolkit.simulation.compiled.ways import last_row
from toolkit.simulation.jit import inlined, kernel
from toolkit.simulation.ledger import IN_QUEUE, OVER, QUEUEING
from toolkit.simulation.tournament import NEVER


@kernel
def keep_present(run: State, rules: Rules | None, moved_to: np.ndarray) -> int:
    """Move the patients who have not left to the front, in order. Gives their number of rows."""
    patients, rows, counts = run.patients, run.rows, run.counts[0]
    _drop_idle_timers(run)
    kept = kept_rows = 0
    for index in range(len(patients)):
        first, count = np.int64(patients[index].first), np.int64(patients[index].count)
        last = int(first + count - 1)
        if rules is not None and rules.signals[0].has_other_ways:
            last = last_row(rows, rules.progress, int(first))
        if rows[np.uint64(last)].state in OVER:
            continue
        patients[kept] = patients[index]
        patients[kept].first = kept_rows
        for old in range(first, first + count):
            rows[kept_rows] = rows[old]
            if rules is not None:
                rules.progress[kept_rows] = rules.progress[old]
            moved_to[old] = kept_rows
            kept_rows += 1
        kept += 1
    counts.arrived = kept
    for index in range(kept_rows):
        row = rows[index]
        if row.state in IN_QUEUE and row.behind != NOBODY:
            row.behind = moved_to[row.behind]
            rows[row.behind].ahead = index
    for queue in run.queues:
        if queue.head != NOBODY:
            queue.head, queue.tail = moved_to[queue.head], moved_to[queue.tail]
    for server in run.servers:
        if server.row != NOBODY:
            server.row = moved_to[server.row]
    if rules is not None:
        for claim in rules.claims:
            if claim.visit != NOBODY:
                claim.visit = moved_to[claim.visit]
    for timer in run.timers[: counts.timers]:
        timer.row = moved_to[timer.row]
    return kept_rows


@kernel
def add_to_times(patients: np.ndarray, rows: np.ndarray, offset: float) -> None:
    """Onto the engine's clock, or with a negative offset back to the model's time."""
    for patient in patients:
        patient.arrival += offset
    for row in rows:
        row.reached += offset
        row.started += offset
        if row.state not in QUEUEING:  # whose `ended` is a length: see `steps`
            row.ended += offset


@kernel
def copy_progress(
    progress: np.ndarray,
    offset: float,
    interrupted: np.ndarray,
    served_at: np.ndarray,
    released: np.ndarray,
) -> None:
    """Into a ledger's arrays, in the model's time. numpy would go through memory once for each."""
    for row in range(len(progress)):
        interrupted[row] = progress[row].interrupted
        served_at[row] = progress[row].served_at
        released[row] = progress[row].released - offset


@inlined
def _drop_idle_timers(run: State) -> None:
    """Those of patients who were seen before their patience ran out."""
    counts, kept = run.counts[0], 0
    for index in range(counts.timers):
        key, kind, row = run.timers[index].key, run.timers[index].kind, run.timers[index].row
        if kind == DELAY_ENDS or run.rows[row].state in QUEUEING:
            push_timer(run.timers, kept, key, kind, row)
            kept += 1
    counts.timers = kept
    first = run.timers[0].key if kept else NEVER
    set_key(run.events, len(run.rosters) + len(run.servers), first)
