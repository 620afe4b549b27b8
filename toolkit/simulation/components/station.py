"""A station: a queue and its servers. `compiled.steps` has the same steps under the same names."""

from __future__ import annotations

import inspect
import math
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.simulation.components.part import Part, Story
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.components.server import Server
from toolkit.simulation.ledger import HELD, IDLE, PAUSED, ROUNDING, WAITING, WORKING

if TYPE_CHECKING:
    from toolkit.simulation.components.engine import SalabimRun
    from toolkit.simulation.components.patient import Patient


class Station(Part):
    """A queue and its servers. Subclass it, and pass the class to ``add_station(component=)``.

    A subclass may have a ``process`` of its own, as any salabim component.

    Attributes
    ----------
    queue : salabim.Queue
        Who is waiting, by priority and then longest first.
    speed : float
        May be set, for the visits that start from then on. At 0, all work stands still.
    servers : int
        Those on duty. May be set, also to 0; visits under way are finished.
    busy : int
        How many visits are under way.

    Examples
    --------
    >>> class ShortestFirst(Station):
    ...     def select(self):
    ...         return min(self.queue, key=lambda patient: patient.work)
    """

    _kind = "station"

    def __init__(self, run: SalabimRun, index: int) -> None:
        network, name = run.spec.network, run.spec.network.stations[index].name
        self._index, self._place = index, f"station {name!r}"
        self.queue = run.new_queue(f"{name} queue")
        self.busy = 0
        self._pace = float(network.speed[index])
        self._all = [Server(self, number) for number in range(int(network.servers[index]))]
        self._idle = self._all[::-1]  # a stack
        roster = network.rosters.get(index)
        self._on_duty = self._rostered = round(roster.values[0]) if roster else len(self._all)
        self._extra_duty = self._duty_since = 0.0
        self._free_places = network.room[index]
        self._caught_up = math.inf  # when a server first found nobody waiting
        self._stood_still: list[Patient] = []
        for hook in (self.select, self.duration):
            if inspect.isgeneratorfunction(hook):
                raise ModelError(
                    f"{self._place}: {hook.__name__}() must return its answer at once, without "
                    "yield. Let time pass in on_arrival() or on_departure()"
                )
        super().__init__(run, name)

    # Hooks

    def select(self) -> Patient:
        """Whom in ``queue`` a free server sees next. By default, the one at the front."""
        return self.queue.head()

    def duration(self, patient: Patient) -> float:
        """How long the visit that starts now takes."""
        return patient.work / self._pace

    def on_arrival(self, patient: Patient) -> Any:
        """`patient` has reached the station and is about to queue or be seen."""

    def on_departure(self, patient: Patient) -> Any:
        """`patient`'s visit has ended, and the server is about to take the next."""

    # What a component may set during a run

    @property
    def servers(self) -> int:
        return self._on_duty

    @servers.setter
    def servers(self, count: int) -> None:
        count = checks.whole(count, f"{self._place}: servers", most=limits.SERVERS_AT_STATION)
        self._staff(count, self._rostered)

    @property
    def speed(self) -> float:
        return self._pace

    @speed.setter
    def speed(self, speed: float) -> None:
        before, self._pace = self._pace, checks.number(speed, f"{self._place}: speed")
        if before and not self._pace:
            seen = (s.patient for s in self._all if s.activity in (WORKING, PAUSED))
            self._stood_still = [patient for patient in seen if patient and not patient.iscurrent()]
            for patient in self._stood_still:
                patient.interrupt()
        elif self._pace and not before:
            for patient in self._stood_still:
                if patient.isinterrupted():
                    patient.resume()
            self._stood_still = []
            self._dispatch()

    # The steps of a visit

    def _request(self, patient: Patient) -> bool:
        """Start the visit, or queue the patient for it. Gives False if there is no room."""
        can_start = self._has_free_server()
        if not (can_start or self._free_places > 0 or self._frees_within_rounding()):
            return False
        patient.enter(self.queue, patient.pathway.rank)
        if can_start:
            self._start(patient)
        elif self._free_places > 0:
            self._take_place(patient)
        else:
            patient._wait_for_place()
        return True

    def _start(self, patient: Patient) -> None:
        """Take the server that was freed last, and hold the patient for the visit."""
        self._leave_queue(patient)
        server = self._idle.pop()
        server.patient = patient
        server.turn_to(HELD)
        duration = self._answer(self.duration, patient)
        if type(duration) is not float or not 0 <= duration <= checks.LARGEST:
            duration = checks.number(duration, f"{self._place}: duration()")
        self.busy += 1
        server.turn_to(WORKING)
        patient._be_seen(server, duration)

    def _finish(self, patient: Patient, server: Server) -> Story:
        """End a visit. The server takes the next patient before the one who was seen moves on."""
        self.busy -= 1
        server.turn_to(HELD)
        yield from patient._through(self.on_departure, patient)
        self._release_server(server)
        self._dispatch()

    def _release_server(self, server: Server) -> None:
        server.patient = None
        server.turn_to(IDLE)
        self._idle.append(server)

    def _dispatch(self) -> None:
        """Give the free servers to the patients whom `select` chooses."""
        while self._has_free_server():
            if not self.queue:
                self._caught_up = min(self._caught_up, self.env.now())
                return
            chosen = self._answer(self.select)
            if not (isinstance(chosen, sim.Component) and chosen in self.queue):
                raise ModelError(
                    f"{self._place}: select() must return a patient from the queue, "
                    f"not {checks.shown(chosen)}"
                )
            self._start(chosen)

    def _take_place(self, patient: Patient) -> None:
        self._free_places -= 1
        patient._wait_for_server()

    def _leave_queue(self, patient: Patient) -> None:
        self._free_places += patient._record.state == WAITING
        if patient in self.queue:
            patient.leave(self.queue)

    def _has_free_server(self) -> bool:
        return len(self._all) - len(self._idle) < self._on_duty and self._pace > 0

    def _frees_within_rounding(self) -> bool:
        """Whether a visit has ended but for rounding, so that room may yet come."""
        soon = self.env.now() * (1 + ROUNDING)
        return self.env.peek() <= soon and any(
            server.activity == WORKING
            and server.patient
            and server.patient.scheduled_time() <= soon
            for server in self._all
        )

    def _staff(self, on_duty: int, rostered: int) -> None:
        self._extra_duty, self._duty_since = self._extra_duty_until_now(), self.env.now()
        self._on_duty, self._rostered = on_duty, rostered
        while len(self._all) < on_duty:
            self._all.append(Server(self, len(self._all)))
            self._idle.insert(0, self._all[-1])
        if self._run.has_begun:
            self._dispatch()

    def _extra_duty_until_now(self) -> float:
        extra = self._on_duty - self._rostered
        return self._extra_duty + extra * (self.env.now() - self._duty_since)

    def _answer(self, hook: Any, *arguments: Any) -> Any:
        """Call a hook in which no time can pass."""
        if not self._run.is_observed:
            return hook(*arguments)
        who = [self.env.current_component(), *arguments]
        before = [(component.status(), component.scheduled_time()) for component in who]
        answer = hook(*arguments)
        if before != [(component.status(), component.scheduled_time()) for component in who]:
            raise ModelError(
                f"{self._place}: {hook.__name__}() cannot hold, request or wait. Let time pass in "
                "on_arrival() or on_departure(), with yield"
            )
        return answer
