"""Stations, patients and pathways as salabim components, for users to subclass.

They break ties as `event_loop` does, by giving each kind of event a salabim priority.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.network import NO_STATION
from toolkit.model.steps import Step
from toolkit.simulation.ledger import DONE, PLANNED, UNDER_WAY, WAITING
from toolkit.simulation.salabim_import import sim

if TYPE_CHECKING:
    from toolkit.simulation.salabim_engine import SalabimRun

# A visit's end has its server's number as priority.
AT_ONCE = -2
DELAY_ENDS = 1 << 32
ARRIVES = 1 << 62

# (step, work): the step counts through all pathways, as in the ledger.
Itinerary = list[tuple[int, float]]


class _Part(sim.Component):
    """What the three components share: their run, and randomness that follows its seed."""

    def __init__(self, run: SalabimRun, label: str) -> None:
        self._run, self._label = run, label
        super().__init__(name=type(self).__name__.lower(), env=run.env)
        self.name(label)  # the constructor would number a name that ends in a full stop
        self.status.monitor(False)
        self.mode.monitor(False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator of this component's own, for hooks that need chance."""
        return self._run.spec.seed.stream("hook", self._kind, self._label)

    _kind = ""


class Station(_Part):
    """A queue and its servers. Subclass it, and pass the class to ``add_station(component=)``.

    Attributes
    ----------
    queue : deque of Patient
        Who is waiting, longest first. Read it; do not change it.
    speed, servers, busy
        The speed, the number of servers, and how many of them are seeing someone.

    Examples
    --------
    >>> class ShortestFirst(Station):
    ...     def select(self):
    ...         return min(self.queue, key=lambda patient: patient.work)
    """

    _kind = "station"

    def __init__(self, run: SalabimRun, index: int) -> None:
        network = run.spec.network
        self.speed = float(network.speed[index])
        self.servers = int(network.servers[index])
        self.busy = 0
        self.queue: deque[Patient] = deque()
        self._index = index
        first = int(network.servers[:index].sum())
        self._idle = list(reversed(range(first, first + self.servers)))
        super().__init__(run, network.stations[index].name)

    def select(self) -> Patient:
        """Hook: whom in ``queue`` a free server sees next. By default, the first to come."""
        return self.queue[0]

    def duration(self, patient: Patient) -> float:
        """Hook: how long the visit that starts now takes."""
        return patient.work / self.speed

    def on_arrival(self, patient: Patient) -> None:
        """Hook: `patient` has reached the station and is about to queue or be seen."""

    def on_departure(self, patient: Patient) -> None:
        """Hook: `patient`'s visit has ended, and the server is about to take the next."""

    def _admit(self, patient: Patient) -> None:
        self.on_arrival(patient)
        if self.busy < self.servers:
            self._start(patient, self._idle.pop())
        else:
            patient._state = WAITING
            self.queue.append(patient)
            patient.passivate()

    def _discharge(self, patient: Patient) -> None:
        self.busy -= 1
        self.on_departure(patient)
        if self.queue and self.busy < self.servers:
            self._start(self._take_next(), patient._server)
        else:
            self._idle.append(patient._server)

    def _staff(self, servers: int) -> None:
        """Change the number of servers. Visits under way are finished."""
        self.servers = servers
        while len(self._idle) + self.busy < servers:
            self._idle.insert(0, next(self._run.extra_servers))
        while self.queue and self.busy < servers:
            self._start(self._take_next(), self._idle.pop())

    def _take_next(self) -> Patient:
        chosen = self.select()
        if chosen is self.queue[0]:
            return self.queue.popleft()
        if chosen not in self.queue:
            raise ModelError(
                f"station {self._label!r}: select() must return a patient from the queue, "
                f"not {checks.shown(chosen)}"
            )
        self.queue.remove(chosen)
        return chosen

    def _start(self, patient: Patient, server: int) -> None:
        duration = self.duration(patient)
        if type(duration) is not float or not 0 <= duration <= checks.LARGEST:
            duration = checks.number(duration, f"station {self._label!r}: duration()")
        self.busy += 1
        patient._server = server
        patient._begin(duration, server)


class Patient(_Part):
    """One patient's way through the hospital. Pass a subclass to ``add_pathway(patient=)``.

    The object is used again for a later patient, wiped and with ``setup()`` run anew. To
    remember someone, keep their ``number``.

    Attributes
    ----------
    number, arrival, pathway
        The place in the order of arrival, the time of arrival, and the :class:`Pathway`.
    step, station, work, reached
        The present Visit or Delay, its :class:`Station` (None in a delay), its work at speed 1,
        and when the patient reached it.
    waited
        The sum of the waits that have ended.
    """

    _kind = "patient"

    def __init__(self, pathway: Pathway, number: int, itinerary: Itinerary) -> None:
        self.pathway = pathway
        self._enrol(pathway._run, number, itinerary)
        super().__init__(pathway._run, self._label)

    def on_arrival(self) -> None:
        """Hook: the patient has come to the hospital and is about to take the first step."""

    def on_departure(self) -> None:
        """Hook: the patient leaves the hospital."""

    def process(self) -> Iterator[Any]:
        while True:
            self.pathway.on_arrival(self)
            self.on_arrival()
            while self._ahead:
                self._reach(*self._ahead.pop())
                if self._run.watcher:
                    self._run.watcher(self, False)
                if self.station:
                    self.station._admit(self)
                else:
                    self._begin(self.work, DELAY_ENDS + self.number)
                yield  # until the visit or the delay has ended
                self._state = DONE
                self._rows.append(self._row())
                if self.station:
                    self.station._discharge(self)
                self.pathway._route_on(self)
            self.on_departure()
            self.pathway.on_departure(self)
            if not self.pathway._release(self):
                return
            yield self.passivate()

    def _enrol(self, run: SalabimRun, number: int, itinerary: Itinerary) -> None:
        self.number = number
        self._label = f"patient {number}"
        self.arrival = self.reached = self._started = self._ended = run.env.now()
        self.waited = 0.0
        self._step, self.work = itinerary[0]
        self.step: Step = run.steps[self._step]
        self.station: Station | None = None
        self._server = self._state = PLANNED
        self._ahead: Itinerary = itinerary[::-1]
        self._rows: list[tuple[Any, ...]] = []

    def _reach(self, step: int, work: float) -> None:
        self._step, self.work, self.reached = step, work, self.env.now()
        self.step, self.station = self._run.steps[step], self._run.station_of_step[step]

    def _begin(self, duration: float, priority: int) -> None:
        self._started = now = self.env.now()
        self._ended = now + duration
        self._state = UNDER_WAY
        self.waited += now - self.reached
        self.hold(till=self._ended, priority=priority)

    def _row(self) -> tuple[Any, ...]:
        """The present step, in the order of `ledger.ROW`."""
        station = self.station._index if self.station else NO_STATION
        times = (self.reached, self._started, self._ended)
        return (self.work, *times, self._step, station, 0, 0, self._server, 0, self._state)

    def _all_rows(self) -> list[tuple[Any, ...]]:
        present = [self._row()] if self._state in (WAITING, UNDER_WAY) else []
        ahead = [
            (work, 0, 0, 0, step, NO_STATION, 0, 0, 0, 0, PLANNED) for step, work in self._ahead
        ]
        return self._rows + present + ahead[::-1]


class Pathway(_Part):
    """Brings in a pathway's patients and routes them. Pass a subclass to ``add_pathway``.

    Attributes
    ----------
    group, steps
        As given to ``add_pathway``, with parts written out.
    stations : dict
        Every :class:`Station` of the hospital, by name.
    """

    _kind = "pathway"

    def __init__(self, run: SalabimRun, index: int) -> None:
        self._route = route = run.spec.network.routes[index]
        self.group, self.steps, self.stations = route.group, route.steps, run.stations
        self._index = index
        self._first_step = int(run.spec.network.first_step[index])
        self._ids = {step.id: n for n, step in enumerate(route.steps) if step.id is not None}
        self._expected: deque[tuple[float, int, Itinerary]] = deque()
        self._patient_class = route.patient or Patient
        self._spare: list[Patient] = []
        # Making a component costs as much as twenty visits, but only a plain one can be wiped.
        self._reuses = all(
            getattr(self._patient_class, method) is getattr(Patient, method)
            for method in ("__init__", "process")
        )
        super().__init__(run, route.name)

    def next_step(self, patient: Patient, planned: Step | None) -> Step | str | None:
        """Hook: where `patient` goes after ``patient.step``.

        Return `planned` (None when the patient would leave), the id of another step of this
        pathway, or None to send the patient home.
        """
        return planned

    def on_arrival(self, patient: Patient) -> None:
        """Hook: `patient` has come to the hospital."""

    def on_departure(self, patient: Patient) -> None:
        """Hook: `patient` leaves the hospital."""

    def process(self) -> Iterator[Any]:
        while True:
            while not self._expected:
                yield self.passivate()
            awaited = self._expected[0]
            yield self.hold(till=awaited[0], priority=ARRIVES + self._index)
            if not self._expected or self._expected[0] is not awaited:
                continue  # the demand was changed meanwhile
            _, number, itinerary = self._expected.popleft()
            patient = self._new_patient(number, itinerary)
            patient.hold(priority=AT_ONCE)
            self._run.admitted(patient)

    def _new_patient(self, number: int, itinerary: Itinerary) -> Patient:
        if not self._spare:
            return self._patient_class(self, number, itinerary)
        patient = self._spare.pop()
        if len(patient.__dict__) != len(self._run.patient_attributes):
            for added in patient.__dict__.keys() - self._run.patient_attributes:
                del patient.__dict__[added]
        patient._enrol(self._run, number, itinerary)
        patient._name = patient._label
        patient.setup()
        return patient

    def _release(self, patient: Patient) -> bool:
        """Note that `patient` has left. Says whether the object will be used again."""
        self._run.departed(patient)
        is_plain = self._reuses and not (patient._qmembers or patient._claims or patient.mode())
        if is_plain:
            self._spare.append(patient)
        return is_plain

    def _route_on(self, patient: Patient) -> None:
        planned = self._run.steps[patient._ahead[-1][0]] if patient._ahead else None
        chosen = self.next_step(patient, planned)
        if chosen is planned:
            return
        if chosen is None:
            patient._ahead = []
            return
        place = f"pathway {self._label!r}: next_step()"
        if len(patient._rows) > 1_000_000:
            raise ModelError(f"{place} has kept patient {patient.number} for a million steps")
        own = [index for index, step in enumerate(self.steps) if step is chosen]
        start = own[0] if own else self._ids[checks.known(chosen, self._ids, place, "id")]
        patient._ahead = self._draw_from(start, patient.rng)[::-1]

    def _draw_from(self, start: int, rng: np.random.Generator) -> Itinerary:
        """A new itinerary for a patient whom a hook has sent off the one that was drawn."""
        itinerary = []
        index: int | None = start
        while index is not None:
            law, links = self._route.laws[index], self._route.links[index]
            work = float(law.draw(rng, 1)[0]) if law.draw else law.mean
            itinerary.append((self._first_step + index, work))
            way = np.searchsorted(np.cumsum([share for _, share in links]), rng.random(), "right")
            index = links[way][0] if way < len(links) else None
        return itinerary
