"""The compiled engine's event loop.

Events at the same time take place in this order, here and in the salabim components:

1. shifts change, and dated changes begin or end, by station;
2. visits and turnovers end, and patients are discharged, by station and then by server;
3. delays end, by patient number;
4. waits for a place, and then patience, run out, by patient number;
5. servers fail or are mended, by station and then by server;
6. patients arrive from outside, by pathway;
7. stations with slots start those who wait, by station.

A model in which each visit takes one free server gets a short loop, and pays for nothing else.
"""

import numpy as np
from numpy import uint64

from toolkit.simulation.compiled import diaries, overtime, shared_steps, steps, ways
from toolkit.simulation.compiled.events import key_of, set_key, time_of
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.compiled.timers import DELAY_ENDS, NO_PLACE_CAME, pop_timer
from toolkit.simulation.jit import helper, inlined, kernel, prefetch
from toolkit.simulation.ledger import DONE, GAVE_UP, LOST, NO_PLACE, OVER, QUEUEING
from toolkit.simulation.tournament import NEVER


@kernel
def advance(run: State, before: float, ends_with_arrivals: bool) -> None:
    """Play the events `before` a time, or only until the last of the patients has arrived.

    It stops sooner if the log needs emptying.
    """
    arrived, limit = run.counts[0].arrived, key_of(before)
    arrival = _next_arrival(run, arrived)
    while arrival != NEVER or not ends_with_arrivals:
        event, leaf = run.events[1].key, run.events[1].leaf
        if min(arrival, event) >= limit or steps.is_log_full(run):
            break
        if arrival < event:
            now, row = time_of(arrival), np.int64(run.patients[uint64(arrived)].first)
            arrived += 1
            arrival = _next_arrival(run, arrived)
        else:
            now, number = time_of(event), leaf - len(run.rosters)
            if uint64(number) < uint64(len(run.servers)):
                row = run.servers[uint64(number)].row
                steps.finish(run, number, now)
            elif number < 0:
                speed = run.stations[run.rosters[leaf].station].speed
                at = _change_shift(run, leaf, now)
                if run.stations[at].speed != speed:
                    steps.follow_speed(run, at)
                steps.dispatch(run, at, now)
                continue
            else:
                row, outcome = _ring(run, now)
                if outcome in (LOST, GAVE_UP):
                    steps.leave_queue(run, row, now)
                    steps.go_home(run, row, outcome, now)
                if outcome != DONE:
                    continue
            if run.rows[uint64(row)].is_last:
                continue
            row += 1
        steps.reach(run, row, now)
    run.counts[0].arrived = arrived


@kernel
def advance_with_rules(run: State, rules: Rules, before: float, ends_with_arrivals: bool) -> None:
    """The same. It also stops when one of the signals calls for the engine."""
    counts, signals, limit = run.counts[0], rules.signals[0], key_of(before)
    moving = NOBODY  # a row that is over, whose patient has yet to move on or leave
    while not signals.is_deadlocked:
        at, now, has_freed = NOBODY, signals.time, True  # `at` is where to dispatch
        if moving != NOBODY and not ways.goes_on(run.rows, rules.progress, moving):
            at = _where_held(run, rules, moving)
            shared_steps.leave(run, rules, moving, now)
            moving = NOBODY
        else:
            previous = moving
            if previous != NOBODY:
                reaching = ways.row_after(run.rows, rules.progress, previous)
            else:
                overtime.send_home(run, rules)
                arrival, event = _next_arrival(run, counts.arrived), run.events[1].key
                is_over = arrival == NEVER and ends_with_arrivals
                needs_engine = signals.needs_draws or steps.is_log_full(run)
                if is_over or needs_engine:
                    return
                if signals.diaries_due and min(arrival, event, limit) > key_of(signals.moment_ends):
                    reaching = NOBODY
                    at = diaries.open_first_due(run, rules, now)
                elif min(arrival, event) >= limit:
                    return
                elif arrival < event:
                    signals.time = now = time_of(arrival)
                    reaching = int(np.int64(run.patients[counts.arrived].first))
                    counts.arrived += 1
                    following = run.patients[min(counts.arrived, len(run.patients) - 1)]
                    shared_steps.fetch_ahead(run, rules, np.int64(following.first))
                else:
                    signals.time = now = time_of(event)
                    reaching = NOBODY
                    at, moving, has_freed = _play_event(run, rules, now)
            if reaching != NOBODY:
                shared_steps.reach(run, rules, reaching, previous, now)
                is_lost = run.rows[reaching].state in OVER
                at = NOBODY if is_lost else int(np.int64(run.rows[reaching].station))
                moving, has_freed = reaching if is_lost else NOBODY, False
        if at != NOBODY:
            shared_steps.dispatch(run, rules, at, now)
            if has_freed:
                shared_steps.note_caught_up(run, rules, at, now)
            if rules.stations[at].diary != NOBODY:
                diaries.close(run, rules, at)


@inlined
def _play_event(run: State, rules: Rules, now: float) -> tuple[int, int, bool]:
    """Gives a station at which to dispatch, a row that is over, and whether servers came free."""
    leaf = run.events[1].leaf
    number = leaf - len(run.rosters)
    if number < 0 and rules.stations[run.rosters[leaf].station].diary != NOBODY:
        diaries.fall_due(run, rules, leaf, now)
        return NOBODY, NOBODY, False
    if number < 0:
        shift = run.shifts[run.rosters[leaf].next_shift]
        at = _change_shift(run, leaf, now)
        overtime.change_staff(run, rules, at, shift)
        return at, NOBODY, True
    if number < len(run.servers):
        row = run.servers[number].row
        shared_steps.finish(run, rules, number, now)
        return run.servers[number].station, _unless_staying(rules, row), True
    if number > len(run.servers):
        number -= len(run.servers) + 1
        shared_steps.break_or_mend(run, rules, number, leaf, now)
        return run.servers[number].station, NOBODY, False
    row, outcome = _ring(run, now)
    if outcome == DONE:
        at = _where_held(run, rules, row)
        shared_steps.settle(run, rules, row, now)
        return at, _unless_staying(rules, row), True
    if outcome not in (LOST, GAVE_UP):
        return NOBODY, NOBODY, False
    shared_steps.leave_queue(run, rules, row, now)
    ways.miss(run.rows, rules.progress, row, outcome, now)
    at = int(np.int64(run.rows[row].station))
    if ways.goes_on(run.rows, rules.progress, row):
        return at, row, True
    shared_steps.leave(run, rules, row, now)
    return at, NOBODY, True


@inlined
def _unless_staying(rules: Rules, row: int) -> int:
    """A patient moves on only once they have been discharged."""
    return NOBODY if row == NOBODY or rules.progress[row].discharges else row


@inlined
def _where_held(run: State, rules: Rules, row: int) -> int:
    """All of a patient's servers are in one group, so any of their stations will do."""
    number = rules.progress[row].claims
    return NOBODY if number == NOBODY else run.servers[number].station


@inlined
def _next_arrival(run: State, arrived: int) -> int:
    return key_of(run.patients[uint64(arrived)].arrival) if arrived < len(run.patients) else NEVER


@inlined
def _ring(run: State, now: float) -> tuple[int, int]:
    """Take the first timer. Gives its row, and how that step ends now, or else NOBODY."""
    counts, row, kind = run.counts[0], int(np.int64(run.timers[0].row)), run.timers[0].kind
    counts.timers -= 1
    pop_timer(run.timers, counts.timers)
    prefetch(run.rows, run.timers[0].row)
    first = run.timers[0].key if counts.timers else NEVER
    set_key(run.events, len(run.rosters) + len(run.servers), first)
    step, outcome = run.rows[row], NOBODY
    if kind == DELAY_ENDS:
        step.ended, step.state, outcome = now, DONE, DONE
    elif kind != NO_PLACE_CAME:
        outcome = GAVE_UP if step.state in QUEUEING else NOBODY
    elif step.state == NO_PLACE and run.stations[step.station].places > 0:
        steps.take_place(run, row)
    elif step.state == NO_PLACE:
        outcome = LOST
    return row, outcome


@helper
def _change_shift(run: State, index: int, now: float) -> int:
    """Gives the station."""
    roster = run.rosters[index]
    shift = run.shifts[roster.next_shift]
    station = run.stations[roster.station]
    station.free += shift.servers - roster.on_duty
    station.speed = shift.speed
    steps.log_change(run, roster.station, 0, shift.servers - roster.on_duty, now)
    roster.on_duty = shift.servers
    roster.next_shift += 1
    set_key(run.events, index, key_of(run.shifts[roster.next_shift].time))
    return roster.station
