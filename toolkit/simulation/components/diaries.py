"""Stations with slots, which start waiting patients only at the moments of their diaries.

A moment comes as a shift does, before all else at that time, but then only falls due. The station
opens once everything has happened that happens then but for rounding. So whoever arrives at that
very moment is in the queue, in their turn. Stations that are due together open one after the other.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from toolkit.simulation.components.environment import SHIFT_CHANGES
from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.pool import Pool
from toolkit.simulation.shifts import SAME_MOMENT, Shift


class Diary(Helper):
    """Takes one station through its moments."""

    pool: Pool
    present: Shift
    shifts: Iterator[Shift]  # that are to come
    opener: Opener

    def process(self) -> Iterator[Any]:
        pool = self.pool
        for shift in self.shifts:
            pool.next_moment = shift.time
            yield self.hold(till=shift.time, priority=SHIFT_CHANGES + pool.index)
            if shift.speed != self.present.speed:
                pool.set_speed(shift.speed)
            self.present = shift
            if shift.servers:
                pool.places_due = shift.servers
                self.opener.call()


class Opener(Helper):
    """Opens the stations that are due. They share one, or each would wait for the other."""

    pools: list[Pool]  # that have slots
    moment_ends: float

    def call(self) -> None:
        self.moment_ends = self.env.just_after(self.env.now(), share=SAME_MOMENT)
        self.env.wake_after(self, self.moment_ends)

    def process(self) -> Iterator[Any]:
        while True:
            yield self.passivate()
            first, *others = (pool for pool in self.pools if pool.places_due)
            places = first.places_due
            first.places_due = 0
            if others:
                self.env.wake_after(self, self.moment_ends)
            with first.open_for(places):
                first.group.carry_on()
