"""What happens to a patient at a station. `compiled` has the same steps under the same names."""

from __future__ import annotations

import math
from collections.abc import Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

from toolkit.simulation.components import circles
from toolkit.simulation.components.choosing import (
    available,
    blocked_server,
    ends_now,
    frees_within_rounding,
    held,
    interruptible,
    placement,
)
from toolkit.simulation.components.part import Story
from toolkit.simulation.deadlock import deadlock_error
from toolkit.simulation.ledger import (
    ASSISTING,
    AT_WORK,
    BEING_SEEN,
    BLOCKED,
    DOWN,
    HELD,
    IDLE,
    NO_PLACE,
    PREEMPTED,
    ROUNDING,
    TURNOVER,
    UNDER_WAY,
    WAITING,
    WORKING,
)

if TYPE_CHECKING:
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.server import Server
    from toolkit.simulation.components.station import Station

_TURN = attrgetter("_turn")


def request(patient: Patient, station: Station) -> bool:
    """Start the visit, or queue the patient for it. Gives False if there is no room."""
    patient._turn = patient._turn[0], next(station._run.tickets)
    place, is_blocked = placement(patient), patient._claims_held and blocked_server(patient)
    if not (place or station._has_place() or is_blocked or frees_within_rounding(station)):
        return False
    patient.enter(station.queue, patient._turn)
    if place:
        start(patient, place)
    elif station._has_place():
        patient._wait(WAITING)
        take_place(patient)
    elif is_blocked:
        patient._wait(NO_PLACE)
    else:
        patient._wait_for_place(station.env.now() * (1 + ROUNDING))
    station._log_queue()
    if station._has_rules:
        dispatch(station._group)
    return True


def take_place(patient: Patient) -> None:
    """A blocked patient leaves their server for a place in a limited waiting room."""
    station = patient._places[0]
    patient._record.state = WAITING
    station._places_taken += 1
    if station._settings.waiting_room < math.inf and (server := blocked_server(patient)):
        release(server)


def start(patient: Patient, place: Station) -> None:
    """Take all the servers at once, and hold the patient for the visit."""
    leave_queue(patient)
    (own,) = claim(patient, place, 1)
    team = [server for station, count in patient._team for server in claim(patient, station, count)]
    duration = place._duration_of(patient)
    if own.visit:
        own.visit.released = place.env.now()
    own.visit = patient._record
    own.turn_to(WORKING)
    place.busy += 1
    for server in team:
        server.turn_to(ASSISTING)
    if len(patient._claims_held) > 1 and (former := blocked_server(patient)):
        release(former)
    patient._be_seen(own, duration)
    if place._has_rules:
        follow_breakdowns(patient)


def claim(patient: Patient, station: Station, count: int) -> list[Server]:
    """So many servers of a station: those that the patient holds, and then others."""
    servers = held(patient, station)[:count] if patient._claims_held else []
    while len(servers) < count:
        if station._settings.preemptive and available(patient, station) < count - len(servers):
            # The least urgent visit, and of those the one that started last.
            preempt(max(interruptible(patient, station), key=lambda p: (p._turn[0], p._start_turn)))
            continue
        servers.append(station._take_idle())
        servers[-1].patient = patient
        servers[-1].turn_to(HELD)
        patient._claims_held.insert(0, servers[-1])
    return servers


def preempt(patient: Patient) -> None:
    """Send a patient back to their old turn in the queue. Their servers need no turnover."""
    assert patient._server
    patient._server.station.busy -= 1
    patient._be_preempted()
    for server in [server for server in patient._claims_held if server.activity in AT_WORK]:
        if server.kept_for is None:
            _let_go(server)
            _make_free(server)
        else:
            server.turn_to(HELD)
    patient.enter(patient._places[0].queue, patient._turn)
    patient._places[0]._log_queue()


def finish(patient: Patient, own: Server) -> Story:
    """End a visit. Its servers take the next patients before the one who was seen moves on."""
    station = own.station
    station.busy -= 1
    for server in patient._claims_held:
        server.turn_to(HELD)
    yield from patient._hook(station.on_departure, patient)
    settle(patient, own)
    carry_on(station._group)


def settle(patient: Patient, own: Server | None) -> None:
    """At the end of a step, each of the patient's servers is kept, blocked or released."""
    needs, step = patient._run.spec.network.needs, patient._record.step
    for server in patient._claims_held[:]:
        if server is own and needs.keeps[step]:
            server.kept_for = patient._places[0]._index
        elif (
            server.kept_for in needs.releases[step] or server.station._index in needs.releases[step]
        ):
            server.kept_for = None
        if server.kept_for is not None or server.activity == BLOCKED:
            continue
        if server is own and server.station._settings.blocking:
            server.turn_to(BLOCKED)
        else:
            release(server)


def release(server: Server) -> None:
    _let_go(server)
    if server.station._settings.turnover:
        server.turn_to(TURNOVER)
        server.begin_turnover(_end_turnover)
    else:
        _make_free(server)


def dispatch(group: Sequence[Station]) -> None:
    """Start the most urgent and longest waiting of those who can start, until nobody can."""
    while True:
        if chosen := [patient for station in group if (patient := station._selected())]:
            patient = min(chosen, key=_TURN)
            place = placement(patient)
            assert place
            start(patient, place)
        elif not (group[0]._has_rules and (_admit_blocked(group) or _exchange(group))):
            break


def carry_on(group: Sequence[Station]) -> None:
    """Dispatch servers that have come free, and note where one then finds nobody waiting."""
    dispatch(group)
    for station in group:
        if not station.queue and station._free() > 0:
            station._caught_up = min(station._caught_up, station.env.now())


def leave_queue(patient: Patient) -> None:
    station = patient._places[0]
    station._places_taken -= patient._record.state == WAITING
    if patient in station.queue:
        patient.leave(station.queue)
    station._log_queue()


def break_or_mend(server: Server) -> None:
    if server.activity in (IDLE, DOWN):
        server.turn_to(DOWN if server.is_down else IDLE)
    elif server.patient:
        follow_breakdowns(server.patient)
    dispatch(server.station._group)


def follow_breakdowns(patient: Patient) -> None:
    """A visit stands still for as long as any of its servers is down."""
    state = patient._record.state
    if state not in BEING_SEEN or state == PREEMPTED or not patient._server:
        return
    is_down = any(s.is_down for s in patient._claims_held if s.activity in AT_WORK)
    if is_down and not patient._awaits_repair and not (state == UNDER_WAY and ends_now(patient)):
        patient._awaits_repair = True
        patient.interrupt()
    elif patient._awaits_repair and not is_down:
        patient._awaits_repair = False
        patient.resume()


def _let_go(server: Server) -> None:
    assert server.patient
    server.patient._claims_held.remove(server)
    if server.visit:
        server.visit.released = server.station.env.now()
    server.patient = server.visit = server.kept_for = None


def _make_free(server: Server) -> None:
    server.turn_to(DOWN if server.is_down else IDLE)
    server.station._idle.append(server)


def _end_turnover(server: Server) -> None:
    _make_free(server)
    carry_on(server.station._group)


def _admit_blocked(group: Sequence[Station]) -> bool:
    """Give a free place in a waiting room to a patient who was blocked for want of one."""
    rooms = (s for s in group if s._settings.waiting_room < math.inf and s._has_place())
    outside = [
        p for s in rooms for p in s.queue if p._record.state == NO_PLACE and blocked_server(p)
    ]
    if outside:
        take_place(min(outside, key=_TURN))
    return bool(outside)


def _exchange(group: Sequence[Station]) -> bool:
    """Let blocked patients exchange places. If others are stuck for ever, the run ends."""
    run = group[0]._run
    if not run.spec.network.needs.may_circle[group[0]._index]:
        return False
    holders = circles.waiting_holders(group)
    moves = circles.exchange([pair for pair in holders if not pair[0].is_down], lambda s: s._free())
    for patient, _ in moves:
        server = blocked_server(patient)
        assert server
        release(server)
    for patient, target in moves:
        start(patient, target)
    if not moves and (stuck := circles.deadlocked(holders)):
        waits = [(server.station._index, patient._need) for server, patient in stuck]
        raise deadlock_error(run.spec.network, run.env.now(), waits)
    return bool(moves)
