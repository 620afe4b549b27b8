"""Patients who wait for each other's servers: they exchange places, or they are deadlocked."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from toolkit.simulation.ledger import BLOCKED, IN_QUEUE, PREEMPTED

if TYPE_CHECKING:
    from toolkit.simulation.components.attendance import Attendance
    from toolkit.simulation.components.pool import Pool
    from toolkit.simulation.components.server import Server

Holding = tuple["Server", "Attendance"]
Move = tuple["Attendance", "Pool"]


def waiting_holders(pools: Sequence[Pool]) -> list[Holding]:
    servers = (server for pool in pools for server in pool.all)
    return [(s, s.holder) for s in servers if s.holder and s.holder.record.state in IN_QUEUE]


def exchange(holders: list[Holding], spare: Callable[[Pool], float]) -> list[Move]:
    """Blocked patients who can each take the server of the next, with where each goes.

    That is simple only if no server must be cleaned first and no visit needs a team.
    """
    moves = [
        (server.pool, holder, target)
        for server, holder in sorted(holders, key=lambda pair: pair[1].turn())
        if server.activity == BLOCKED and not (server.pool.settings.turnover or holder.team)
        for target in holder.places
        if target is not server.pool and spare(target) >= target.reserved_from(holder)
    ]
    while True:  # a move into a station that nobody leaves is part of no circle
        left = {source for source, _, _ in moves}
        if len(onward := [move for move in moves if move[2] in left]) == len(moves):
            break
        moves = onward
    if not moves:
        return []
    path: dict[Pool, Move] = {}
    pool = moves[0][0]
    while pool not in path:
        path[pool] = next((who, to) for source, who, to in moves if source is pool)
        pool = path[pool][1]
    return list(path.values())[list(path).index(pool) :]


def deadlocked(holders: list[Holding]) -> list[Holding]:
    """Those who could not start even if everybody who can leave had left."""
    stuck = [pair for pair in holders if not _leaves_anyway(*pair)]

    def spare(pool: Pool) -> float:
        return pool.most_servers() - sum(server.pool is pool for server, _ in stuck)

    def can_get(holder: Attendance, pool: Pool, count: int) -> bool:
        missing = count - len(holder.held(pool))
        return missing <= 0 or spare(pool) - pool.reserved_from(holder) >= missing

    def can_start(holder: Attendance) -> bool:
        has_team = all(can_get(holder, pool, count) for pool, count in holder.team)
        return has_team and any(can_get(holder, pool, 1) for pool in holder.places)

    while len(rest := [pair for pair in stuck if not can_start(pair[1])]) < len(stuck):
        stuck = rest
    return [] if exchange(stuck, spare) else stuck  # as when a roster has closed them for now


def _leaves_anyway(server: Server, holder: Attendance) -> bool:
    gives_up = holder.record.patience < math.inf and holder.record.state != PREEMPTED
    return gives_up or server.activity == BLOCKED and holder.room.may_make_room
