"""Stations that can hold each other up, and so choose their next patients together.

Most groups are a single station. Teams, alternatives, and servers that are kept or blocked join
stations into one. Whenever a server may have come free, the group dispatches.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from toolkit.simulation.components import circles
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.environment import AT_ONCE
from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.pool import Pool
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.components.station import Station
from toolkit.simulation.deadlock import deadlock_error
from toolkit.simulation.ledger import TURNOVER, WORKING

if TYPE_CHECKING:
    from toolkit.simulation.components.engine import SalabimRun


class Group:
    def __init__(self, run: SalabimRun) -> None:
        self._run = run
        self.pools: list[Pool] = []
        self._dispatcher: Dispatcher | None = None

    def dispatch(self) -> None:
        """Start the most urgent and longest waiting of those who can start, until nobody can."""
        while True:
            if chosen := [first for pool in self.pools if (first := pool.room.selected())]:
                attendance = min(chosen, key=Attendance.turn)
                pool = attendance.placement()
                assert pool
                Station.start(pool.station, attendance)
            elif not (self.pools[0].has_rules and (self._admit_blocked() or self._exchange())):
                return

    def carry_on(self) -> None:
        """Dispatch servers that have come free, and note where one then finds nobody waiting."""
        self.dispatch()
        if self._run.env.now() <= 0 and self._run.spec.start < 0:  # today's backlog is yet to come
            return
        for pool in self.pools:
            if not pool.room.queue and pool.free() > 0:
                pool.caught_up = min(pool.caught_up, self._run.env.now())

    def reconsider(self) -> None:
        """After a change of rank, see whether somebody may now interrupt a visit.

        That waits for the hook to end, since it may have been called in the middle of a dispatch.
        """
        if any(pool.settings.preemptive for pool in self.pools):
            self._dispatcher = self._dispatcher or Dispatcher(name="dispatcher", group=self)
            if not self._dispatcher.iscurrent():
                self._dispatcher.activate(priority=AT_ONCE)

    def frees_within_rounding(self) -> bool:
        """Whether room may yet come, since but for rounding something ends or a diary opens now."""
        soon = self._run.env.just_after(self._run.env.now())
        if self._run.env.peek() > soon:
            return False
        if any(pool.places_due or pool.next_moment <= soon for pool in self.pools):
            return True
        servers = [server for pool in self.pools for server in pool.all]
        visits = [s.holder.patient for s in servers if s.holder and s.activity == WORKING]
        turnovers = [s.cleaner for s in servers if s.cleaner and s.activity == TURNOVER]
        ending: list[sim.Component] = [*visits, *turnovers]
        moments = [component.scheduled_time() for component in ending]
        moments += [pending.moment for s in servers if s.holder for pending in s.holder.discharges]
        return any(moment <= soon for moment in moments)

    def _admit_blocked(self) -> bool:
        """Give a free place in a waiting room to a patient who was blocked for want of one."""
        outside = [blocked for pool in self.pools for blocked in pool.room.blocked_outside()]
        if outside:
            first = min(outside, key=Attendance.turn)
            first.room.take_place(first)
        return bool(outside)

    def _exchange(self) -> bool:
        """Let blocked patients exchange places. If others are stuck for ever, the run ends."""
        network = self._run.spec.network
        if not network.needs.may_circle[self.pools[0].index]:
            return False
        holders = circles.waiting_holders(self.pools)
        movable = [(server, holder) for server, holder in holders if not server.is_down]
        moves = circles.exchange(movable, Pool.free)
        for attendance, _ in moves:
            server = attendance.blocked_server()
            assert server
            server.release()
        for attendance, target in moves:
            Station.start(target.station, attendance)
        if not moves and (stuck := circles.deadlocked(holders)):
            waits = [(server.pool.index, holder.need) for server, holder in stuck]
            raise deadlock_error(network, self._run.env.now(), waits)
        return bool(moves)


class Dispatcher(Helper):
    group: Group

    def process(self) -> Iterator[Any]:
        while True:
            self.group.dispatch()
            yield self.passivate()
