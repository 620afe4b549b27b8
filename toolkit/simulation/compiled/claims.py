"""Taking a server for a patient, and giving it back, where a patient can hold several."""

from typing import Any

import numpy as np

from toolkit.simulation.compiled import steps
from toolkit.simulation.compiled.events import key_of, set_key
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.demand.station_times import KINDS, TURNOVER_TIME
from toolkit.simulation.jit import inlined
from toolkit.simulation.ledger import DOWN, IDLE, TURNOVER


@inlined
def turn_to(server: Any, activity: int, now: float) -> None:
    server.spent[np.uint64(server.activity)] += now - server.since
    server.activity, server.since = activity, now


@inlined
def schedule(run: State, number: int, time: float) -> None:
    set_key(run.events, len(run.rosters) + number, key_of(time))


@inlined
def draw(rules: Rules, at: int, kind: int) -> float:
    span = rules.spans[KINDS * at + kind]
    span.at += np.uint64(1)
    rules.signals[0].needs_draws |= span.at > span.low
    return rules.draws[span.at - np.uint64(1)]


@inlined
def take_idle(run: State, rules: Rules, row: int, at: int, now: float) -> int:
    """The server that was freed last; where they can fail, the first that is up."""
    station = run.stations[at]
    if rules.stations[at].breaks:
        number, station.free = station.first_server, station.free - 1
        while run.servers[number].activity != IDLE:
            number += 1
        steps.log_change(run, at, 1, 0, now)
    else:
        number = steps.claim(run, station, now)
    run.servers[number].row = row
    rules.claims[number].next_claim, rules.progress[row].claims = rules.progress[row].claims, number
    return number


@inlined
def release(run: State, rules: Rules, number: int, now: float) -> None:
    let_go(run, rules, number, now)
    server = run.servers[number]
    if rules.stations[server.station].turns_over:
        turn_to(server, TURNOVER, now)
        schedule(run, number, now + draw(rules, server.station, TURNOVER_TIME))
    else:
        make_free(run, rules, number, now)


@inlined
def let_go(run: State, rules: Rules, number: int, now: float) -> None:
    claim, progress = rules.claims[number], rules.progress[run.servers[number].row]
    if progress.claims == number:
        progress.claims = claim.next_claim
    else:
        before = progress.claims
        while rules.claims[before].next_claim != number:
            before = rules.claims[before].next_claim
        rules.claims[before].next_claim = claim.next_claim
    if claim.visit != NOBODY:
        rules.progress[claim.visit].released = now
    run.servers[number].row = claim.visit = claim.kept_for = NOBODY


@inlined
def make_free(run: State, rules: Rules, number: int, now: float) -> None:
    server = run.servers[number]
    station = run.stations[server.station]
    turn_to(server, DOWN if rules.claims[number].is_down else IDLE, now)
    steps.log_change(run, server.station, -1, 0, now)
    rules.signals[0].has_more_room = True
    server.next_idle, station.idle, station.free = station.idle, number, station.free + 1
