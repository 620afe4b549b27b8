"""Stations, patients and pathways as salabim components, for users to subclass.

They break ties as `event_loop` does, by giving each kind of event a salabim priority.
"""

from __future__ import annotations

import bisect
import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.distributions import constant
from toolkit.model.network import NO_STATION
from toolkit.model.steps import Step
from toolkit.simulation.ledger import (
    DONE,
    GAVE_UP,
    LOST,
    PLANNED,
    ROUNDING,
    SKIPPED,
    UNDER_WAY,
    WAITING,
)
from toolkit.simulation.salabim_import import sim
from toolkit.simulation.timers import PATIENCE_ENDS

if TYPE_CHECKING:
    from toolkit.simulation.salabim_engine import SalabimRun

# A visit's end has its server's number as priority.
SHIFT_CHANGES = -(1 << 32)
AT_ONCE = -2
DELAY_ENDS = 1 << 32
ARRIVES = 1 << 62

# (step, work, patience): the step counts through all pathways, as in the ledger.
Itinerary = Sequence[tuple[int, float, float]]


class _Part(sim.Component):
    """What the three components share: their run, and randomness that follows its seed."""

    _kind = ""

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

    def _wake_at(self, time: float, priority: int) -> None:
        """What `hold(till=...)` does, without its checks: they were a fifth of a run's time."""
        if self._on_event_list:
            self._remove()
        self.status._value, self._scheduled_time = sim.scheduled, time
        self._push(time, priority, False)


class Station(_Part):
    """A queue and its servers. Subclass it, and pass the class to ``add_station(component=)``.

    Attributes
    ----------
    queue : deque of Patient
        Who is waiting, by priority and then longest first. Read it; do not change it.
    speed, servers, busy
        The speed, the number of servers on duty, and how many visits are under way.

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
        if index in network.rosters:
            self.servers = round(network.rosters[index].values[0])
        self._room = network.room[index]
        self._ends: dict[int, float] = {}  # of the visit under way, by server
        self._caught_up = math.inf
        super().__init__(run, network.stations[index].name)

    def select(self) -> Patient:
        """Hook: whom in ``queue`` a free server sees next. By default, the one at the front."""
        return self.queue[0]

    def duration(self, patient: Patient) -> float:
        """Hook: how long the visit that starts now takes."""
        return patient.work / self.speed

    def on_arrival(self, patient: Patient) -> None:
        """Hook: `patient` has reached the station and is about to queue or be seen."""

    def on_departure(self, patient: Patient) -> None:
        """Hook: `patient`'s visit has ended, and the server is about to take the next."""

    def _admit(self, patient: Patient) -> bool:
        """Gives False if there is no room."""
        self.on_arrival(patient)
        if self.busy < self.servers:
            self._start(patient, self._idle.pop())
            return True
        if len(self.queue) >= self._room and len(self.queue) >= self._room + self._about_to_free():
            return False
        patient._state = WAITING
        if self.queue and self.queue[-1].pathway.rank > patient.pathway.rank:
            bisect.insort(self.queue, patient, key=lambda waiting: waiting.pathway.rank)
        else:
            self.queue.append(patient)
        if patient._patience == math.inf:
            patient.status._value = sim.passive
        else:
            deadline = (self.env._now + patient._patience) * (1 + ROUNDING)
            patient._wake_at(deadline, DELAY_ENDS + PATIENCE_ENDS + patient.number)
        return True

    def _about_to_free(self) -> int:
        """A visit that has ended but for rounding has already made room."""
        soon = self.env._now * (1 + ROUNDING)
        return max(sum(end <= soon for end in self._ends.values()) + self.servers - self.busy, 0)

    def _discharge(self, patient: Patient) -> None:
        self.busy -= 1
        self._idle.append(patient._server)
        del self._ends[patient._server]
        self.on_departure(patient)
        self._call_next()

    def _staff(self, servers: int) -> None:
        """Change the number of servers. Visits under way are finished."""
        self.servers = servers
        while len(self._idle) + self.busy < servers:
            self._idle.insert(0, next(self._run.extra_servers))
        self._call_next()

    def _call_next(self) -> None:
        while self.busy < self.servers:
            if not self.queue:
                self._caught_up = min(self._caught_up, self.env._now)
                return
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
        self._ends[server] = patient._ended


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
    is_lost
        Whether the patient found no room or gave up.
    """

    _kind = "patient"
    _state: int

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
                if not self.station:
                    self._begin(self.work, DELAY_ENDS + self.number)
                elif not self.station._admit(self):
                    self._go_home(LOST)
                    break
                yield  # until the visit or the delay has ended, or patience has
                if self.station and self._state == WAITING:
                    self.station.queue.remove(self)
                    self._go_home(GAVE_UP)
                    break
                self._state = DONE
                self._rows.append(self._row())
                if self.station:
                    self.station._discharge(self)
                self.pathway._route_on(self)
            self.on_departure()
            self.pathway.on_departure(self)
            if not self.pathway._release(self):
                return
            self.status._value = sim.passive
            yield

    def _enrol(self, run: SalabimRun, number: int, itinerary: Itinerary) -> None:
        self.number = number
        self._label = f"patient {number}"
        self.arrival = self.reached = self._started = self._ended = run.env._now
        self.waited = 0.0
        self.is_lost = False
        self._step, self.work, self._patience = itinerary[0]
        self.step: Step = run.steps[self._step]
        self.station: Station | None = None
        self._server = 0
        self._state = PLANNED
        self._ahead = list(itinerary[::-1])
        self._rows: list[tuple[Any, ...]] = []

    def _reach(self, step: int, work: float, patience: float) -> None:
        self._patience = patience
        self._step, self.work, self.reached = step, work, self.env._now
        self.step, self.station = self._run.steps[step], self._run.station_of_step[step]

    def _begin(self, duration: float, priority: int) -> None:
        self._started = now = self.env._now
        self._ended = now + duration
        self._state = UNDER_WAY
        self.waited += now - self.reached
        self._wake_at(self._ended, priority)

    def _go_home(self, state: int) -> None:
        self._started = self._ended = self.env._now
        self._state, self.is_lost = state, True
        self.waited += self._started - self.reached
        self._rows.append(self._row())

    def _row(self) -> tuple[Any, ...]:
        """The present step, in the order of `ledger.ROW`."""
        station = self.station._index if self.station else NO_STATION
        times = (self.reached, self._started, self._ended, self._patience)
        return (self.work, *times, self._step, 0, 0, 0, self._server, station, 0, self._state)

    def _all_rows(self) -> list[tuple[Any, ...]]:
        present = [self._row()] if self._state in (WAITING, UNDER_WAY) else []
        state = SKIPPED if self.is_lost else PLANNED
        ahead = [
            (work, 0, 0, self._ended, patience, step, 0, 0, 0, 0, NO_STATION, 0, state)
            for step, work, patience in self._ahead
        ]
        return self._rows + present + ahead[::-1]


class Pathway(_Part):
    """Brings in a pathway's patients and routes them. Pass a subclass to ``add_pathway``.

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
            self._wake_at(awaited[0], ARRIVES + self._index)
            yield
            if not self._expected or self._expected[0] is not awaited:
                continue  # the demand was changed meanwhile
            _, number, itinerary = self._expected.popleft()
            patient = self._new_patient(number, itinerary)
            patient._wake_at(awaited[0], AT_ONCE)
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
        patient._ahead = list(self._draw_from(start, patient.rng)[::-1])

    def _draw_from(self, start: int, rng: np.random.Generator) -> Itinerary:
        """A new itinerary for a patient whom a hook has sent off the one that was drawn."""
        itinerary = []
        index: int | None = start
        while index is not None:
            laws = self._route.laws[index], self._route.patience[index] or constant(math.inf)
            work, patience = (float(law.draw(rng, 1)[0]) if law.draw else law.mean for law in laws)
            itinerary.append((self._first_step + index, work, patience))
            links = self._route.links[index]
            way = np.searchsorted(np.cumsum([share for _, share in links]), rng.random(), "right")
            index = links[way][0] if way < len(links) else None
        return itinerary
