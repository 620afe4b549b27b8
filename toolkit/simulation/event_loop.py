"""The compiled engine's one event loop.

Events at the same time take place in this order, here and in the salabim components:

1. shifts change, by station;
2. visits end, by station and then by server;
3. delays end, by patient number;
4. patience runs out, by patient number;
5. patients arrive from outside, by pathway.

When a visit ends, its server first takes the next patient. Then the one who was seen moves on.
An arriving patient gets the server that was freed last.
"""

import numpy as np

from toolkit.model.network import NO_STATION
from toolkit.simulation.jit import helper, kernel, prefetch, record
from toolkit.simulation.ledger import DONE, GAVE_UP, LOST, ROUNDING, SKIPPED, UNDER_WAY, WAITING
from toolkit.simulation.timers import PATIENCE_ENDS, pop_timer, push_timer
from toolkit.simulation.tournament import NEVER, key_of, set_key, time_of

NOBODY = -1
# A station's most urgent queue also holds the state of the station.
QUEUE = record(
    ("head", "i8"),  # rows, linked by `behind`
    ("tail", "i8"),
    ("less_urgent", "i8"),  # the station's next queue
    ("speed", "f8"),
    ("idle", "i8"),  # heads a stack of servers
    ("free", "i8"),  # servers on duty less visits under way: below 0 in overtime
    ("places", "i8"),  # left in the waiting room
    ("caught_up", "f8"),  # when a server first found nobody waiting
)
SERVER = record(("row", "i4"), ("station", "u4"), ("next_idle", "i4"))
ROSTER = record(
    ("period", "f8"),
    *((key, "i8") for key in ("station", "on_duty", "first", "last", "next", "gone")),
)


@kernel
def serve(
    patients: np.ndarray,
    arrived: int,
    until: float,
    rows: np.ndarray,
    queues: np.ndarray,
    servers: np.ndarray,
    rosters: np.ndarray,
    shifts: np.ndarray,
    tree: np.ndarray,
    timers: np.ndarray,
    timer_count: int,
) -> int:
    """Play events until the last of `patients` has arrived, or if none is to come, to `until`.

    The tree has a leaf for each roster, then for each server, and one for the earliest timer.
    Gives the new number of timers.
    """
    first_leaf, timer_leaf = len(rosters), len(rosters) + len(servers)
    is_running_out = arrived == len(patients)
    set_key(tree, timer_leaf, timers[0].key if timer_count else NEVER)

    def start(index: int, server: int, duration: float, now: float) -> None:
        row = rows[np.uint64(index)]
        ends = now + duration
        row.started, row.ended, row.server, row.state = now, ends, server, UNDER_WAY
        servers[np.uint64(server)].row = index
        set_key(tree, first_leaf + server, key_of(ends))
        prefetch(rows, index + 1)

    def start_next(at: int, server: int, now: float) -> bool:
        """Give `server` the first patient of the most urgent queue, if anyone waits."""
        queue = queues[np.uint64(at)]
        while queue.head == NOBODY and queue.less_urgent != NOBODY:
            queue = queues[np.uint64(queue.less_urgent)]
        index = queue.head
        if index == NOBODY:
            queues[np.uint64(at)].caught_up = min(queues[np.uint64(at)].caught_up, now)
            return False
        queue.head = rows[np.uint64(index)].behind
        prefetch(rows, queue.head)
        queues[np.uint64(at)].places += 1
        start(index, server, rows[np.uint64(index)].ended, now)
        return True

    while is_running_out or arrived < len(patients):
        now = until if is_running_out else patients[np.uint64(arrived)].arrival
        if key_of(now) < tree[1].key:
            if is_running_out:
                break
            index = np.int64(patients[np.uint64(arrived)].first)
            arrived += 1
        else:
            now, leaf = time_of(tree[1].key), tree[1].leaf
            number = leaf - first_leaf
            if np.uint64(number) < np.uint64(len(servers)):
                server = servers[np.uint64(number)]
                index, station = np.int64(server.row), queues[server.station]
                if station.free < 0 or not start_next(server.station, number, now):
                    server.row, server.next_idle, station.idle = NOBODY, station.idle, number
                    station.free += 1
                    set_key(tree, leaf, NEVER)
            elif leaf == timer_leaf:
                index, is_patience = timers[0].row, timers[0].order >= PATIENCE_ENDS
                timer_count -= 1
                pop_timer(timers, timer_count)
                set_key(tree, timer_leaf, timers[0].key if timer_count else NEVER)
                if is_patience:
                    if rows[index].state == WAITING:
                        _give_up(rows, queues, index, now)
                    continue
            else:
                roster = rosters[leaf]
                station = queues[roster.station]
                set_key(tree, leaf, key_of(_change_shift(rosters, leaf, shifts, queues)))
                while station.free > 0 and start_next(roster.station, station.idle, now):
                    station.idle = servers[station.idle].next_idle
                    station.free -= 1
                continue
            rows[np.uint64(index)].state = DONE
            if rows[np.uint64(index)].is_last:
                continue
            index += 1

        row = rows[np.uint64(index)]
        row.reached = now
        if row.station == NO_STATION:
            row.started, row.ended, row.state = now, now + row.work, UNDER_WAY
            alarm, order = row.ended, 0
        else:
            station = queues[np.uint64(row.station)]
            duration = row.work / station.speed
            if station.free > 0:
                free = station.idle
                station.idle = servers[np.uint64(free)].next_idle
                station.free -= 1
                start(int(index), free, duration, now)
                continue
            if station.places <= 0 and _is_full(rows, queues, servers, tree, row.station, now):
                _leave(rows, index, LOST, now)
                continue
            station.places -= 1
            queue = queues[np.uint64(row.queue)]
            # Until it starts, `ended` holds the duration: dividing now is off the critical path.
            row.state, row.behind, row.server, row.ended = WAITING, NOBODY, queue.tail, duration
            if queue.head == NOBODY:
                queue.head = index
            else:
                rows[np.uint64(queue.tail)].behind = index
            queue.tail = index
            if row.patience == np.inf:
                continue
            alarm, order = (now + row.patience) * (1 + ROUNDING), PATIENCE_ENDS
        push_timer(timers, timer_count, key_of(alarm), order + patients[row.patient].number, index)
        timer_count += 1
        set_key(tree, timer_leaf, timers[0].key)
    return timer_count


@helper
def _change_shift(rosters: np.ndarray, index: int, shifts: np.ndarray, queues: np.ndarray) -> float:
    """Gives the time of the change after this one."""
    roster = rosters[index]
    queues[roster.station].free += shifts[roster.next].servers - roster.on_duty
    roster.on_duty = shifts[roster.next].servers
    roster.gone += roster.next == roster.last
    roster.next = roster.first if roster.next == roster.last else roster.next + 1
    return (roster.gone * roster.period + shifts[roster.next].start) * shifts[roster.next].early


@helper
def _is_full(
    rows: np.ndarray, queues: np.ndarray, servers: np.ndarray, tree: np.ndarray, at: int, now: float
) -> bool:
    """A visit that has ended but for rounding has already made room."""
    soon = now * (1 + ROUNDING)
    ending = 0
    if tree[1].key <= key_of(soon):
        for server in servers:
            if server.station == at and server.row != NOBODY and rows[server.row].ended <= soon:
                ending += 1
    return queues[at].places + max(ending + queues[at].free, 0) <= 0


@helper
def _give_up(rows: np.ndarray, queues: np.ndarray, index: int, now: float) -> None:
    row, queue = rows[index], queues[rows[index].queue]
    if queue.head == index:
        queue.head = row.behind
    else:
        rows[row.server].behind = row.behind
    if row.behind == NOBODY:
        queue.tail = row.server
    else:
        rows[row.behind].server = row.server
    queues[row.station].places += 1
    _leave(rows, index, GAVE_UP, now)


@helper
def _leave(rows: np.ndarray, index: int, state: int, now: float) -> None:
    rows[index].started, rows[index].ended, rows[index].state = now, now, state
    while not rows[index].is_last:
        index += 1
        rows[index].ended, rows[index].state = now, SKIPPED


@kernel
def keep_present(
    patients: np.ndarray,
    rows: np.ndarray,
    queues: np.ndarray,
    servers: np.ndarray,
    timers: np.ndarray,
    moved_to: np.ndarray,
) -> tuple[int, int, int]:
    """Move the patients who have not left to the front. Counts patients, rows and timers kept."""
    kept_timers = 0
    for index in range(len(timers)):
        key, order, place = timers[index].key, timers[index].order, timers[index].row
        if order < PATIENCE_ENDS or rows[place].state == WAITING:
            push_timer(timers, kept_timers, key, order, place)
            kept_timers += 1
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
    for index in range(kept_rows):
        row = rows[index]
        if row.state == WAITING and row.behind != NOBODY:
            row.behind = moved_to[row.behind]
            rows[row.behind].server = index
    for queue in queues:
        if queue.head != NOBODY:
            queue.head, queue.tail = moved_to[queue.head], moved_to[queue.tail]
    for server in servers:
        if server.row != NOBODY:
            server.row = moved_to[server.row]
    for timer in timers[:kept_timers]:
        timer.row = moved_to[timer.row]
    return kept, kept_rows, kept_timers
