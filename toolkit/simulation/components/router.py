"""Changes the itineraries of a pathway's patients, for a hook or for an `otherwise`.

Every patient comes with an itinerary that was drawn in advance. One who is sent another way gets
a new one from that step on, drawn from their own generator. So does one who takes an `otherwise`,
unless that way was drawn in advance too. Work that a function gives is filled in when the patient
comes to it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.distributions import Law, constant, resolve
from toolkit.model.steps import Parallel, Step
from toolkit.simulation.components.part import answer_of
from toolkit.simulation.ledger import StepRecord

if TYPE_CHECKING:
    from toolkit.simulation.components.attendance import Attendance
    from toolkit.simulation.components.engine import SalabimRun
    from toolkit.simulation.components.pathway import Pathway
    from toolkit.simulation.components.patient import Patient

# Far beyond any real pathway, and reached within seconds by a hook that never lets a patient go.
_MOST_STEPS = 1_000_000
# A patient who has taken so many steps at one moment, and turns aside again, is going round.
_MOST_STEPS_AT_ONCE = 2 * limits.STEPS_IN_PATHWAY


class Router:
    pathway: Pathway

    def __init__(self, run: SalabimRun, index: int) -> None:
        self.run = run
        self.index = index
        self.route = run.spec.network.routes[index]
        self.first_step = int(run.spec.network.first_step[index])
        # Counted within the steps of one type of patient.
        own_steps = self.route.steps[: self.route.steps_per_type]
        self._ids = {step.id: n for n, step in enumerate(own_steps) if step.id is not None}
        self.timed_by_function = {self.first_step + n for n in self.route.timed_by_function}
        # For the first step of each Parallel, how many visits it has.
        self.forks = {self.first_step + f.steps[0]: len(f.steps) for f in self.route.forks.values()}
        self._counted = {
            number: {self.first_step + step for step in norm.steps[index]}
            for number, norm in enumerate(run.spec.network.norms)
            if index in norm.steps
        }

    def work_of(self, attendance: Attendance) -> float:
        record = attendance.record
        if record.step not in self.timed_by_function:
            return record.work
        patient = attendance.patient
        place = f"{self.route.places[record.step - self.first_step]}: the time of {patient.name()}"
        time = answer_of(self.run.steps[record.step].time, patient, place=place, env=self.run.env)
        return _one_draw(resolve(time, self.run.spec.network.units, place), patient)

    def planned(self, attendance: Attendance) -> Step | Parallel | None:
        ahead = attendance.itinerary[attendance.at + 1 : attendance.at + 2]
        return self.run.stated_steps[ahead[0].step] if ahead else None

    def divert(self, attendance: Attendance, chosen: Any) -> None:
        """Send a patient to a step, to a step's id, or with None home."""
        patient = attendance.patient
        taken = attendance.at + 1
        place = f"pathway {self.route.name!r}: next_step()"
        if taken > _MOST_STEPS:
            raise ModelError(f"{place} has kept {patient.name()} for {_MOST_STEPS:,} steps")
        if dropped := {record.step for record in attendance.itinerary[taken:]}:
            attendance.diversions[taken] = dropped
        del attendance.itinerary[taken:]
        if chosen is not None:
            present = attendance.record.step - self.first_step
            first_of_type = present - present % self.route.steps_per_type
            start = first_of_type + self._position_of(chosen, place)
            attendance.itinerary += self._drawn_from(start, patient)

    def has_other_way(self, visit: StepRecord) -> bool:
        return visit.step - self.first_step in self.route.otherwise

    def turn_aside(self, attendance: Attendance) -> None:
        """Send a patient who has missed the present visit to its `otherwise`."""
        missed = attendance.record.step - self.first_step
        self._refuse_endless_round(attendance, self.route.places[missed])
        drawn = attendance.drawn_ways.other_way(attendance.record) if attendance.drawn_ways else []
        way = drawn or self._drawn_from(self.route.otherwise[missed], attendance.patient)
        attendance.itinerary[attendance.at + 1 :] = way

    def _refuse_endless_round(self, attendance: Attendance, place: str) -> None:
        if attendance.at < _MOST_STEPS_AT_ONCE:
            return
        if attendance.at > _MOST_STEPS:
            raise ModelError(
                f"{place}: otherwise has kept {attendance.patient.name()} for {_MOST_STEPS:,} steps"
            )
        env = self.run.env
        elapsed = env.now() - attendance.itinerary[attendance.at - _MOST_STEPS_AT_ONCE].ended
        rounding = env.just_after(env.now()) - env.now()  # which each wait may add
        if elapsed <= 2 * _MOST_STEPS_AT_ONCE * rounding:
            raise ModelError(
                f"{place}: otherwise keeps bringing {attendance.patient.name()} back without any "
                "time passing. Put a delay on the way back"
            )

    def _position_of(self, chosen: Any, place: str) -> int:
        """Among the steps of one type of patient."""
        route = self.route
        firsts = [n for n in range(route.steps_per_type) if n == route.together(n)[0]]
        as_given = zip(firsts, route.given_steps, strict=True)
        for position, step in itertools.chain(enumerate(route.stated_steps), as_given):
            if step is chosen:
                return position % route.steps_per_type
        return self._ids[checks.known(chosen, self._ids, place, "id")]

    def norms_evaded(self, attendance: Attendance) -> set[int]:
        """Those of which a diversion took a step from the patient, and left them no other.

        One who has recorded a norm's number counts in it, wherever they went.
        """
        evaded = set()
        for since, dropped in attendance.diversions.items():
            taken = {record.step for record in attendance.itinerary[since:]}
            counted = self._counted.items()
            evaded |= {norm for norm, steps in counted if steps & dropped and not steps & taken}
        norms = self.run.spec.network.norms
        return {index for index in evaded if norms[index].recorded not in attendance.own_records}

    def _drawn_from(self, start: int, patient: Patient) -> Iterator[StepRecord]:
        index: int | None = start
        while index is not None:
            laws = self.route.laws[index], self.route.patience[index] or constant(math.inf)
            work, patience = (_one_draw(law, patient) for law in laws)
            yield StepRecord(self.first_step + index, work, patience)
            links = self.route.drawn_links[index]
            up_to = np.cumsum([share for _, share in links])
            way = np.searchsorted(up_to, patient.rng.random(), "right")
            index = links[way][0] if way < len(links) else None


def _one_draw(law: Law, patient: Patient) -> float:
    return float(law.draw(patient.rng, 1)[0]) if law.draw else law.mean
