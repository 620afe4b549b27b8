"""A patient, whose process is the story of their way through the hospital.

They take the steps of their itinerary in turn. In a delay they hold. For a visit they ask the
station, and sleep until it is over or they have given up: `station.py` tells that side.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.environment import AT_ONCE, DELAY_ENDS, VISIT_ENDS
from toolkit.simulation.components.part import Part, Story
from toolkit.simulation.components.station import Station
from toolkit.simulation.ledger import GAVE_UP, IN_QUEUE, LOST, NO_PLACE, UNDER_WAY, WAITING

if TYPE_CHECKING:
    from toolkit.simulation.components.pathway import Pathway


class Patient(Part):
    """One patient's way through the hospital. Pass a subclass to ``add_pathway(patient=)``.

    A subclass with a ``process`` of its own goes through its steps with
    ``yield from super().process()``.

    Attributes
    ----------
    number, arrival, pathway
        The place in the order of arrival, the time of arrival, and the :class:`Pathway`.
    step, station, work, reached
        The present Visit or Delay, its :class:`Station` (None in a delay), its work at speed 1,
        and when the patient reached it.
    waited
        The sum of the waits that have ended, interruptions included.
    is_lost
        Whether the patient found no room or gave up.
    """

    _kind = "patient"

    def __init__(self, pathway: Pathway, number: int, attendance: Attendance) -> None:
        self._enrol(pathway, number, attendance)
        super().__init__(attendance.run, self._label, priority=AT_ONCE)

    # Hooks

    def on_arrival(self) -> Any:
        """The patient has come to the hospital and is about to take the first step."""

    def on_departure(self) -> Any:
        """The patient leaves the hospital."""

    # The story

    def process(self) -> Iterator[Any]:
        outer, self._running_hook = self._running_hook, None
        yield from self._hook(self.pathway.on_arrival, self)
        yield from self._hook(self.on_arrival)
        while self._reach_next_step():
            if self.station:
                yield from self._visit(self.station)
            else:
                yield from self._delay()
            if self.is_lost:
                break
            if self._run.is_observed:  # only a user's hook can change the route
                yield from self._route_on()
        self.__attendance.leave_servers()
        yield from self._hook(self.on_departure)
        yield from self._hook(self.pathway.on_departure, self)
        self._running_hook = outer

    def _visit(self, station: Station) -> Story:
        attendance = self.__attendance
        record = attendance.record
        yield from self._hook(station.on_arrival, self)
        record.reached = self.env.now()
        if not Station.request(station, attendance):
            attendance.go_home(LOST)
            return
        yield  # in the queue, and then at a server: `Station.start` holds us for the visit
        if attendance.is_at_the_door and record.state == NO_PLACE and attendance.room.has_place():
            attendance.wait(WAITING)
            attendance.room.take_place(attendance)
            yield
        if record.state in IN_QUEUE:  # nobody called us in time
            attendance.room.leave(attendance)
            attendance.go_home(LOST if attendance.is_at_the_door else GAVE_UP)
            attendance.leave_servers(queued_at=attendance.places[0])
            return
        assert attendance.own_server
        station = attendance.own_server.pool.station  # which may be an alternative
        Station.finish(station, attendance)
        yield from self._hook(station.on_departure, self)
        Station.release(station, attendance)

    def _delay(self) -> Story:
        attendance = self.__attendance
        attendance.record.reached = attendance.record.started = self.env.now()
        attendance.record.state = UNDER_WAY
        yield self.hold(self.work, mode="delay", priority=DELAY_ENDS + self.number)
        attendance.end_step()
        if attendance.servers:
            group = attendance.servers[0].pool.group
            attendance.settle()
            group.carry_on()

    def _route_on(self) -> Story:
        router = self.__attendance.router
        planned = router.planned(self.__attendance)
        chosen = yield from self._through(self.pathway.next_step, self, planned)
        if chosen is not planned:
            router.divert(self.__attendance, chosen)

    def _live(self) -> Iterator[Any]:
        if type(self).process is Patient.process:
            yield from self.process()
        else:
            yield from self._through(self.process)
            if self.__attendance.at < 0:
                raise ModelError(
                    f"{self.name()}: process() must take the patient through their steps, with: "
                    "yield from super().process()"
                )
        self._run.departed(self.__attendance)

    # salabim's own methods

    def interrupt(self, mode: Any = None) -> None:
        """Stop the clock of a visit, a delay or a hook's hold. The patient keeps the server."""
        if self.__attendance.record.state in IN_QUEUE:
            raise ModelError(f"{self.name()} is waiting in a queue, so cannot be interrupted")
        super().interrupt(mode)
        self.__attendance.begin_interruption()

    def resume(
        self, all: bool = False, mode: Any = None, priority: Any = None, urgent: bool = False
    ) -> None:
        if priority is None:
            server = self.__attendance.own_server
            priority = VISIT_ENDS + server.order if server else 0
        super().resume(all, mode, priority, urgent)
        if not self.isinterrupted():
            self.__attendance.end_interruption()

    def cancel(self, mode: Any = None) -> None:
        raise ModelError(
            f"{self.name()} cannot be cancelled, which would leave a server taken for ever. Use "
            "activate() to end a wait or a visit now, and next_step() to send the patient home"
        )

    def creation_time(self) -> float:
        return self.arrival

    def sequence_number(self) -> int:
        return self.number

    # What hooks can read

    def _enrol(self, pathway: Pathway, number: int, attendance: Attendance) -> None:
        attendance.patient = self
        self.__attendance = attendance
        self._label = f"patient {number}"
        self.pathway = pathway
        self.number = number
        self.arrival = self.reached = attendance.arrival
        self.waited = 0.0
        self.is_lost = False
        self.step = attendance.step
        self.work = attendance.record.work
        self.station: Station | None = None

    def _reach_next_step(self) -> bool:
        attendance = self.__attendance
        if not attendance.reach_next_step():
            return False
        self.step = attendance.step
        self.work = attendance.record.work
        self.reached = self.env.now()
        self.station = attendance.places[0].station if attendance.places else None
        if self._run.watcher:
            self._run.watcher(attendance, False)
        return True

    def _begin_again(self, attendance: Attendance, blank: frozenset[str]) -> None:
        """Become a new patient, with only the `blank` attributes. `reuse.py` says why."""
        is_observed = self._run.is_observed
        if is_observed:
            for added in vars(self).keys() - blank:
                delattr(self, added)
        self._enrol(attendance.router.pathway, attendance.number, attendance)
        self.name(self._label)
        self.activate(process="_live", mode="", priority=AT_ONCE)
        if is_observed:
            self.status.reset(monitor=True)
            self.mode.reset(monitor=True)
        self.setup()
