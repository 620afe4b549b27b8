"""The compiled engine's one event loop.

Events at the same time take place in this order, here and in the salabim components:

1. shifts change, by station;
2. visits end, by station and then by server;
3. delays end, by patient number;
4. waits for a place, and then patience, run out, by patient number;
5. patients arrive from outside, by pathway.
"""

import numpy as np
from numpy import uint64

from toolkit.simulation.compiled import steps
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.compiled.timers import DELAY_ENDS, NO_PLACE_CAME, pop_timer
from toolkit.simulation.jit import helper, inlined, kernel, prefetch
from toolkit.simulation.ledger import DONE, GAVE_UP, LOST, NO_PLACE, WAITING
from toolkit.simulation.tournament import NEVER, key_of, set_key, time_of


@kernel
def advance(run: State, before: float, ends_with_arrivals: bool) -> None:
    """Play the events `before` a time, or only until the last of the patients has arrived."""
    counts, first_server, limit = run.counts[0], len(run.rosters), key_of(before)
    arrived = counts.arrived
    while arrived < len(run.patients) or not ends_with_arrivals:
        event, leaf = run.events[1].key, run.events[1].leaf
        has_more = arrived < len(run.patients)
        arrival = key_of(run.patients[uint64(arrived)].arrival) if has_more else NEVER
        if min(arrival, event) >= limit:
            break
        if arrival < event:
            now, row = time_of(arrival), np.int64(run.patients[uint64(arrived)].first)
            arrived += 1
        else:
            now = time_of(event)
            if uint64(leaf - first_server) < uint64(len(run.servers)):
                row = np.int64(run.servers[uint64(leaf - first_server)].row)
                steps.finish(run, leaf - first_server, now)
            elif leaf < first_server:
                _change_shift(run, leaf, now)
                continue
            else:
                row = _ring(run, now)
            if row == NOBODY or run.rows[uint64(row)].is_last:
                continue
            row += 1
        steps.reach(run, row, now)
    counts.arrived = arrived


@inlined
def _ring(run: State, now: float) -> np.int64:
    """Act on the first timer. Gives the row of a delay that has ended, or else NOBODY."""
    counts, row, kind = run.counts[0], np.int64(run.timers[0].row), run.timers[0].kind
    counts.timers -= 1
    pop_timer(run.timers, counts.timers)
    prefetch(run.rows, run.timers[0].row)
    first = run.timers[0].key if counts.timers else NEVER
    set_key(run.events, len(run.rosters) + len(run.servers), first)
    step = run.rows[row]
    if kind == DELAY_ENDS:
        step.ended, step.state = now, DONE
        return row
    if kind == NO_PLACE_CAME and step.state == NO_PLACE and run.stations[step.station].places > 0:
        steps.take_place(run, row)
    elif step.state == (NO_PLACE if kind == NO_PLACE_CAME else WAITING):
        steps.leave_queue(run, row)
        steps.go_home(run, row, LOST if kind == NO_PLACE_CAME else GAVE_UP, now)
    return np.int64(NOBODY)


@helper
def _change_shift(run: State, index: int, now: float) -> None:
    roster = run.rosters[index]
    on_duty, is_last = run.shifts[roster.next_shift].servers, roster.next_shift == roster.last_shift
    run.stations[roster.station].free += on_duty - roster.on_duty
    roster.on_duty = on_duty
    roster.periods_gone += is_last
    roster.next_shift = roster.first_shift if is_last else roster.next_shift + 1
    shift = run.shifts[roster.next_shift]
    then = (roster.periods_gone * roster.period + shift.start) * shift.early
    set_key(run.events, index, key_of(then))
    steps.dispatch(run, roster.station, now)
