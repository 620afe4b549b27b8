"""The steps of a visit where servers are held, shared, reserved or can fail.

This is the copy of `components.station`. `steps` has the short form that other models need.
Here the event loop dispatches after a step, as numba would take minutes to compile that into each.
"""

from typing import Any

import numpy as np

from toolkit.model.network import NO_STATION
from toolkit.simulation.compiled import choosing, circles, diaries, steps, ways
from toolkit.simulation.compiled.choosing import blocked_server, placement, turn
from toolkit.simulation.compiled.claims import (
    draw,
    let_go,
    make_free,
    release,
    schedule,
    take_idle,
    turn_to,
)
from toolkit.simulation.compiled.events import key_of, set_key, time_of
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.compiled.timers import DELAY_ENDS, NO_PLACE_CAME, PATIENCE_ENDS
from toolkit.simulation.demand.discharges import moment_of_discharge
from toolkit.simulation.demand.station_times import DOWN_TIME, UP_TIME
from toolkit.simulation.jit import helper, inlined, prefetch
from toolkit.simulation.ledger import (
    ASSISTING,
    AT_WORK,
    BLOCKED,
    DONE,
    DOWN,
    HELD,
    IDLE,
    IN_QUEUE,
    INTERRUPTED,
    LOST,
    NO_PLACE,
    PAUSED,
    PREEMPTED,
    ROUNDING,
    TURNOVER,
    UNDER_WAY,
    WAITING,
    WORKING,
)


@inlined
def reach(run: State, rules: Rules, row: int, previous: int, now: float) -> None:
    """`previous` is the row that the patient comes from, or NOBODY."""
    is_first = previous == NOBODY
    step, progress = run.rows[np.uint64(row)], rules.progress[np.uint64(row)]
    fetch_ahead(run, rules, row + 1)
    if not is_first:
        progress.lot = rules.progress[previous].lot
    elif progress.is_in_mid_visit:
        diaries.open_for(run, rules, np.int64(step.station), 1, now)
    progress.discharges = 0
    progress.lingered = 0.0
    progress.claims = number = NOBODY if is_first else rules.progress[previous].claims
    while number != NOBODY:
        run.servers[number].row, number = row, rules.claims[number].next_claim
    progress.need, progress.own, progress.served_at = (
        rules.steps[step.step].need,
        NOBODY,
        step.station,
    )
    step.reached, progress.interrupted, progress.released = now, 0.0, np.nan
    if step.station == NO_STATION:
        step.started, step.state = now, UNDER_WAY
        steps.set_timer(run, now + step.work, DELAY_ENDS, row)
    else:
        request(run, rules, row, now)


@inlined
def fetch_ahead(run: State, rules: Rules, row: int) -> None:
    """Have a row in the cache when it is reached. Its end shares a line with the next row."""
    prefetch(run.rows, row)
    prefetch(run.rows, row + 1)
    prefetch(rules.progress, row)
    prefetch(rules.progress, row + 1)


@inlined
def request(run: State, rules: Rules, row: int, now: float) -> None:
    step, at = run.rows[row], np.int64(run.rows[row].station)
    rules.progress[row].ticket = _next_ticket(rules)
    place = placement(run, rules, row)
    if place != NOBODY:
        start(run, rules, row, place, now)
    elif run.stations[at].places > 0 or blocked_server(run, rules, row) != NOBODY:
        join_queue(run, rules, row, NO_PLACE, now)
        if step.patience != np.inf:
            steps.set_timer(run, (now + step.patience) * (1 + ROUNDING), PATIENCE_ENDS, row)
        if run.stations[at].places > 0:
            take_place(run, rules, row, now)
    elif _frees_within_rounding(run, rules, at, now):
        join_queue(run, rules, row, NO_PLACE, now)
        steps.set_timer(run, now * (1 + ROUNDING), NO_PLACE_CAME, row)
    else:
        ways.miss(run.rows, rules.progress, row, LOST, now)


@inlined
def take_place(run: State, rules: Rules, row: int, now: float) -> None:
    step, number = run.rows[row], blocked_server(run, rules, row)
    step.state = WAITING
    run.stations[step.station].places -= 1
    if rules.stations[step.station].has_room_limit and number != NOBODY:
        release(run, rules, number, now)


@helper
def start(run: State, rules: Rules, row: int, place: int, now: float) -> None:
    step, progress = run.rows[row], rules.progress[row]
    need, station = rules.needs[progress.need], run.stations[rules.parts[place].station]
    work = progress.work_left if step.state == PREEMPTED else step.work
    if step.state == PREEMPTED:
        progress.interrupted += now - progress.interrupted_at
    else:
        step.started = now
    if step.state in IN_QUEUE:
        leave_queue(run, rules, row, now)
    own = claim(run, rules, row, rules.parts[place], WORKING, now)
    for index in range(need.first_of_team, need.end):
        claim(run, rules, row, rules.parts[index], ASSISTING, now)
    if rules.claims[own].visit != NOBODY:
        rules.progress[rules.claims[own].visit].released = now
    rules.claims[own].visit = row
    former = blocked_server(run, rules, row)
    if former != NOBODY:
        release(run, rules, former, now)
    progress.own, progress.served_at = own, rules.parts[place].station
    progress.start_ticket = _next_ticket(rules)
    step.server, step.state = own - station.first_server, UNDER_WAY
    progress.speed = station.speed
    schedule(run, own, now + work / station.speed)
    if rules.groups[rules.stations[progress.served_at].group].can_fail:
        follow_breakdowns(run, rules, row, now)


@inlined
def claim(run: State, rules: Rules, row: int, part: Any, activity: int, now: float) -> int:
    """Put so many servers of a station to work, the patient's own first. Gives the last."""
    missing, number, last = part.count, rules.progress[row].claims, NOBODY
    while number != NOBODY and missing:
        if run.servers[number].station == part.station:
            turn_to(run.servers[number], activity, now)
            missing, last = missing - 1, number
        number = rules.claims[number].next_claim
    while missing:
        if choosing.available(run, rules, part) < missing:
            preempt(run, rules, choosing.victims(run, rules, row, part.station)[1], now)
            continue
        missing, last = missing - 1, take_idle(run, rules, row, part.station, now)
        turn_to(run.servers[last], activity, now)
    return last


@helper
def preempt(run: State, rules: Rules, row: int, now: float) -> None:
    progress = rules.progress[row]
    time_left = time_of(choosing.event_of(run, progress.own)) - now
    progress.work_left = time_left * progress.speed
    schedule(run, progress.own, np.inf)
    progress.own, progress.interrupted_at, number = NOBODY, now, progress.claims
    while number != NOBODY:
        following = rules.claims[number].next_claim
        if rules.claims[number].kept_for != NOBODY:
            turn_to(run.servers[number], HELD, now)
        else:
            let_go(run, rules, number, now)
            make_free(run, rules, number, now)
        number = following
    join_queue(run, rules, row, PREEMPTED, now)


@inlined
def finish(run: State, rules: Rules, number: int, now: float) -> None:
    """A server's visit has ended, or its turnover, or its patient's wait for discharge."""
    server = run.servers[number]
    schedule(run, number, np.inf)
    if server.activity == TURNOVER:
        make_free(run, rules, number, now)
    elif server.activity == BLOCKED:
        discharge(run, rules, number, now)
    else:
        run.rows[server.row].ended, run.rows[server.row].state = now, DONE
        settle(run, rules, server.row, now)


@inlined
def settle(run: State, rules: Rules, row: int, now: float) -> None:
    step, own = rules.steps[run.rows[row].step], rules.progress[row].own
    number = rules.progress[row].claims
    while number != NOBODY:
        server, held, following = (
            run.servers[number],
            rules.claims[number],
            rules.claims[number].next_claim,
        )
        is_theirs = number == own or held.kept_for != NOBODY  # and no mere assistant
        blocks = number == own and rules.stations[server.station].blocks
        for at in rules.releases[step.first_release : step.end_release]:
            if at in (held.kept_for, server.station):
                held.kept_for = NOBODY
        if number == own and step.keeps:
            held.kept_for = run.rows[row].station
        if held.kept_for != NOBODY:
            if own != NOBODY:
                turn_to(server, HELD, now)
        elif is_theirs and rules.stations[server.station].discharges:
            book_discharge(run, rules, number, blocks, now)
        elif blocks:
            turn_to(server, BLOCKED, now)
        elif server.activity != BLOCKED:
            release(run, rules, number, now)
        number = following


@inlined
def leave(run: State, rules: Rules, row: int, now: float) -> None:
    """The patient goes home. A server that they have kept follows its discharge hours."""
    is_lost = run.rows[row].state != DONE
    number = rules.progress[row].claims
    while number != NOBODY:
        following = rules.claims[number].next_claim
        is_kept = rules.claims[number].kept_for != NOBODY
        if is_kept and not is_lost and rules.stations[run.servers[number].station].discharges:
            book_discharge(run, rules, number, False, now)
        else:
            release(run, rules, number, now)
        number = following


@inlined
def book_discharge(run: State, rules: Rules, number: int, blocks: bool, now: float) -> None:
    server = run.servers[number]
    step, progress = run.rows[server.row], rules.progress[server.row]
    hours = rules.stations[server.station]
    chances = rules.chances[hours.first_chance : hours.end_chance]
    offset = rules.signals[0].clock_offset
    moment, progress.lot = moment_of_discharge(hours, chances, now - offset, offset, progress.lot)
    schedule(run, number, moment + offset)
    turn_to(server, BLOCKED, now)
    rules.claims[number].kept_for = NOBODY
    rules.claims[number].blocks_after_discharge = blocks
    progress.discharges += 1
    if step.is_last:  # or they would seem to have left
        step.state = UNDER_WAY


@inlined
def discharge(run: State, rules: Rules, number: int, now: float) -> None:
    row = run.servers[number].row
    step, progress = run.rows[row], rules.progress[row]
    progress.discharges -= 1
    if not progress.discharges:
        step.state = DONE
        progress.lingered = now - step.ended
    if not rules.claims[number].blocks_after_discharge:
        release(run, rules, number, now)


@inlined
def dispatch(run: State, rules: Rules, at: int, now: float) -> None:
    """For the whole group of station `at`.

    Most events free no server and no place to wait, and then in most groups nobody can move.
    """
    group, signals = rules.groups[rules.stations[at].group], rules.signals[0]
    if not (signals.has_more_room or group.preempts or group.can_fail or group.may_circle):
        return
    while True:
        row = choosing.select(run, rules, group)
        if row != NOBODY:
            start(run, rules, row, placement(run, rules, row), now)
        elif not (group.has_rooms and _admit_blocked(run, rules, group, now)) and not (
            group.may_circle and _exchange(run, rules, group, now)
        ):
            break
    signals.has_more_room = False


@inlined
def note_caught_up(run: State, rules: Rules, at: int, now: float) -> None:
    offset = rules.signals[0].clock_offset
    if offset and now <= offset:  # today's backlog is yet to come
        return
    group = rules.groups[rules.stations[at].group]
    if group.caught_up == group.end_member - group.first_member:
        return
    for member in rules.members[group.first_member : group.end_member]:
        is_first = now < run.stations[member].caught_up and not rules.stations[member].queueing
        if is_first and choosing.free(run, rules, member) > 0:
            run.stations[member].caught_up = now
            group.caught_up += 1


@inlined
def join_queue(run: State, rules: Rules, row: int, state: int, now: float) -> None:
    step, need = run.rows[row], rules.needs[rules.progress[row].need]
    is_special = state == PREEMPTED
    for part in rules.parts[need.first : need.end]:
        is_special |= choosing.held(run, rules, row, part.station) > 0
    step.queue = rules.stations[step.station].mixed_queue if is_special else need.queue
    step.state = state
    rules.stations[step.station].queueing += 1
    steps.join_queue(run, row, now)


@inlined
def leave_queue(run: State, rules: Rules, row: int, now: float) -> None:
    rules.stations[run.rows[row].station].queueing -= 1
    rules.signals[0].has_more_room = True
    steps.leave_queue(run, row, now)


@helper
def break_or_mend(run: State, rules: Rules, number: int, leaf: int, now: float) -> None:
    server, is_down = run.servers[number], not rules.claims[number].is_down
    rules.claims[number].is_down = is_down
    lasts = draw(rules, server.station, DOWN_TIME if is_down else UP_TIME)
    set_key(run.events, leaf, key_of(now + lasts))
    if is_down:
        run.stations[server.station].downtime += lasts
    if server.activity in (IDLE, DOWN):
        turn_to(server, DOWN if is_down else IDLE, now)
    elif server.activity in AT_WORK:
        follow_breakdowns(run, rules, server.row, now)


@helper
def follow_breakdowns(run: State, rules: Rules, row: int, now: float) -> None:
    step, progress = run.rows[row], rules.progress[row]
    is_down, number = False, progress.claims
    while number != NOBODY:
        is_down |= rules.claims[number].is_down and run.servers[number].activity in AT_WORK
        number = rules.claims[number].next_claim
    if is_down and step.state == UNDER_WAY and not choosing.ends_now(run, rules, row):
        progress.time_left = time_of(choosing.event_of(run, progress.own)) - now
        step.state, progress.interrupted_at = INTERRUPTED, now
        schedule(run, progress.own, np.inf)
    elif not is_down and step.state == INTERRUPTED:
        progress.interrupted += now - progress.interrupted_at
        step.state = UNDER_WAY
        schedule(run, progress.own, now + progress.time_left)
    else:
        return
    number = progress.claims
    while number != NOBODY:
        if run.servers[number].activity in AT_WORK:
            working = WORKING if number == progress.own else ASSISTING
            turn_to(run.servers[number], PAUSED if is_down else working, now)
        number = rules.claims[number].next_claim


@inlined
def _next_ticket(rules: Rules) -> int:
    rules.signals[0].tickets += 1
    return rules.signals[0].tickets


@helper
def _frees_within_rounding(run: State, rules: Rules, at: int, now: float) -> bool:
    group = rules.groups[rules.stations[at].group]
    for member in rules.members[group.first_member : group.end_member]:
        if steps.frees_within_rounding(run, member, now):
            return True
        if diaries.opens_by(run, rules, member, now * (1 + ROUNDING)):
            return True
    return False


@inlined
def _admit_blocked(run: State, rules: Rules, group: Any, now: float) -> bool:
    chosen = NOBODY
    for queue in range(group.first_queue, group.end_queue):
        row = run.queues[queue].head
        at = run.rows[row].station if row != NOBODY else 0
        while row != NOBODY and rules.stations[at].has_room_limit and run.stations[at].places > 0:
            is_outside = (
                run.rows[row].state == NO_PLACE and blocked_server(run, rules, row) != NOBODY
            )
            if is_outside and (chosen == NOBODY or turn(rules, row) < turn(rules, chosen)):
                chosen = row
            row = run.rows[row].behind
    if chosen != NOBODY:
        take_place(run, rules, chosen, now)
    return chosen != NOBODY


@helper
def _exchange(run: State, rules: Rules, group: Any, now: float) -> bool:
    first = circles.exchange_now(run, rules, group)
    if first == NOBODY:
        if circles.is_deadlocked(run, rules, group):
            rules.signals[0].is_deadlocked = True
            rules.signals[0].group = rules.stations[rules.members[group.first_member]].group
        return False
    for is_leaving in (True, False):
        at = first
        while True:
            leaver, target = rules.stations[at].leaver, rules.stations[at].target
            if is_leaving:
                release(run, rules, blocked_server(run, rules, leaver), now)
            else:
                start(run, rules, leaver, target, now)
            at = rules.parts[target].station
            if at == first:
                break
    return True
