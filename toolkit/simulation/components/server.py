"""One of a station's servers: a bed, a chair, a member of staff.

A server is claimed for a patient, turns from one activity to the next, and releases itself. Two
small salabim components keep its own clocks: the cleaning between patients, and its breakdowns.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from toolkit.simulation.components.environment import BREAKS, SERVER_NUMBERS, VISIT_ENDS
from toolkit.simulation.components.part import Helper
from toolkit.simulation.demand.station_times import DOWN_TIME, KINDS, TURNOVER_TIME, UP_TIME
from toolkit.simulation.ledger import ACTIVITIES, DOWN, HELD, IDLE, IN_USE, TURNOVER, WORKING

if TYPE_CHECKING:
    from toolkit.simulation.components.attendance import Attendance
    from toolkit.simulation.components.pool import Pool
    from toolkit.simulation.ledger import StepRecord


class Server:
    """Keeps how long it has spent in each activity, by the clock."""

    def __init__(self, pool: Pool, number: int) -> None:
        self.pool = pool
        self.number = number
        self.order = pool.index * SERVER_NUMBERS + number  # among events at one time
        self.holder: Attendance | None = None
        self.kept_for: int | None = None  # the station of the visit that keeps it
        self.is_down = False
        self.activity = IDLE
        self.since = pool.env.now()
        self.spent = [0.0] * ACTIVITIES
        self.cleaner: Turnover | None = None
        self._visit: StepRecord | None = None  # the last for which it was the patient's own server

    def claim(self, holder: Attendance) -> None:
        self.holder = holder
        self.turn_to(HELD)
        holder.servers.insert(0, self)

    def work_on(self, visit: StepRecord) -> None:
        self._close_visit()
        self._visit = visit
        self.turn_to(WORKING)

    def release(self, needs_turnover: bool = True) -> None:
        """Leave the patient, and come free: at once, or after the station's turnover."""
        assert self.holder
        self.holder.servers.remove(self)
        self._close_visit()
        self.holder = self.kept_for = None
        if needs_turnover and self.pool.settings.turnover:
            self.turn_to(TURNOVER)
            self.cleaner = self.cleaner or Turnover(name="turnover", server=self)
            self.cleaner.hold(self.draw(TURNOVER_TIME), priority=VISIT_ENDS + self.order)
        else:
            self.make_free()

    def make_free(self) -> None:
        self.turn_to(DOWN if self.is_down else IDLE)
        self.pool.idle.append(self)

    def break_or_mend(self) -> None:
        self.is_down = not self.is_down
        if self.activity in (IDLE, DOWN):
            self.turn_to(DOWN if self.is_down else IDLE)
        elif self.holder:
            self.holder.follow_breakdowns()
        self.pool.group.dispatch()

    def turn_to(self, activity: int) -> None:
        now = self.pool.env.now()
        self.spent[self.activity] += now - self.since
        if change := (activity in IN_USE) - (self.activity in IN_USE):
            self.pool.run.changes.append((now, self.pool.index, change, 0, 0))
        self.activity = activity
        self.since = now

    def draw(self, kind: int) -> float:
        return self.pool.run.station_times.take(KINDS * self.pool.index + kind)

    def _close_visit(self) -> None:
        if self._visit:
            self._visit.released = self.pool.env.now()
            self._visit = None


class Turnover(Helper):
    """Is held for as long as each cleaning takes."""

    server: Server

    def process(self) -> Iterator[Any]:
        while True:
            self.passivate()
            self.server.make_free()
            self.server.pool.group.carry_on()  # which may begin the next cleaning at once
            yield


class Breakdowns(Helper):
    """Takes a server down and up again by the clock, whatever it is doing."""

    server: Server

    def begin(self) -> None:
        self.hold(self.server.draw(UP_TIME), priority=BREAKS + self.server.order)

    def process(self) -> Iterator[Any]:
        server = self.server
        while True:
            repair = server.draw(DOWN_TIME)
            server.pool.downtime += repair
            server.break_or_mend()
            yield self.hold(repair, priority=BREAKS + server.order)
            server.break_or_mend()
            yield self.hold(server.draw(UP_TIME), priority=BREAKS + server.order)
