"""Patients who wait for each other's servers: they exchange places, or they are deadlocked."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from toolkit.simulation.components.choosing import held, reserved_from
from toolkit.simulation.ledger import BLOCKED, IN_QUEUE, PREEMPTED

if TYPE_CHECKING:
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.server import Server
    from toolkit.simulation.components.station import Station

Move = tuple["Patient", "Station"]


def waiting_holders(group: Sequence[Station]) -> list[tuple[Server, Patient]]:
    servers = (server for station in group for server in station._all)
    return [(s, s.patient) for s in servers if s.patient and s.patient._record.state in IN_QUEUE]


def exchange(
    holders: list[tuple[Server, Patient]], spare: Callable[[Station], float]
) -> list[Move]:
    """Blocked patients who can each take the server of the next, with where each goes.

    That is simple only if no server must be cleaned first and no visit needs a team.
    """
    moves = [
        (server.station, patient, target)
        for server, patient in sorted(holders, key=lambda pair: pair[1]._turn)
        if server.activity == BLOCKED and not (server.station._settings.turnover or patient._team)
        for target in patient._places
        if target is not server.station and spare(target) >= reserved_from(patient, target)
    ]
    while True:  # a move into a station that nobody leaves is part of no circle
        left = {source for source, _, _ in moves}
        if len(onward := [move for move in moves if move[2] in left]) == len(moves):
            break
        moves = onward
    if not moves:
        return []
    path: dict[Station, Move] = {}
    station = moves[0][0]
    while station not in path:
        path[station] = next((who, to) for source, who, to in moves if source is station)
        station = path[station][1]
    return list(path.values())[list(path).index(station) :]


def deadlocked(holders: list[tuple[Server, Patient]]) -> list[tuple[Server, Patient]]:
    """Those who could not start even if everybody who can leave had left."""
    stuck = [pair for pair in holders if not _leaves_anyway(*pair)]

    def spare(station: Station) -> float:
        return station._most_servers() - sum(server.station is station for server, _ in stuck)

    def can_get(patient: Patient, station: Station, count: int) -> bool:
        missing = count - len(held(patient, station))
        return missing <= 0 or spare(station) - reserved_from(patient, station) >= missing

    def can_start(patient: Patient) -> bool:
        has_team = all(can_get(patient, station, count) for station, count in patient._team)
        return has_team and any(can_get(patient, station, 1) for station in patient._places)

    while len(rest := [pair for pair in stuck if not can_start(pair[1])]) < len(stuck):
        stuck = rest
    return [] if exchange(stuck, spare) else stuck  # as when a roster has closed them for now


def _leaves_anyway(server: Server, patient: Patient) -> bool:
    gives_up = patient._record.patience < math.inf and patient._record.state != PREEMPTED
    return gives_up or server.activity == BLOCKED and patient._places[0]._may_make_room
