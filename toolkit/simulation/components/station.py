"""A station: a queue and its servers, and the hooks by which a subclass has its say."""

from __future__ import annotations

import inspect
import math
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.simulation.components import steps
from toolkit.simulation.components.choosing import placement
from toolkit.simulation.components.part import Part
from toolkit.simulation.components.salabim_import import sim
from toolkit.simulation.components.server import Breakdowns, Server
from toolkit.simulation.ledger import DOWN, IDLE, PAUSED, PREEMPTED, WORKING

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
        Those on duty, or infinity. May be set, also to 0; visits under way are finished.
    busy : int
        How many visits are under way.

    Examples
    --------
    >>> class ShortestFirst(Station):
    ...     def select(self):
    ...         return min(self.queue, key=lambda patient: patient.work)
    """

    _kind = "station"
    _group: list[Station]  # those that can hold each other up, itself included

    def __init__(self, run: SalabimRun, index: int) -> None:
        network = run.spec.network
        self._run, self._index, self._settings = run, index, network.stations[index]
        name, self._has_rules = self._settings.name, bool(network.has_rules[index])
        self._place, self._may_make_room = f"station {name!r}", bool(network.may_make_room[index])
        self.queue = run.new_queue(f"{name} queue")
        self.busy = self._places_taken = 0
        self._pace = float(network.speed[index])
        self._all: list[Server] = []
        self._idle: list[Server] = []  # a stack
        self._add_servers(0 if self._settings.is_unlimited else int(network.servers[index]))
        roster = network.rosters.get(index)
        self._on_duty: Any = round(roster.values[0]) if roster else len(self._all) or math.inf
        self._rostered, self._extra_duty, self._duty_since = self._on_duty, 0.0, 0.0
        self._downtime = 0.0
        self._logged_queue = 0
        self._is_closed = False  # whether the roster has closed a station that works overtime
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

    def select(self) -> Any:
        """Whom in ``queue`` a free server sees next. By default, the first who can start."""
        return self._first_ready()

    def ready(self) -> list[Patient]:
        """Those in ``queue`` who can start now. With teams or reserved servers, not all can."""
        return [patient for patient in self.queue if placement(patient)]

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
        if self._settings.is_unlimited:
            raise ModelError(f"{self._place}: its servers are unlimited, and cannot be set")
        count = checks.whole(count, f"{self._place}: servers", most=limits.SERVERS_AT_STATION)
        self._staff(count, self._rostered)

    @property
    def speed(self) -> float:
        return self._pace

    @speed.setter
    def speed(self, speed: float) -> None:
        before, self._pace = self._pace, checks.number(speed, f"{self._place}: speed")
        if before and not self._pace:
            at_work = (s for s in self._all if s.activity in (WORKING, PAUSED))
            seen = (s.patient for s in at_work if s.patient and s.patient._server is s)
            self._stood_still = [patient for patient in seen if patient and not patient.iscurrent()]
            for patient in self._stood_still:
                patient.interrupt()
        elif self._pace and not before:
            for patient in self._stood_still:
                if patient.isinterrupted():
                    patient.resume()
            self._stood_still = []
            steps.dispatch(self._group)

    # For the steps of a visit

    def _free(self) -> float:
        """Servers on duty that are up and not in use. Below 0 in overtime."""
        free = self._on_duty - len(self._all) + len(self._idle)
        if self._settings.breakdowns:
            free -= sum(server.activity == DOWN for server in self._all[: self._on_duty])
        return free if self._pace else -math.inf

    def _most_servers(self) -> float:
        return math.inf if self._settings.is_unlimited else len(self._all)

    def _has_place(self) -> bool:
        return self._places_taken < self._settings.waiting_room

    def _log_queue(self) -> None:
        if (change := len(self.queue) - self._logged_queue) and self._settings.is_counted:
            self._run.changes.append((self.env.now(), self._index, 0, 0, change))
            self._logged_queue += change

    def _take_idle(self) -> Server:
        """The server that was freed last; where they can fail, the first that is up."""
        if not self._idle:
            self._add_servers(len(self._all) + 1)
        if self._settings.breakdowns:
            server = next(server for server in self._all if server.activity == IDLE)
            self._idle.remove(server)
            return server
        return self._idle.pop()

    def _add_servers(self, total: int) -> None:
        new = [Server(self, number) for number in range(len(self._all), total)]
        self._all += new
        self._idle[:0] = new[::-1]
        for server in new if self._settings.breakdowns else ():
            Breakdowns(name="breakdowns", server=server, change=steps.break_or_mend).begin()

    def _first_ready(self) -> Patient | None:
        patient = self.queue.head()
        if not self._has_rules:
            return patient if self._free() > 0 else None
        refused = set()  # without servers of their own, patients with one need fare alike
        while patient:
            if patient._claims_held or patient._need not in refused:
                if placement(patient):
                    return patient
                if not patient._claims_held:
                    refused.add(patient._need)
            patient = patient.successor(self.queue)
        return None

    def _selected(self) -> Patient | None:
        first = self._first_ready()
        if first is None or not self._run.is_observed:
            return first
        chosen = self._answer(self.select)
        if not (isinstance(chosen, sim.Component) and chosen in self.queue and placement(chosen)):
            raise ModelError(
                f"{self._place}: select() must return a patient from the queue who can start, as "
                f"ready() lists them, not {checks.shown(chosen)}"
            )
        return chosen

    def _duration_of(self, patient: Patient) -> float:
        patient.station = self
        if patient._record.state == PREEMPTED:
            return patient._work_left / self._pace
        duration = self._answer(self.duration, patient)
        if type(duration) is not float or not 0 <= duration <= checks.LARGEST:
            return checks.number(duration, f"{self._place}: duration()")
        return duration

    def _staff(self, on_duty: int, rostered: Any) -> None:
        self._extra_duty, self._duty_since = self._extra_duty_until_now(), self.env.now()
        self._on_duty, self._rostered = on_duty, rostered
        self._add_servers(on_duty)
        if self._run.has_begun:
            steps.carry_on(self._group)

    def _extra_duty_until_now(self) -> float:
        extra = 0 if self._on_duty == self._rostered else self._on_duty - self._rostered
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
