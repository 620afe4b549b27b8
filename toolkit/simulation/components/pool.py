"""A station's servers: how many are on duty, which are free, and who gets which.

The pool is also how the engine's objects know a station. They could not keep their figures on the
`Station` itself, where a user's subclass is free to use any name.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from toolkit.simulation.components.server import Breakdowns, Server
from toolkit.simulation.components.waiting_room import WaitingRoom
from toolkit.simulation.ledger import ASSISTING, DOWN, IDLE, PAUSED, WORKING
from toolkit.simulation.shifts import Shift

if TYPE_CHECKING:
    from toolkit.simulation.components.attendance import Attendance
    from toolkit.simulation.components.engine import SalabimRun
    from toolkit.simulation.components.group import Group
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.station import Station


class Pool:
    station: Station

    def __init__(self, run: SalabimRun, index: int, group: Group, shift: Shift | None) -> None:
        """`shift` is the one under way at the start, if the station's capacity changes."""
        network = run.spec.network
        self.run = run
        self.env = run.env
        self.index = index
        self.group = group
        self.settings = network.stations[index]
        self.has_rules = bool(network.has_rules[index])
        self.has_ample_servers = bool(network.has_ample_servers[index])  # made as they are needed
        self.room = WaitingRoom(self)
        self.speed = shift.speed if shift else float(network.speed[index])
        self.busy = 0  # visits under way
        self.all: list[Server] = []
        self.idle: list[Server] = []  # a stack
        self.downtime = 0.0
        self.is_closed = False  # whether the roster has closed a station that works overtime
        self.caught_up = math.inf  # when a server first found nobody waiting
        # With slots:
        self.next_moment = math.inf
        self.places_due = 0
        self._add_servers(0 if self.has_ample_servers else int(network.most_servers[index]))
        self.on_duty: Any = math.inf
        if not self.settings.is_unlimited:
            self.on_duty = shift.servers if shift else len(self.all)
        self.rostered = self.on_duty
        self._extra_duty = self._duty_since = 0.0
        self._stood_still: list[Patient] = []

    # Who could have a server

    def free(self) -> float:
        """Servers on duty that are up and not in use. Below 0 in overtime."""
        free = self.on_duty - len(self.all) + len(self.idle)
        if self.settings.breakdowns:
            free -= sum(server.activity == DOWN for server in self.all[: self.on_duty])
        return free if self.speed else -math.inf

    def most_servers(self) -> float:
        return math.inf if self.has_ample_servers else len(self.all)

    def reserved_from(self, attendance: Attendance) -> int:
        return 0 if self.index in attendance.need.privileged else self.settings.reserved

    def available(self, attendance: Attendance) -> float:
        """Free servers, less those that are reserved for others."""
        return self.free() - self.reserved_from(attendance)

    def interruptible(self, attendance: Attendance) -> list[Attendance]:
        """For each server that could be taken from a less urgent visit, who has it."""
        if not self.settings.preemptive:
            return []
        return [
            other
            for server in self.all
            if server.activity in (WORKING, ASSISTING) and server.kept_for is None
            if (other := server.holder) and other.rank > attendance.rank and not other.ends_now()
        ]

    def obtainable(self, attendance: Attendance) -> float:
        return self.available(attendance) + len(self.interruptible(attendance))

    # Handing them out

    def claim(self, attendance: Attendance, count: int) -> list[Server]:
        """So many servers: those that the patient holds, and then others."""
        servers = attendance.held(self)[:count] if attendance.servers else []
        while len(servers) < count:
            if self.settings.preemptive and self.available(attendance) < count - len(servers):
                # The least urgent visit, and of those the one that started last.
                others = self.interruptible(attendance)
                max(others, key=lambda other: (other.rank, other.start_ticket)).preempt()
            else:
                servers.append(self._take_idle())
                servers[-1].claim(attendance)
        return servers

    def _take_idle(self) -> Server:
        """The server that was freed last; where they can fail, the first that is up."""
        if not self.idle:
            self._add_servers(len(self.all) + 1)
        if self.settings.breakdowns:
            server = next(server for server in self.all if server.activity == IDLE)
            self.idle.remove(server)
            return server
        return self.idle.pop()

    # Changes of capacity

    def staff(self, on_duty: int, rostered: Any) -> None:
        self._extra_duty = self.extra_duty()
        self._duty_since = self.env.now()
        self.on_duty = on_duty
        self.rostered = rostered
        self._add_servers(on_duty)
        if self.run.has_begun:
            self.group.carry_on()

    @contextlib.contextmanager
    def open_for(self, places: int) -> Iterator[None]:
        """Let so many start at a station with slots, where at all other times nobody is on duty."""
        now = self.env.now()
        self.run.changes += [(now, self.index, 0, places, 0), (now, self.index, 0, -places, 0)]
        under_way = len(self.all) - len(self.idle)
        self.on_duty = under_way + places
        yield
        self.on_duty = 0

    def extra_duty(self) -> float:
        """The servers' time on duty until now, beyond the roster."""
        extra = 0 if self.on_duty == self.rostered else self.on_duty - self.rostered
        return self._extra_duty + extra * (self.env.now() - self._duty_since)

    def set_speed(self, speed: float) -> None:
        """Visits under way keep their length, except that they stand still at a speed of 0."""
        was_working = self.speed > 0
        self.speed = speed
        if was_working and not speed:
            self._stood_still = [patient for patient in self._seen() if not patient.iscurrent()]
            for patient in self._stood_still:
                patient.interrupt()
        elif speed and not was_working:
            for patient in self._stood_still:
                if patient.isinterrupted():
                    patient.resume()
            self._stood_still = []
            self.group.dispatch()

    def _seen(self) -> list[Patient]:
        at_work = (server for server in self.all if server.activity in (WORKING, PAUSED))
        return [s.holder.patient for s in at_work if s.holder and s.holder.own_server is s]

    def _add_servers(self, total: int) -> None:
        new = [Server(self, number) for number in range(len(self.all), total)]
        self.all += new
        self.idle[:0] = new[::-1]
        if self.settings.breakdowns:
            for server in new:
                Breakdowns(name="breakdowns", server=server).begin()
