"""A patient, whose process is the story of their way through the hospital.

They take the steps of their itinerary in turn. In a delay they hold. For a visit they ask the
station, and sleep until it is over or they have given up: `station.py` tells that side.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model.steps import Parallel, Step
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.environment import AT_ONCE, DELAY_ENDS, VISIT_ENDS
from toolkit.simulation.components.part import Fact, Part, Story, default_hook, is_users
from toolkit.simulation.components.recording import checked_record
from toolkit.simulation.components.station import Station
from toolkit.simulation.ledger import (
    DONE,
    GAVE_UP,
    IN_QUEUE,
    LOST,
    NO_PLACE,
    PLANNED,
    QUEUEING,
    UNDER_WAY,
    WAITING,
)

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
    attributes
        The value of each of the pathway's ``attributes`` that was drawn for them, by name.
    step, station, work, reached
        The present Visit or Delay, its :class:`Station` (None in a delay), its work at speed 1,
        and when the patient reached it.
    rank
        Their priority; lower is seen first. Until it is set, that of the visit or the pathway.
    waited
        The sum of the waits that have ended, interruptions included. In a backlog it starts from
        the time already waited.
    is_lost
        Whether the patient found no room or gave up, and had no other way to go.
    """

    _kind = "patient"
    number: Fact[int] = Fact(lambda self: self.__attendance.number)
    arrival: Fact[float] = Fact(lambda self: self.__attendance.arrival)
    pathway: Fact[Pathway] = Fact(lambda self: self.__attendance.router.pathway)
    step: Fact[Step | Parallel] = Fact(lambda self: self.__attendance.step, "Use next_step().")
    station: Fact[Station | None] = Fact(
        lambda self: self.__attendance.pool and self.__attendance.pool.station, "Use next_step()."
    )
    reached: Fact[float] = Fact(lambda self: self.__attendance.reached)
    waited: Fact[float] = Fact(lambda self: self.__attendance.waited)
    is_lost: Fact[bool] = Fact(lambda self: self.__attendance.is_lost, "Use give_up().")
    __first_rank: Any = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(vars(cls).get("rank"), numbers.Real):  # which would hide the property
            cls.__first_rank = cls.rank
            del cls.rank

    def __init__(self, pathway: Pathway, number: int, attendance: Attendance) -> None:
        self._enrol(attendance)
        super().__init__(attendance.run, self._label, priority=AT_ONCE)

    @cached_property  # and no Fact, since a subclass may have used the name for its own ends
    def attributes(self) -> Mapping[str, str]:
        router = self.__attendance.router
        step = self.__attendance.itinerary[0].step - router.first_step
        return MappingProxyType(router.route.type_at(step).values)

    # Hooks

    @default_hook
    def on_arrival(self) -> Any:
        """The patient has come to the hospital and is about to take the first step."""

    @default_hook
    def on_departure(self) -> Any:
        """The patient leaves the hospital."""

    # The story

    def process(self) -> Iterator[Any]:
        attendance = self.__attendance
        pathway = attendance.router.pathway
        outer, self._running_hook = self._running_hook, None
        yield from self._hook(pathway.on_arrival, self)
        yield from self._hook(self.on_arrival)
        while attendance.reach_next_step():
            if attendance.pool:
                yield from self._visit(attendance.pool.station)
            elif attendance.branches:
                yield from self._parallel()
            else:
                yield from self._delay()
            if attendance.discharges:
                yield from self._await_discharge()
            if attendance.is_lost:
                break
            if is_users(pathway.next_step) and attendance.record.state == DONE:
                yield from self._route_on()
        attendance.leave_servers()
        if attendance.discharges:
            yield from self._await_discharge()
        if attendance.has_given_up and not attendance.is_lost:  # at the end of their last step
            attendance.break_off()
        attendance.has_left = True
        yield from self._hook(self.on_departure)
        yield from self._hook(pathway.on_departure, self)
        self._running_hook = outer

    def _visit(self, station: Station) -> Story:
        attendance = self.__attendance
        record = attendance.record
        if self._run.is_observed and not attendance.has_given_up:
            yield from self._hook(station.on_arrival, self)
            attendance.rank = attendance.rank_in_queue()
            record.work = attendance.work
        record.reached = self.env.now()
        if attendance.has_given_up:
            return attendance.miss(GAVE_UP)
        if not Station.request(station, attendance):
            return attendance.miss(LOST)
        yield  # in the queue, and then at a server: `Station.start` holds us for the visit
        if attendance.is_at_the_door and record.state == NO_PLACE and attendance.room.has_place():
            attendance.wait(WAITING)
            attendance.room.take_place(attendance)
            yield
        if record.state in IN_QUEUE:  # nobody called us in time
            attendance.leave_queue()
        if attendance.is_lost:
            return attendance.leave_servers(queued_at=attendance.places[0])
        if not attendance.own_server:  # we go another way, with the servers that we hold
            return attendance.places[0].group.carry_on()
        is_cut_short = attendance.has_given_up
        station = attendance.own_server.pool.station  # which may be an alternative
        Station.finish(station, attendance)
        yield from self._hook(station.on_departure, self)
        Station.release(station, attendance)
        return attendance.break_off() if is_cut_short else None

    def _await_discharge(self) -> Story:
        """Stay in a server that has discharge hours. Who gives up, or is activated, goes now."""
        attendance = self.__attendance
        while attendance.discharges:
            pending = attendance.discharges[0]
            if not attendance.has_given_up:
                moment = max(pending.moment, self.env.now())  # an interruption may outlast it
                yield self.hold(till=moment, mode="discharge", priority=VISIT_ENDS + pending.order)
            attendance.discharge()

    def _delay(self) -> Story:
        attendance = self.__attendance
        attendance.record.reached = attendance.record.started = self.env.now()
        attendance.record.state = UNDER_WAY
        if not attendance.has_given_up:
            yield self.hold(attendance.work, mode="delay", priority=DELAY_ENDS + attendance.number)
        attendance.end_step()
        if attendance.has_given_up:
            attendance.break_off()
        else:
            attendance.release_kept_servers()

    def _parallel(self) -> Story:
        """Wait for the branches. If the patient leaves at one visit, they leave them all."""
        attendance = self.__attendance
        while under_way := [branch for branch in attendance.branches if not branch.has_left]:
            if any(
                each.has_given_up or each.is_lost for each in (attendance, *attendance.branches)
            ):
                for branch in under_way:
                    Patient.give_up(branch.patient)
            yield self.passivate(mode="parallel")
            if not (attendance.has_given_up or any(branch.has_left for branch in under_way)):
                self._run.remark("activate() does not end a parallel step, only one of its visits.")
        attendance.join()
        attendance.release_kept_servers()

    def _route_on(self) -> Story:
        attendance = self.__attendance
        router = attendance.router
        if attendance.has_given_up:
            return
        planned = router.planned(attendance)
        chosen = yield from self._through(router.pathway.next_step, self, planned)
        if chosen is not planned and not attendance.has_given_up:
            router.divert(attendance, chosen)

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

    # What a hook may change

    def record(self, name: str, value: Any) -> None:
        """Note a number or a text about this patient. The last of each name counts.

        It is a column of ``result.records``. A number's mean is in ``result.measures[name]``, and
        a norm may have it as its ``measure``.
        """
        attendance = self.__attendance.whole or self.__attendance
        attendance.own_records[name] = checked_record(name, value, self.name(), may_be_text=True)

    def give_up(self) -> None:
        """Leave the hospital now, and count as having given up.

        That is at the present step, or between steps at the next. A visit under way is cut short.
        """
        attendance = self.__attendance
        if attendance.has_given_up or attendance.is_lost:
            return
        if attendance.has_left:
            raise ModelError(f"{self.name()} has left the hospital, so cannot give_up()")
        attendance.has_given_up = True
        if attendance.record.state in IN_QUEUE:  # at once, so that the caller sees a shorter queue
            attendance.leave_queue()
        if not self.iscurrent():
            self.activate(priority=AT_ONCE)

    def _has_given_up(self) -> bool:
        return self.__attendance.has_given_up

    @property
    def rank(self) -> Any:
        attendance = self.__attendance
        return attendance.stated_rank() if attendance.own_rank is None else attendance.own_rank

    @rank.setter
    def rank(self, rank: Any) -> None:
        if "_run" in vars(self):
            self.__attendance.set_rank(rank)
        else:  # in a subclass's __init__
            self.__first_rank = rank

    @property
    def work(self) -> float:
        return self.__attendance.work

    @work.setter
    def work(self, work: float) -> None:
        if "_run" not in vars(self):  # a subclass's __init__ gives it a first value
            return
        self.__attendance.work = work
        is_ahead = self.__attendance.record.state in (PLANNED, *QUEUEING)
        if not is_ahead or isinstance(self.__attendance.step, Parallel):
            self._run.remark(
                "Setting patient.work does not change a step that has started or ended, or a "
                "parallel step. Set it in the station's on_arrival()."
            )

    # salabim's own methods

    def interrupt(self, mode: Any = None) -> None:
        """Stop the clock of a visit, a delay or a hook's hold. The patient keeps the server."""
        if self.__attendance.record.state in IN_QUEUE:
            raise ModelError(f"{self.name()} is waiting in a queue, so cannot be interrupted")
        if self.__attendance.branches:
            raise ModelError(f"{self.name()} is in a parallel step: interrupt one of its visits")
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
        return self.__attendance.arrival

    def sequence_number(self) -> int:
        return self.__attendance.number

    # Becoming a patient

    def _enrol(self, attendance: Attendance) -> None:
        attendance.patient = self
        if self.__first_rank is not None:
            attendance.own_rank = self.__first_rank
        self.__attendance = attendance
        self._label = f"patient {attendance.number}"

    def _begin_again(self, attendance: Attendance, blank: frozenset[str]) -> None:
        """Become a new patient, with only the `blank` attributes. `reuse.py` says why."""
        is_observed = self._run.is_observed
        if is_observed:
            for added in vars(self).keys() - blank:
                delattr(self, added)
        self._enrol(attendance)
        self.name(self._label)
        self.activate(process="_live", mode="", priority=AT_ONCE)
        if is_observed:
            self.status.reset(monitor=True)
            self.mode.reset(monitor=True)
        self.setup()
