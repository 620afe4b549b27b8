"""A pathway: it routes its patients, and sees them come and go."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from toolkit.model.steps import Parallel, Step
from toolkit.simulation.components.part import Fact, NamedPart, default_hook

if TYPE_CHECKING:
    from toolkit.simulation.components.engine import SalabimRun
    from toolkit.simulation.components.patient import Patient


class Pathway(NamedPart):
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
    group: Fact[str | None] = Fact(lambda self: self.__route.group)
    steps: Fact[tuple[Step | Parallel, ...]] = Fact(
        lambda self: self.__route.given_steps, "Use next_step()."
    )

    def __init__(self, run: SalabimRun, index: int) -> None:
        run.routers[index].pathway = self
        self.__route = route = run.routers[index].route
        self.stations = run.stations
        self.rank = route.priority
        super().__init__(run, route.name)

    # Hooks

    @default_hook
    def next_step(self, patient: Patient, planned: Step | Parallel | None) -> Any:
        """Where `patient` goes after ``patient.step``. It is not asked after a missed visit.

        Return `planned` (None when the patient would leave), the id of another step of this
        pathway, or None to send the patient home.
        """
        return planned

    @default_hook
    def on_arrival(self, patient: Patient) -> Any:
        """`patient` has come to the hospital."""

    @default_hook
    def on_departure(self, patient: Patient) -> Any:
        """`patient` leaves the hospital."""
