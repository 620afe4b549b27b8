"""Makes patients. A new salabim component costs as much as ten visits, so objects are reused.

Nobody can tell: an object is taken only if no one still refers to it and salabim keeps nothing
about it, and it is wiped first. CPython reuses the tuples of `zip` on the same condition.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Sequence
from typing import Any

from toolkit.simulation.components.environment import AT_ONCE
from toolkit.simulation.components.pathway import Pathway
from toolkit.simulation.components.patient import Patient
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.ledger import StepRecord

# Classes that define one of these can see how their objects are made.
_TELLTALE = ("__init__", "__new__", "__del__", "__slots__")


class PatientMaker:
    def __init__(self, pathway: Pathway, blank: Blank) -> None:
        self._pathway, self._blank = pathway, blank
        self._class = pathway._route.patient or Patient
        own = [vars(base) for base in self._class.__mro__ if base not in Patient.__mro__]
        self._reuses = not any(name in names for names in own for name in _TELLTALE)
        self._departed: list[Patient] = []

    def new(self, number: int, itinerary: Sequence[StepRecord]) -> Patient:
        while self._departed:
            patient = self._departed.pop()
            if _references(patient) == self._blank.references and _has_no_ties(patient):
                return self._wiped(patient, number, itinerary)
        return self._class(self._pathway, number, itinerary)

    def take_back(self, patient: Patient) -> None:
        if self._reuses:
            self._departed.append(patient)

    def _wiped(self, patient: Patient, number: int, itinerary: Sequence[StepRecord]) -> Patient:
        if patient._run.is_observed:
            for added in vars(patient).keys() - self._blank.attributes:
                delattr(patient, added)
        patient._enrol(self._pathway, number, itinerary)
        patient.name(patient._label)
        patient.activate(process="_live", mode="", priority=AT_ONCE)
        if patient._run.is_observed:
            patient.status.reset(monitor=True)
            patient.mode.reset(monitor=True)
        patient.setup()
        return patient


class Blank:
    """What a patient has to whom nothing has happened, and whom nobody knows."""

    def __init__(self, pathway: Pathway) -> None:
        patient = Patient(pathway, -1, [StepRecord(pathway._first_step, 0.0, 0.0)])
        sim.Component.cancel(patient)
        self.references, self.attributes = _references(patient), frozenset(vars(patient))


def _references(patient: Any) -> int:
    return sys.getrefcount(patient) + weakref.getweakrefcount(patient)


def _has_no_ties(patient: Patient) -> bool:
    return not (patient.failed() or patient.suppress_trace() or patient.suppress_pause_at_step())
