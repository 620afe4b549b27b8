"""The compiled engine's one event loop.

Events at the same time take place in this order, here and in the salabim components:

1. visits end, by station and then by server;
2. delays end, by patient number;
3. patients arrive from outside, by pathway.

When a visit ends, its server first takes the next patient. Then the one who was seen moves on.
An arriving patient gets the server that was freed last.
"""

import numpy as np

from toolkit.model.network import NO_STATION
from toolkit.simulation.jit import kernel, prefetch
from toolkit.simulation.ledger import DONE, UNDER_WAY, WAITING
from toolkit.simulation.tournament import NEVER, key_of, set_key, time_of

NOBODY = -1
# `idle` heads a stack of free servers; `head` and `tail` are rows, linked by `behind`.
STATION = np.dtype([("speed", "f8"), ("idle", "i8"), ("head", "i8"), ("tail", "i8")], align=True)
SERVER = np.dtype([("row", "i4"), ("station", "u4"), ("next_idle", "i4")], align=True)
TIMER = np.dtype([("key", "i8"), ("order", "i8"), ("row", "i8")], align=True)


@kernel
def serve(
    patients: np.ndarray,
    arrived: int,
    rows: np.ndarray,
    stations: np.ndarray,
    servers: np.ndarray,
    tree: np.ndarray,
    timers: np.ndarray,
    timer_count: int,
) -> int:
    """Play events until the last of `patients` has arrived. Gives the new number of timers.

    The tree has a leaf for each server, and one more for the earliest timer.
    """
    timer_leaf = len(servers)

    def start(index: int, server: int, duration: float, now: float) -> None:
        row = rows[np.uint64(index)]
        ends = now + duration
        row.started, row.ended, row.server, row.state = now, ends, server, UNDER_WAY
        servers[np.uint64(server)].row = index
        set_key(tree, server, key_of(ends))
        prefetch(rows, index + 1)
        prefetch(rows, index + 2)

    while arrived < len(patients):
        patient = patients[np.uint64(arrived)]
        if key_of(patient.arrival) < tree[1].key:
            now, index = patient.arrival, np.int64(patient.first)
            arrived += 1
        else:
            now, leaf = time_of(tree[1].key), tree[1].leaf
            if leaf == timer_leaf:
                index = timers[0].row
                timer_count -= 1
                _pop_timer(timers, timer_count)
                set_key(tree, timer_leaf, timers[0].key if timer_count else NEVER)
            else:
                server = servers[np.uint64(leaf)]
                index, station = np.int64(server.row), stations[server.station]
                waiting = station.head
                if waiting == NOBODY:
                    server.row, server.next_idle, station.idle = NOBODY, station.idle, leaf
                    set_key(tree, leaf, NEVER)
                else:
                    station.head = rows[np.uint64(waiting)].behind
                    prefetch(rows, station.head)
                    prefetch(rows, station.head + 1)
                    start(waiting, leaf, rows[np.uint64(waiting)].ended, now)
            rows[np.uint64(index)].state = DONE
            if rows[np.uint64(index)].is_last:
                continue
            index += 1

        row = rows[np.uint64(index)]
        row.reached = now
        if row.station == NO_STATION:
            row.started, row.ended, row.state = now, now + row.work, UNDER_WAY
            _push_timer(timers, timer_count, key_of(row.ended), patients[row.patient].number, index)
            timer_count += 1
            set_key(tree, timer_leaf, timers[0].key)
            continue
        station = stations[np.uint64(row.station)]
        free, duration = station.idle, row.work / station.speed
        if free != NOBODY:
            station.idle = servers[np.uint64(free)].next_idle
            start(int(index), free, duration, now)
            continue
        # Until it starts, `ended` holds the duration: dividing now is off the critical path.
        row.state, row.behind, row.ended = WAITING, NOBODY, duration
        if station.head == NOBODY:
            station.head = index
        else:
            rows[np.uint64(station.tail)].behind = index
        station.tail = index
    return timer_count


@kernel
def _push_timer(heap: np.ndarray, size: int, key: int, order: int, row: int) -> None:
    place = size
    while place and (key, order) < (heap[(place - 1) // 2].key, heap[(place - 1) // 2].order):
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    heap[place].key, heap[place].order, heap[place].row = key, order, row


@kernel
def _pop_timer(heap: np.ndarray, size: int) -> None:
    """Drop the first timer; `size` is the number that remains."""
    last, place = heap[size], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        left, right = heap[child], heap[child + 1]
        child += child + 1 < size and (right.key, right.order) < (left.key, left.order)
        if (last.key, last.order) < (heap[child].key, heap[child].order):
            break
        heap[place] = heap[child]
        place = child
    heap[place] = last


@kernel
def keep_present(
    patients: np.ndarray,
    rows: np.ndarray,
    stations: np.ndarray,
    servers: np.ndarray,
    timers: np.ndarray,
    moved_to: np.ndarray,
) -> tuple[int, int]:
    """Move the patients who have not left to the front. Gives how many patients and rows."""
    kept = kept_rows = 0
    for index in range(len(patients)):
        first, count = np.int64(patients[index].first), np.int64(patients[index].count)
        if rows[np.uint64(first + count - 1)].state >= DONE:
            continue
        patients[kept] = patients[index]
        patients[kept].first = kept_rows
        for old in range(first, first + count):
            rows[kept_rows] = rows[old]
            rows[kept_rows].patient = kept
            moved_to[old] = kept_rows
            kept_rows += 1
        kept += 1
    for row in rows[:kept_rows]:
        if row.state == WAITING and row.behind != NOBODY:
            row.behind = moved_to[row.behind]
    for station in stations:
        if station.head != NOBODY:
            station.head, station.tail = moved_to[station.head], moved_to[station.tail]
    for server in servers:
        if server.row != NOBODY:
            server.row = moved_to[server.row]
    for timer in timers:
        timer.row = moved_to[timer.row]
    return kept, kept_rows
