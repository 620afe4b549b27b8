"""Makes patients. A new salabim component costs as much as ten visits, so objects are reused.

Nobody can tell: an object is taken only if no one still refers to it and salabim keeps nothing
about it, and it is wiped first. CPython reuses the tuples of `zip` on the same condition.
"""

from __future__ import annotations

import sys
import weakref
from typing import Any

from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.patient import Patient
from toolkit.simulation.components.router import Router
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.ledger import StepRecord

# Classes that define one of these can see how their objects are made.
_TELLTALE = ("__init__", "__new__", "__del__", "__slots__")


class PatientMaker:
    def __init__(self, kind: type[Patient], blank: Blank) -> None:
        self._blank = blank
        self._class = kind
        own = [vars(base) for base in self._class.__mro__ if base not in Patient.__mro__]
        self._reuses = not any(name in names for names in own for name in _TELLTALE)
        self._departed: list[Patient] = []

    def make(self, attendance: Attendance) -> None:
        while self._departed:
            patient = self._departed.pop()
            if _references(patient) == self._blank.references and _has_no_ties(patient):
                patient._begin_again(attendance, self._blank.attributes)
                return
        self._class(attendance.router.pathway, attendance.number, attendance)

    def take_back(self, patient: Patient) -> None:
        if self._reuses:
            self._departed.append(patient)


class Blank:
    """What a patient has to whom nothing has happened, and whom nobody knows."""

    def __init__(self, router: Router) -> None:
        attendance = Attendance(router, -1, [StepRecord(router.first_step, 0.0, 0.0)])
        patient = Patient(router.pathway, -1, attendance)
        sim.Component.cancel(patient)
        self.references = _references(patient)
        self.attributes = frozenset(vars(patient))


def _references(patient: Any) -> int:
    return sys.getrefcount(patient) + weakref.getweakrefcount(patient)


def _has_no_ties(patient: Patient) -> bool:
    return not (patient.failed() or patient.suppress_trace() or patient.suppress_pause_at_step())
