"""Patients who wait for each other's servers: the copy of `components.circles`.

Both searches go over the servers that are marked `is_stuck`, and use each station's `spare`.
"""

from typing import Any

import numpy as np

from toolkit.simulation.compiled.choosing import free, held, turn
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.jit import helper, inlined
from toolkit.simulation.ledger import BLOCKED, IN_QUEUE, PREEMPTED


@inlined
def _servers(run: State, at: int) -> range:
    station = run.stations[at]
    return range(station.first_server, station.first_server + station.servers)


@inlined
def _waits(run: State, number: int) -> bool:
    row = run.servers[number].row
    return row != NOBODY and run.rows[row].state in IN_QUEUE


@helper
def exchange_now(run: State, rules: Rules, group: Any) -> int:
    """A station on a circle, from which each `leaver` goes to the next `target`; or NOBODY."""
    for at in rules.members[group.first_member : group.end_member]:
        rules.stations[at].spare = free(run, rules, at)
        for number in _servers(run, at):
            rules.claims[number].is_stuck = _waits(run, number) and not rules.claims[number].is_down
    return _exchange(run, rules, group)


@helper
def _exchange(run: State, rules: Rules, group: Any) -> int:
    members = rules.members[group.first_member : group.end_member]
    for at in members:
        rules.stations[at].is_left = not rules.stations[at].turns_over
    is_settled = False
    while not is_settled:  # a move into a station that nobody leaves is part of no circle
        is_settled = True
        for at in members:
            if rules.stations[at].is_left and not _choose_leaver(run, rules, at):
                rules.stations[at].is_left = is_settled = False
    first = NOBODY
    for at in members:
        station = rules.stations[at]
        if station.is_left and (
            first == NOBODY
            or turn(rules, station.leaver) < turn(rules, rules.stations[first].leaver)
        ):
            first = at
    while first != NOBODY and rules.stations[first].is_left:  # walk until a station comes again
        rules.stations[first].is_left = False
        first = rules.parts[rules.stations[first].target].station
    return first


@helper
def _choose_leaver(run: State, rules: Rules, at: int) -> bool:
    """The station's most urgent blocked patient who could go to a station that is left too."""
    station = rules.stations[at]
    station.leaver = NOBODY
    for number in _servers(run, at):
        row = run.servers[number].row
        if not rules.claims[number].is_stuck or run.servers[number].activity != BLOCKED:
            continue
        need = rules.needs[rules.progress[row].need]
        is_later = station.leaver != NOBODY and turn(rules, station.leaver) < turn(rules, row)
        if is_later or need.first_of_team < need.end:
            continue
        for index in range(need.first, need.first_of_team):
            part = rules.parts[index]
            target = rules.stations[part.station]
            if part.station != at and target.is_left and target.spare >= part.reserved:
                station.leaver, station.target = row, index
                break
    return station.leaver != NOBODY


@helper
def is_deadlocked(run: State, rules: Rules, group: Any) -> bool:
    """Whether some could not start even if everybody who can leave had left."""
    members, stuck = rules.members[group.first_member : group.end_member], 0
    for at in members:
        rules.stations[at].spare = run.stations[at].servers
        for number in _servers(run, at):
            is_stuck = _waits(run, number) and not _leaves_anyway(run, rules, number)
            rules.claims[number].is_stuck = is_stuck
            rules.stations[at].spare -= is_stuck
            stuck += is_stuck
    before = stuck + 1
    while 0 < stuck < before:
        before = stuck
        for at in members:
            for number in _servers(run, at):
                if rules.claims[number].is_stuck and _can_start(
                    run, rules, run.servers[number].row
                ):
                    rules.claims[number].is_stuck = False
                    rules.stations[at].spare += 1
                    stuck -= 1
    return stuck > 0 and _exchange(run, rules, group) == NOBODY


@inlined
def _leaves_anyway(run: State, rules: Rules, number: int) -> bool:
    step = run.rows[run.servers[number].row]
    if step.patience < np.inf and step.state != PREEMPTED:
        return True
    return run.servers[number].activity == BLOCKED and rules.stations[step.station].may_make_room


@helper
def _can_start(run: State, rules: Rules, row: int) -> bool:
    need, has_place = rules.needs[rules.progress[row].need], False
    for index in range(need.first, need.end):
        part = rules.parts[index]
        missing = part.count - held(run, rules, row, part.station)
        can_get = missing <= 0 or rules.stations[part.station].spare - part.reserved >= missing
        if index < need.first_of_team:
            has_place |= can_get
        elif not can_get:
            return False
    return has_place
