"""Takes a station through its shifts, be they a roster's or those of dated changes.

A user's component may set the station's `servers` and `speed` too. Its servers last until the
roster's next shift, or until a dated change alters their number. Its speed lasts until a dated
change alters that.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from toolkit.simulation.components.environment import SHIFT_CHANGES
from toolkit.simulation.components.overtime import Overtime
from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.pool import Pool
from toolkit.simulation.shifts import Shift


class Roster(Helper):
    pool: Pool
    present: Shift
    shifts: Iterator[Shift]  # that are to come
    overtime: Overtime | None

    def process(self) -> Iterator[Any]:
        pool = self.pool
        for shift in self.shifts:
            yield self.hold(till=shift.time, priority=SHIFT_CHANGES + pool.index)
            if shift.speed != self.present.speed:
                pool.set_speed(shift.speed)
            if pool.settings.roster or shift.servers != self.present.servers:
                self._change_staff(shift)
            else:
                pool.group.carry_on()
            self.present = shift

    def _change_staff(self, shift: Shift) -> None:
        pool = self.pool
        pool.run.changes.append(
            (shift.time, pool.index, 0, shift.servers - self.present.servers, 0)
        )
        pool.is_closed = bool(self.overtime) and shift.is_after_hours
        staff = pool.on_duty if pool.is_closed else shift.servers
        pool.staff(staff, staff)
        if self.overtime and pool.is_closed and self.overtime.ispassive():
            self.overtime.activate(priority=SHIFT_CHANGES - 1)
