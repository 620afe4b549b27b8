"""A patient, whose process is the story of their way through the hospital."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model.needs import Need
from toolkit.model.steps import Step
from toolkit.simulation.components import steps
from toolkit.simulation.components.environment import (
    AT_ONCE,
    DELAY_ENDS,
    NO_PLACE_CAME,
    PATIENCE_ENDS,
    VISIT_ENDS,
)
from toolkit.simulation.components.part import Part, Story
from toolkit.simulation.ledger import (
    ASSISTING,
    AT_WORK,
    DONE,
    GAVE_UP,
    IN_QUEUE,
    INTERRUPTED,
    LOST,
    NO_PLACE,
    PAUSED,
    PREEMPTED,
    ROUNDING,
    SKIPPED,
    UNDER_WAY,
    WAITING,
    WORKING,
    StepRecord,
)

if TYPE_CHECKING:
    from toolkit.simulation.components.pathway import Pathway
    from toolkit.simulation.components.server import Server
    from toolkit.simulation.components.station import Station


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
    _record: StepRecord  # of the present step
    _need: Need
    _places: list[Station]  # that may do the present visit, its own first
    _team: list[tuple[Station, int]]
    _claims_held: list[Server]  # the latest first
    _server: Server | None  # the one of those that does the visit
    _turn: tuple[int, int]  # the visit's priority, and a ticket drawn on reaching the queue
    _interrupted_at: float

    def __init__(self, pathway: Pathway, number: int, itinerary: Sequence[StepRecord]) -> None:
        self._enrol(pathway, number, itinerary)
        super().__init__(pathway._run, self._label, priority=AT_ONCE)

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
                yield from self.pathway._route_on(self)
        self._leave_servers()
        yield from self._hook(self.on_departure)
        yield from self._hook(self.pathway.on_departure, self)
        self._running_hook = outer

    def _visit(self, station: Station) -> Story:
        yield from self._hook(station.on_arrival, self)
        record = self._record
        record.reached = self.env.now()
        if not steps.request(self, station):
            return self._go_home(LOST)
        yield  # in the queue, and then at a server: `steps.start` holds us for the visit
        if self._is_at_the_door and record.state == NO_PLACE and station._has_place():
            self._wait(WAITING)
            steps.take_place(self)
            yield
        if record.state in IN_QUEUE:  # nobody called us in time
            steps.leave_queue(self)
            self._go_home(LOST if self._is_at_the_door else GAVE_UP)
            return self._leave_servers(station)
        self._end_step()
        own, self._server = self._server, None
        assert own
        yield from steps.finish(self, own)
        return None

    def _delay(self) -> Story:
        self._record.reached = self._record.started = self.env.now()
        self._record.state = UNDER_WAY
        yield self.hold(self.work, mode="delay", priority=DELAY_ENDS + self.number)
        self._end_step()
        if self._claims_held:
            group = self._claims_held[0].station._group
            steps.settle(self, None)
            steps.carry_on(group)

    def _leave_servers(self, queued_at: Station | None = None) -> None:
        station = self._claims_held[0].station if self._claims_held else queued_at
        while self._claims_held:
            steps.release(self._claims_held[0])
        if station:
            steps.carry_on(station._group)

    def _live(self) -> Iterator[Any]:
        if type(self).process is Patient.process:
            yield from self.process()
        else:
            yield from self._through(self.process)
            if self._at < 0:
                raise ModelError(
                    f"{self.name()}: process() must take the patient through their steps, with: "
                    "yield from super().process()"
                )
        self._run.departed(self)

    # What the steps do to a patient

    def _wait(self, state: int) -> None:
        record = self._record
        record.state, self._is_at_the_door = state, False
        if record.patience == math.inf:
            self.passivate(mode="waiting")
        else:
            deadline = (record.reached + record.patience) * (1 + ROUNDING)
            self.hold(till=deadline, mode="waiting", priority=PATIENCE_ENDS + self.number)

    def _wait_for_place(self, until: float) -> None:
        self._record.state, self._is_at_the_door = NO_PLACE, True
        self.hold(till=until, mode="waiting", priority=NO_PLACE_CAME + self.number)

    def _be_seen(self, server: Server, duration: float) -> None:
        record, now = self._record, self.env.now()
        if record.state == PREEMPTED:
            record.interrupted += now - self._interrupted_at
            self.waited += now - self._interrupted_at
        else:
            record.started = now
            self.waited += now - record.reached
        record.served_at, record.server, record.state = (
            server.station._index,
            server.number,
            UNDER_WAY,
        )
        self._server, self._start_turn = server, next(self._run.tickets)
        self._is_at_the_door = self._awaits_repair = False
        self.hold(duration, mode="visit", priority=VISIT_ENDS + server.order)

    def _be_preempted(self) -> None:
        assert self.station
        self._work_left = self.remaining_duration() * self.station.speed
        self._record.state, self._interrupted_at, self._server = PREEMPTED, self.env.now(), None
        self.passivate(mode="pre-empted")

    # salabim's own methods

    def interrupt(self, mode: Any = None) -> None:
        """Stop the clock of a visit, a delay or a hook's hold. The patient keeps the server."""
        if self._record.state in IN_QUEUE:
            raise ModelError(f"{self.name()} is waiting in a queue, so cannot be interrupted")
        super().interrupt(mode)
        if self._server and self._record.state == UNDER_WAY:
            self._record.state, self._interrupted_at = INTERRUPTED, self.env.now()
            for server in self._claims_held:
                if server.activity in AT_WORK:
                    server.turn_to(PAUSED)

    def resume(
        self, all: bool = False, mode: Any = None, priority: Any = None, urgent: bool = False
    ) -> None:
        if priority is None:
            priority = VISIT_ENDS + self._server.order if self._server else 0
        super().resume(all, mode, priority, urgent)
        if not self.isinterrupted():
            self._end_interruption()

    def cancel(self, mode: Any = None) -> None:
        raise ModelError(
            f"{self.name()} cannot be cancelled, which would leave a server taken for ever. Use "
            "activate() to end a wait or a visit now, and next_step() to send the patient home"
        )

    def creation_time(self) -> float:
        return self.arrival

    def sequence_number(self) -> int:
        return self.number

    # Keeping the record

    def _enrol(self, pathway: Pathway, number: int, itinerary: Sequence[StepRecord]) -> None:
        self.pathway, self.number, self._label = pathway, number, f"patient {number}"
        self.arrival = self.reached = self._interrupted_at = pathway.env.now()
        self.waited, self.is_lost = 0.0, False
        self._itinerary, self._at, self._record = list(itinerary), -1, itinerary[0]
        self.step: Step = pathway._run.steps[self._record.step]
        self.work = self._record.work
        self.station: Station | None = None
        self._server, self._claims_held, self._places, self._team = None, [], [], []
        self._turn, self._start_turn, self._work_left = (0, 0), 0, 0.0
        self._is_at_the_door = self._awaits_repair = False

    def _reach_next_step(self) -> bool:
        if self._at + 1 == len(self._itinerary):
            return False
        self._at += 1
        self._record = record = self._itinerary[self._at]
        self.step, self.work, self.reached = (
            self._run.steps[record.step],
            record.work,
            self.env.now(),
        )
        self._places, self._team = self._run.places[record.step], self._run.teams[record.step]
        self.station = self._places[0] if self._places else None
        if need := self._run.spec.network.needs.of_step[record.step]:
            is_its_own = getattr(self.step, "priority", None) is not None
            self._need, self._turn = need, (need.priority if is_its_own else self.pathway.rank, 0)
            record.station = record.served_at = need.stations[0]
        if self._run.watcher:
            self._run.watcher(self, False)
        return True

    def _end_step(self) -> None:
        self._end_interruption()  # if activate() cut it short
        self._record.ended, self._record.work, self._record.state = self.env.now(), self.work, DONE

    def _end_interruption(self) -> None:
        if self._server and self._record.state == INTERRUPTED:
            length = self.env.now() - self._interrupted_at
            self._record.interrupted += length
            self.waited += length
            self._record.state = UNDER_WAY
            for server in self._claims_held:
                if server.activity == PAUSED:
                    server.turn_to(WORKING if server is self._server else ASSISTING)

    def _go_home(self, outcome: int) -> None:
        now, record = self.env.now(), self._record
        record.started, record.ended, record.state = now, now, outcome
        self.waited += now - record.reached
        self.is_lost = True
        for later in self._itinerary[self._at + 1 :]:
            later.ended, later.state = now, SKIPPED
