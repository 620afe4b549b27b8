"""The steps of a visit, in the short form for a model in which each takes one free server.

`row` is a patient's present step, as an index into the rows; `server` and `station` are indices
too. They are made unsigned where they are used, which spares a test for negative ones.

Until a visit ends, its row's `ended` holds how long it takes. The next event cannot be chosen
before that is known, so to divide by the speed only at the start makes the loop a sixth slower.
"""

from typing import Any

import numpy as np
from numpy import uint64

from toolkit.model.network import NO_STATION
from toolkit.simulation.compiled.events import key_of, set_key
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.compiled.timers import DELAY_ENDS, NO_PLACE_CAME, PATIENCE_ENDS, push_timer
from toolkit.simulation.jit import inlined, prefetch
from toolkit.simulation.ledger import (
    DONE,
    IDLE,
    LOST,
    NO_PLACE,
    ROUNDING,
    SKIPPED,
    UNDER_WAY,
    WAITING,
    WORKING,
)
from toolkit.simulation.tournament import NEVER


@inlined
def reach(run: State, row: int, now: float) -> None:
    step = run.rows[uint64(row)]
    step.reached = now
    if step.station == NO_STATION:
        step.started, step.state = now, UNDER_WAY
        set_timer(run, now + step.work, DELAY_ENDS, row)
    else:
        request(run, row, now)


@inlined
def request(run: State, row: int, now: float) -> None:
    """Start the visit, or queue for it, or turn the patient away."""
    step = run.rows[uint64(row)]
    station = run.stations[uint64(step.station)]
    step.ended = step.work / station.speed
    if station.free > 0:
        start(run, row, station, claim(run, station, now), now)
    elif station.places > 0:
        join_queue(run, row, now)
        take_place(run, row)
    elif frees_within_rounding(run, step.station, now):
        join_queue(run, row, now)
        step.state = NO_PLACE
        set_timer(run, now * (1 + ROUNDING), NO_PLACE_CAME, row)
    else:
        go_home(run, row, LOST, now)


@inlined
def claim(run: State, station: Any, now: float) -> int:
    """Take the server that was freed last."""
    number = station.idle
    log_change(run, run.servers[uint64(number)].station, 1, 0, now)
    station.idle, station.free = run.servers[uint64(number)].next_idle, station.free - 1
    return number


@inlined
def start(run: State, row: int, station: Any, number: int, now: float) -> None:
    step, server = run.rows[uint64(row)], run.servers[uint64(number)]
    set_key(run.events, len(run.rosters) + number, key_of(now + step.ended))
    server.row, server.activity, server.since = row, WORKING, now
    step.started, step.server, step.state = now, number - station.first_server, UNDER_WAY
    prefetch(run.rows, row + 1)


@inlined
def finish(run: State, number: int, now: float) -> None:
    """End a server's visit. It takes the next patient before the one who was seen moves on."""
    server = run.servers[uint64(number)]
    step, station = run.rows[uint64(server.row)], run.stations[uint64(server.station)]
    # To release the server and dispatch it would come to the same, but take longer.
    following = select(run, server.station, now) if station.free >= 0 else NOBODY
    step.ended, step.state = now, DONE
    server.spent[WORKING] += now - server.since
    if following == NOBODY:
        release(run, number, now)
    else:
        start(run, following, station, number, now)


@inlined
def release(run: State, number: int, now: float) -> None:
    server = run.servers[uint64(number)]
    station = run.stations[uint64(server.station)]
    set_key(run.events, len(run.rosters) + number, NEVER)
    log_change(run, server.station, -1, 0, now)
    server.row, server.activity = NOBODY, IDLE
    server.next_idle, station.idle, station.free = station.idle, number, station.free + 1


@inlined
def dispatch(run: State, at: int, now: float) -> None:
    """Give the station's free servers to those who wait."""
    station = run.stations[at]
    while station.free > 0:
        row = select(run, at, now)
        if row == NOBODY:
            return
        start(run, row, station, claim(run, station, now), now)


@inlined
def follow_speed(run: State, at: int) -> None:
    """The station's speed has changed, and with it the length of the visits that are waited for."""
    queue = at
    while queue != NOBODY:
        row = run.queues[queue].head
        while row != NOBODY:
            run.rows[row].ended = run.rows[row].work / run.stations[at].speed
            row = run.rows[row].behind
        queue = run.queues[queue].less_urgent


@inlined
def select(run: State, at: int, now: float) -> int:
    """Take the most urgent patient who has waited longest out of the queue, if there is one."""
    station, queue = run.stations[uint64(at)], run.queues[uint64(at)]
    while queue.head == NOBODY and queue.less_urgent != NOBODY:
        queue = run.queues[uint64(queue.less_urgent)]
    row = queue.head
    if row == NOBODY:
        station.caught_up = min(station.caught_up, now)
    else:
        queue.head = run.rows[uint64(row)].behind
        prefetch(run.rows, queue.head)
        log_waiting(run, at, -1, now)
        station.places += run.rows[uint64(row)].state == WAITING
    return row


@inlined
def join_queue(run: State, row: int, now: float) -> None:
    step = run.rows[uint64(row)]
    log_waiting(run, step.station, 1, now)
    queue = run.queues[uint64(step.queue)]
    step.ahead, step.behind = queue.tail, NOBODY
    if queue.head == NOBODY:
        queue.head = row
    else:
        run.rows[uint64(queue.tail)].behind = row
    queue.tail = row


@inlined
def leave_queue(run: State, row: int, now: float) -> None:
    """The head's `ahead`, and the tail of an empty queue, are not kept up to date."""
    step = run.rows[row]
    log_waiting(run, step.station, -1, now)
    queue = run.queues[step.queue]
    if queue.head == row:
        queue.head = step.behind
    else:
        run.rows[step.ahead].behind = step.behind
    if step.behind == NOBODY:
        queue.tail = step.ahead
    else:
        run.rows[step.behind].ahead = step.ahead
    run.stations[step.station].places += step.state == WAITING


@inlined
def take_place(run: State, row: int) -> None:
    step = run.rows[uint64(row)]
    step.state = WAITING
    run.stations[uint64(step.station)].places -= 1
    if step.patience != np.inf:
        set_timer(run, (step.reached + step.patience) * (1 + ROUNDING), PATIENCE_ENDS, row)


@inlined
def frees_within_rounding(run: State, at: int, now: float) -> bool:
    """Whether a visit has ended but for rounding, so that room may yet come."""
    soon, station = key_of(now * (1 + ROUNDING)), run.stations[at]
    if run.events[1].key <= soon:
        first = len(run.events) // 2 + len(run.rosters) + station.first_server
        for leaf in range(first, first + station.servers):
            if run.events[leaf].key <= soon:
                return True
    return False


@inlined
def go_home(run: State, row: int, outcome: int, now: float) -> None:
    rows = run.rows
    rows[row].started, rows[row].ended, rows[row].state = now, now, outcome
    while not rows[row].is_last:
        row += 1
        rows[row].ended, rows[row].state = now, SKIPPED


@inlined
def set_timer(run: State, time: float, kind: int, row: int) -> None:
    counts = run.counts[0]
    push_timer(run.timers, counts.timers, key_of(time), kind, row)
    counts.timers += 1
    set_key(run.events, len(run.rosters) + len(run.servers), run.timers[0].key)


@inlined
def log_change(run: State, at: int, in_use: int, rostered: int, now: float) -> None:
    _log(run, at, in_use, rostered, 0, now)


@inlined
def log_waiting(run: State, at: int, waiting: int, now: float) -> None:
    if run.stations[uint64(at)].is_counted:
        _log(run, at, 0, 0, waiting, now)


@inlined
def _log(run: State, at: int, in_use: int, rostered: int, waiting: int, now: float) -> None:
    counts = run.counts[0]
    if counts.changes < len(run.changes):
        change = run.changes[uint64(counts.changes)]
        change.time, change.station = now, at
        change.in_use, change.rostered, change.waiting = in_use, rostered, waiting
        counts.changes += 1


@inlined
def is_log_full(run: State) -> bool:
    return 2 * run.counts[0]["changes"] > len(run.changes)
