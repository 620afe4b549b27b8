"""Changes the itineraries of a pathway's patients, when its `next_step` hook departs from them.

Every patient comes with an itinerary that was drawn in advance. One who is sent another way gets
a new one from that step on, drawn from their own generator.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.distributions import constant
from toolkit.model.steps import Step
from toolkit.simulation.ledger import StepRecord

if TYPE_CHECKING:
    from toolkit.simulation.components.attendance import Attendance
    from toolkit.simulation.components.engine import SalabimRun
    from toolkit.simulation.components.pathway import Pathway

# Far beyond any real pathway, and reached within seconds by a hook that never lets a patient go.
_MOST_STEPS = 1_000_000


class Router:
    pathway: Pathway

    def __init__(self, run: SalabimRun, index: int) -> None:
        self.run = run
        self.index = index
        self.route = run.spec.network.routes[index]
        self.first_step = int(run.spec.network.first_step[index])
        self._ids = {step.id: n for n, step in enumerate(self.route.steps) if step.id is not None}
        self._counted = {
            number: {self.first_step + step for step in norm.steps[index]}
            for number, norm in enumerate(run.spec.network.norms)
            if index in norm.steps
        }

    def planned(self, attendance: Attendance) -> Step | None:
        ahead = attendance.itinerary[attendance.at + 1 : attendance.at + 2]
        return self.run.steps[ahead[0].step] if ahead else None

    def divert(self, attendance: Attendance, chosen: Any) -> None:
        """Send a patient to a step, to a step's id, or with None home."""
        patient = attendance.patient
        taken = attendance.at + 1
        place = f"pathway {self.route.name!r}: next_step()"
        if taken > _MOST_STEPS:
            raise ModelError(f"{place} has kept {patient.name()} for {_MOST_STEPS:,} steps")
        attendance.diversions.append((taken, {r.step for r in attendance.itinerary[taken:]}))
        del attendance.itinerary[taken:]
        if chosen is not None:
            own = [index for index, step in enumerate(self.route.steps) if step is chosen]
            start = own[0] if own else self._ids[checks.known(chosen, self._ids, place, "id")]
            attendance.itinerary += self._drawn_from(start, patient.rng)

    def norms_evaded(self, attendance: Attendance) -> set[int]:
        """Those of which a diversion took a step from the patient, and left them no other."""
        evaded = set()
        for since, dropped in attendance.diversions:
            if dropped:
                taken = {record.step for record in attendance.itinerary[since:]}
                counted = self._counted.items()
                evaded |= {norm for norm, steps in counted if steps & dropped and not steps & taken}
        return evaded

    def _drawn_from(self, start: int, rng: np.random.Generator) -> Iterator[StepRecord]:
        index: int | None = start
        while index is not None:
            laws = self.route.laws[index], self.route.patience[index] or constant(math.inf)
            work, patience = (float(law.draw(rng, 1)[0]) if law.draw else law.mean for law in laws)
            yield StepRecord(self.first_step + index, work, patience)
            links = self.route.drawn_links[index]
            way = np.searchsorted(np.cumsum([share for _, share in links]), rng.random(), "right")
            index = links[way][0] if way < len(links) else None
