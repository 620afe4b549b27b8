"""A pathway: it routes its patients, and sees them come and go."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.distributions import constant
from toolkit.model.steps import Step
from toolkit.simulation.components.part import Part, Story
from toolkit.simulation.components.patient import Patient
from toolkit.simulation.ledger import StepRecord

if TYPE_CHECKING:
    from toolkit.simulation.components.engine import SalabimRun

_MOST_STEPS = 1_000_000


class Pathway(Part):
    """Routes a pathway's patients. Pass a subclass to ``add_pathway(component=)``.

    A subclass may have a ``process`` of its own; patients arrive whatever it does.

    Attributes
    ----------
    group, steps
        As given to ``add_pathway``, with parts written out.
    rank
        Its ``priority``, a name that salabim uses for something else.
    stations : dict
        Every :class:`Station` of the hospital, by name.
    """

    _kind = "pathway"

    def __init__(self, run: SalabimRun, index: int) -> None:
        self._route = route = run.spec.network.routes[index]
        self.group, self.steps, self.stations = route.group, route.steps, run.stations
        self.rank = route.priority
        self._index = index
        self._first_step = int(run.spec.network.first_step[index])
        self._ids = {step.id: n for n, step in enumerate(route.steps) if step.id is not None}
        super().__init__(run, route.name)

    # Hooks

    def next_step(self, patient: Patient, planned: Step | None) -> Any:
        """Where `patient` goes after ``patient.step``.

        Return `planned` (None when the patient would leave), the id of another step of this
        pathway, or None to send the patient home.
        """
        return planned

    def on_arrival(self, patient: Patient) -> Any:
        """`patient` has come to the hospital."""

    def on_departure(self, patient: Patient) -> Any:
        """`patient` leaves the hospital."""

    def _route_on(self, patient: Patient) -> Story:
        itinerary, taken = patient._itinerary, patient._at + 1
        planned = self._run.steps[itinerary[taken].step] if taken < len(itinerary) else None
        chosen = yield from patient._through(self.next_step, patient, planned)
        if chosen is planned:
            return
        place = f"pathway {self._label!r}: next_step()"
        if taken > _MOST_STEPS:
            raise ModelError(f"{place} has kept {patient.name()} for {_MOST_STEPS:,} steps")
        del itinerary[taken:]
        if chosen is not None:
            own = [index for index, step in enumerate(self.steps) if step is chosen]
            start = own[0] if own else self._ids[checks.known(chosen, self._ids, place, "id")]
            itinerary += self._drawn_from(start, patient.rng)

    def _drawn_from(self, start: int, rng: np.random.Generator) -> Iterator[StepRecord]:
        """A new itinerary for a patient whom a hook has sent off the one that was drawn."""
        index: int | None = start
        while index is not None:
            laws = self._route.laws[index], self._route.patience[index] or constant(math.inf)
            work, patience = (float(law.draw(rng, 1)[0]) if law.draw else law.mean for law in laws)
            yield StepRecord(self._first_step + index, work, patience)
            links = self._route.drawn_links[index]
            way = np.searchsorted(np.cumsum([share for _, share in links]), rng.random(), "right")
            index = links[way][0] if way < len(links) else None
