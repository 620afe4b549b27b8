"""Who can start where, and whom that would interrupt: see `components.attendance`."""

from typing import Any

from numpy import uint64

from toolkit.simulation.compiled.events import key_of
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.jit import helper, inlined
from toolkit.simulation.ledger import ASSISTING, BLOCKED, DOWN, ROUNDING, WORKING


@inlined
def placement(run: State, rules: Rules, row: int) -> int:
    """The part of its need whose station can do the visit now, or else NOBODY."""
    need = rules.needs[uint64(rules.progress[uint64(row)].need)]
    for part in rules.parts[need.first_of_team : need.end]:
        missing = part.count - held(run, rules, row, part.station) - available(run, rules, part)
        is_held = held(run, rules, row, part.station) >= part.count
        if not is_held and missing > 0 and missing > interruptible(run, rules, row, part.station):
            return NOBODY
    for index in range(need.first, need.first_of_team):
        if held(run, rules, row, rules.parts[uint64(index)].station):
            return index
    for index in range(need.first, need.first_of_team):
        if available(run, rules, rules.parts[uint64(index)]) > 0:
            return index
    for index in range(need.first, need.first_of_team):
        part = rules.parts[index]
        if available(run, rules, part) + interruptible(run, rules, row, part.station) > 0:
            return index
    return NOBODY


@inlined
def held(run: State, rules: Rules, row: int, at: int) -> int:
    count, number = 0, rules.progress[uint64(row)].claims
    while number != NOBODY:
        count += run.servers[uint64(number)].station == at
        number = rules.claims[uint64(number)].next_claim
    return count


@inlined
def blocked_server(run: State, rules: Rules, row: int) -> int:
    number = rules.progress[row].claims
    while number != NOBODY and run.servers[number].activity != BLOCKED:
        number = rules.claims[number].next_claim
    return number


@inlined
def available(run: State, rules: Rules, part: Any) -> int:
    return free(run, rules, part.station) - part.reserved


@inlined
def free(run: State, rules: Rules, at: int) -> int:
    station, down = run.stations[uint64(at)], 0
    if rules.stations[uint64(at)].breaks:
        for number in range(
            station.first_server, station.first_server + rules.stations[at].on_duty
        ):
            down += run.servers[number].activity == DOWN
    return station.free - down


@inlined
def interruptible(run: State, rules: Rules, row: int, at: int) -> int:
    return victims(run, rules, row, at)[0] if rules.stations[at].preempts else 0


@helper
def victims(run: State, rules: Rules, row: int, at: int) -> tuple[int, int]:
    """How many servers could be taken from less urgent visits, and the row of the first to go."""
    station, count, victim, last = run.stations[at], 0, NOBODY, (0, 0)
    for number in range(station.first_server, station.first_server + station.servers):
        server = run.servers[number]
        if server.activity not in (WORKING, ASSISTING) or rules.claims[number].kept_for != NOBODY:
            continue
        priority = turn(rules, server.row)[0]
        if priority > turn(rules, row)[0] and not ends_now(run, rules, server.row):
            order = (priority, rules.progress[server.row].start_ticket)
            if not count or order > last:
                victim, last = server.row, order
            count += 1
    return count, victim


@inlined
def turn(rules: Rules, row: int) -> tuple[int, int]:
    progress = rules.progress[row]
    return rules.needs[progress.need].priority, progress.ticket


@inlined
def event_of(run: State, number: int) -> int:
    """The key of the time at which a server's visit or turnover ends."""
    return run.events[len(run.events) // 2 + len(run.rosters) + number].key


@inlined
def ends_now(run: State, rules: Rules, row: int) -> bool:
    soon = key_of(rules.signals[0].time * (1 + ROUNDING))
    return event_of(run, rules.progress[row].own) <= soon


@inlined
def _is_all_full(run: State, rules: Rules, need: int) -> bool:
    """A quick test that spares most calls of `placement` when wards are full."""
    if need == NOBODY:
        return False
    most_free = 0
    for index in range(rules.needs[uint64(need)].first, rules.needs[uint64(need)].first_of_team):
        most_free = max(most_free, run.stations[uint64(rules.parts[uint64(index)].station)].free)
    return most_free == 0


@inlined
def select(run: State, rules: Rules, group: Any) -> int:
    """The most urgent and longest waiting row that can start. In most queues only the head can."""
    chosen = NOBODY
    for queue in range(group.first_queue, group.end_queue):
        row = run.queues[uint64(queue)].head
        if row == NOBODY or _is_all_full(run, rules, rules.queue_needs[uint64(queue)]):
            continue
        while row != NOBODY:
            goes_first = chosen == NOBODY or turn(rules, row) < turn(rules, chosen)
            if goes_first and placement(run, rules, row) != NOBODY:
                chosen = row
            is_mixed = queue == rules.stations[run.rows[row].station].mixed_queue
            row = run.rows[row].behind if is_mixed else NOBODY
    return chosen
