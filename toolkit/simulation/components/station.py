"""A station, and what it does with a visit: `request`, `start`, `finish` and `release`.

A patient requests a visit, and it starts at once or when the station's group dispatches them. When
its time is up the station finishes it, and then releases its servers. The hooks let a subclass have
its say along the way. `compiled.shared_steps` has the same steps under the same names.

The engine calls those four through the class, as in `Station.start(station, ...)`, because a user's
subclass may have a `start` or a `finish` of its own, such as an hour of the day. For the same
reason its own fields begin with two underscores.
"""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.part import Fact, NamedPart, answer_of, default_hook, is_users
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.ledger import ASSISTING, HELD, NO_PLACE, PREEMPTED, WAITING

if TYPE_CHECKING:
    from toolkit.simulation.components.engine import SalabimRun
    from toolkit.simulation.components.patient import Patient


class Station(NamedPart):
    """A queue and its servers. Subclass it, and pass the class to ``add_station(component=)``.

    A subclass may have a ``process`` of its own, as any salabim component.

    Attributes
    ----------
    queue : salabim.Queue
        Who is waiting, by priority and then longest first.
    speed : float
        May be set, for the visits that start from then on. At 0, all work stands still.
    servers : int
        Those on duty, or infinity. May be set, also to 0; visits under way are finished.
        A station with slots has none.
    busy : int
        How many visits are under way.

    Examples
    --------
    >>> class ShortestFirst(Station):
    ...     def select(self):
    ...         return min(self.queue, key=lambda patient: patient.work)
    """

    _kind = "station"
    queue: Fact[sim.Queue] = Fact(lambda self: self.__room.queue, "Choose from it in select().")
    busy: Fact[int] = Fact(lambda self: self.__pool.busy)

    def __init__(self, run: SalabimRun, index: int) -> None:
        self.__pool = run.pools[index]
        self.__pool.station = self
        self.__room = self.__pool.room
        self._place = f"station {self.__pool.settings.name!r}"
        for hook in (self.select, self.duration):
            if inspect.isgeneratorfunction(hook):
                raise ModelError(
                    f"{self._place}: {hook.__name__}() must return its answer at once, without "
                    "yield. Let time pass in on_arrival() or on_departure()"
                )
        super().__init__(run, self.__pool.settings.name)

    # Hooks

    @default_hook
    def select(self) -> Any:
        """Whom in ``queue`` a free server sees next. By default, the first who can start."""
        first = self.__room.first_ready()
        return first.patient if first else None

    def ready(self) -> list[Patient]:
        """Those in ``queue`` who can start now. With teams or reserved servers, not all can."""
        return [patient for patient in self.queue if self.__room.attendance_of(patient).placement()]

    @default_hook
    def duration(self, patient: Patient) -> float:
        """How long the visit that starts now takes."""
        return patient.work / self.__pool.speed

    @default_hook
    def on_arrival(self, patient: Patient) -> Any:
        """`patient` has reached the station and is about to queue or be seen."""

    @default_hook
    def on_departure(self, patient: Patient) -> Any:
        """`patient`'s visit has ended, and the server is about to take the next."""

    # The story of a visit

    def request(self, *wanted: Any, **options: Any) -> Any:
        """Start a patient's visit, or queue them for it. Gives False if there is no room.

        Given a ``Resource``, this is salabim's own ``request``.
        """
        if not (wanted and type(wanted[0]) is Attendance):
            return super().request(*wanted, **options)
        attendance = wanted[0]
        if attendance.is_in_mid_visit and self.__pool.settings.slots:  # they have had their place
            attendance.is_in_mid_visit = False
            with self.__pool.open_for(1):
                return Station.request(self, attendance)
        room = self.__room
        group = self.__pool.group
        attendance.ticket = next(self._run.tickets)
        pool = attendance.placement()
        is_blocked = attendance.servers and attendance.blocked_server()
        if not (pool or room.has_place() or is_blocked or group.frees_within_rounding()):
            return False
        if self._run.is_observed or not pool:  # the queue's monitors count a wait of 0 too
            room.enter(attendance)
        if pool:
            Station.start(pool.station, attendance)
        elif room.has_place():
            attendance.wait(WAITING)
            room.take_place(attendance)
        elif is_blocked:
            attendance.wait(NO_PLACE)
        else:
            attendance.wait_at_the_door()
        room.log_length()
        if self.__pool.has_rules:
            group.dispatch()
        return True

    def start(self, attendance: Attendance) -> None:
        """Take all the servers of a visit at once, and hold the patient for its duration."""
        attendance.room.leave(attendance)
        (own,) = self.__pool.claim(attendance, 1)
        team = [server for pool, size in attendance.team for server in pool.claim(attendance, size)]
        duration = self._duration_of(attendance)
        own.work_on(attendance.record)
        self.__pool.busy += 1
        for server in team:
            server.turn_to(ASSISTING)
        if len(attendance.servers) > 1 and (former := attendance.blocked_server()):
            former.release()
        attendance.be_seen(own, duration)
        if self.__pool.has_rules:
            attendance.follow_breakdowns()

    def finish(self, attendance: Attendance) -> None:
        """End a visit. Its servers stay with the patient during ``on_departure``."""
        attendance.end_step()
        self.__pool.busy -= 1
        for server in attendance.servers:
            server.turn_to(HELD)

    def release(self, *held: Any) -> None:
        """Let a visit's servers take the next patients, unless they are kept or blocked.

        Given a ``Resource``, or nothing, this is salabim's own ``release``.
        """
        if not (held and type(held[0]) is Attendance):
            return super().release(*held)
        held[0].settle()
        return self.__pool.group.carry_on()

    def _duration_of(self, attendance: Attendance) -> float:
        patient = attendance.patient
        attendance.pool = self.__pool
        if attendance.record.state == PREEMPTED:
            return attendance.work_left / self.__pool.speed
        if is_users(self.duration):
            duration = answer_of(self.duration, patient, place=self._place, env=self.env)
            if attendance.has_given_up:
                raise ModelError(
                    f"{self._place}: duration() is too late for give_up(). Use on_arrival() or "
                    "select()"
                )
        else:
            duration = self.duration(patient)
        if type(duration) is not float or not 0 <= duration <= checks.LARGEST:
            return checks.number(duration, f"{self._place}: duration()")
        return duration

    # What a component may set during a run

    @property
    def servers(self) -> int:
        return self.__pool.on_duty

    @servers.setter
    def servers(self, count: int) -> None:
        if self.__pool.settings.is_unlimited:
            raise ModelError(f"{self._place}: its servers are unlimited, and cannot be set")
        if self.__pool.settings.slots:
            raise ModelError(f"{self._place}: it has slots, so its servers cannot be set")
        count = checks.whole(count, f"{self._place}: servers", most=limits.SERVERS_AT_STATION)
        self.__pool.staff(count, self.__pool.rostered)

    @property
    def speed(self) -> float:
        return self.__pool.speed

    @speed.setter
    def speed(self, speed: float) -> None:
        self.__pool.set_speed(checks.number(speed, f"{self._place}: speed"))
