"""Who waits at a station, and which of them is next.

The salabim queue holds the patients, as hooks expect. The room knows each one's attendance, and
counts the places: a patient who is blocked or was pre-empted is in the queue without taking one.

Patients with the same need fare alike, unless they hold servers or were pre-empted. So the room
also keeps a line for each need, and asks only its head: a long queue then costs no more time.
"""

from __future__ import annotations

import math
from collections import OrderedDict, defaultdict
from typing import TYPE_CHECKING

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.simulation.components.part import answer_of, is_users
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.ledger import NO_PLACE, PREEMPTED, WAITING

if TYPE_CHECKING:
    from toolkit.model.needs import Need
    from toolkit.simulation.components.attendance import Attendance
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.pool import Pool


class WaitingRoom:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.queue = pool.run.new_queue(f"{pool.settings.name} queue")
        self.size = pool.settings.waiting_room
        self.places_taken = 0
        self.may_make_room = bool(pool.run.spec.network.may_make_room[pool.index])
        self._attendances: dict[Patient, Attendance] = {}
        # With rules, each is also in one of these ordered sets.
        self._lines: dict[Need, OrderedDict[Attendance, None]] = defaultdict(OrderedDict)
        self._special: dict[Attendance, None] = {}
        self._logged_length = 0

    def has_place(self) -> bool:
        return self.places_taken < self.size

    def enter(self, attendance: Attendance) -> None:
        self._attendances[attendance.patient] = attendance
        attendance.patient.enter(self.queue, attendance.turn())
        if self._pool.has_rules:
            is_special = attendance.servers or attendance.record.state == PREEMPTED
            line = self._special if is_special else self._lines[attendance.need]
            line[attendance] = None

    def reorder(self, attendance: Attendance) -> None:
        if attendance.patient in self.queue:
            # Through the class: a subclass may well have a `priority` of its own.
            sim.Component.priority(attendance.patient, self.queue, attendance.turn())

    def take_place(self, attendance: Attendance) -> None:
        """A blocked patient leaves their server for a place in a limited waiting room."""
        attendance.record.state = WAITING
        self.places_taken += 1
        if self.size < math.inf and (server := attendance.blocked_server()):
            server.release()

    def leave(self, attendance: Attendance) -> None:
        patient = attendance.patient
        if self._attendances.pop(patient, None) and self._pool.has_rules:
            line = self._special if attendance in self._special else self._lines[attendance.need]
            del line[attendance]
        if attendance.record.state == WAITING:
            self.places_taken -= 1
        if patient in self.queue:  # unless they were seen at once, or a hook took them out
            patient.leave(self.queue)
        self.log_length()

    def log_length(self) -> None:
        pool = self._pool
        if pool.settings.is_counted and (change := len(self.queue) - self._logged_length):
            pool.run.changes.append((pool.env.now(), pool.index, 0, 0, change))
            self._logged_length += change

    def attendance_of(self, patient: Patient) -> Attendance:
        if patient not in self._attendances:
            raise ModelError(
                f"station {self._pool.settings.name!r}: {patient.name()} was put in its queue "
                "without a visit there. To send a patient to another station, use next_step()"
            )
        return self._attendances[patient]

    def blocked_outside(self) -> list[Attendance]:
        """Those who block a server elsewhere for want of a place, if there is one now."""
        if self.size == math.inf or not self.has_place():
            return []
        waiting = self._special
        return [each for each in waiting if each.record.state == NO_PLACE and each.blocked_server()]

    def first_ready(self) -> Attendance | None:
        if not self._attendances:
            return None
        if not self._pool.has_rules:
            patient = self.queue.head()
            return self.attendance_of(patient) if patient and self._pool.free() > 0 else None
        heads = [next(iter(line)) for line in self._lines.values() if line]
        ready = [attendance for attendance in (*heads, *self._special) if attendance.placement()]
        if not self._pool.run.is_observed:
            return min(ready, key=lambda attendance: attendance.turn(), default=None)
        # A hook may have changed the order, or raised a rank so far that it can interrupt a visit.
        may_interrupt = any(pool.settings.preemptive for pool in self._pool.group.pools)
        return self._first_ready_in_queue() if ready or may_interrupt else None

    def _first_ready_in_queue(self) -> Attendance | None:
        patient = self.queue.head()
        refused = set()
        while patient:
            attendance = self.attendance_of(patient)
            if attendance.servers or attendance.need not in refused:
                if attendance.placement():
                    return attendance
                if not attendance.servers:
                    refused.add(attendance.need)
            patient = patient.successor(self.queue)
        return None

    def selected(self) -> Attendance | None:
        """Whom the station would see next, if anybody can start."""
        first = self.first_ready()
        if first is None or not is_users(self._pool.station.select):
            return first
        place = f"station {self._pool.settings.name!r}"
        chosen = answer_of(self._pool.station.select, place=place, env=self._pool.env)
        if chosen is None and not self.first_ready():  # it has had them all give up
            return None
        is_waiting = isinstance(chosen, sim.Component) and chosen in self.queue
        if not (is_waiting and self.attendance_of(chosen).placement()):
            raise ModelError(
                f"{place}: select() must return a patient from the queue who can start, as "
                f"ready() lists them, not {checks.shown(chosen)}"
            )
        return self.attendance_of(chosen)
