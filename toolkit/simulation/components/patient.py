"""A patient, whose process is the story of their way through the hospital."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from toolkit.errors import ModelError
from toolkit.model.network import NO_STATION
from toolkit.model.steps import Step
from toolkit.simulation.components.environment import (
    AT_ONCE,
    DELAY_ENDS,
    NO_PLACE_CAME,
    PATIENCE_ENDS,
)
from toolkit.simulation.components.part import Part, Story
from toolkit.simulation.ledger import (
    DONE,
    GAVE_UP,
    INTERRUPTED,
    LOST,
    NO_PLACE,
    PAUSED,
    PLANNED,
    QUEUEING,
    ROUNDING,
    SKIPPED,
    UNDER_WAY,
    WAITING,
    WORKING,
)

if TYPE_CHECKING:
    from toolkit.simulation.components.pathway import Pathway
    from toolkit.simulation.components.server import Server
    from toolkit.simulation.components.station import Station


@dataclass(slots=True)
class StepRecord:
    """One step of an itinerary, and what happened at it: a row of the ledger."""

    step: int
    work: float
    patience: float
    station: int = NO_STATION
    server: int = 0
    state: int = PLANNED
    reached: float = 0.0
    started: float = 0.0
    ended: float = 0.0
    interrupted: float = 0.0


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
    _server: Server | None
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
        yield from self._through(self.pathway.on_arrival, self)
        yield from self._through(self.on_arrival)
        while self._reach_next_step():
            if self.station:
                yield from self._visit(self.station)
            else:
                yield from self._delay()
            if self.is_lost:
                break
            yield from self.pathway._route_on(self)
        yield from self._through(self.on_departure)
        yield from self._through(self.pathway.on_departure, self)
        self._running_hook = outer

    def _visit(self, station: Station) -> Story:
        yield from self._through(station.on_arrival, self)
        record = self._record
        record.reached = self.env.now()
        if not station._request(self):
            return self._go_home(LOST)
        yield  # in the queue, and then at a server: the station holds us for the visit
        if record.state == NO_PLACE and station._free_places > 0:
            station._take_place(self)
            yield
        if record.state in QUEUEING:  # nobody called us in time
            station._leave_queue(self)
            return self._go_home(GAVE_UP if record.state == WAITING else LOST)
        self._end_step()
        assert self._server
        yield from station._finish(self, self._server)
        self._server = None
        return None

    def _delay(self) -> Story:
        self._record.reached = self._record.started = self.env.now()
        self._record.state = UNDER_WAY
        yield self.hold(self.work, mode="delay", priority=DELAY_ENDS + self.number)
        self._end_step()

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

    # What the station does to a patient

    def _wait_for_server(self) -> None:
        record = self._record
        record.state = WAITING
        if record.patience == math.inf:
            self.passivate(mode="waiting")
        else:
            deadline = (record.reached + record.patience) * (1 + ROUNDING)
            self.hold(till=deadline, mode="waiting", priority=PATIENCE_ENDS + self.number)

    def _wait_for_place(self) -> None:
        self._record.state = NO_PLACE
        soon = self.env.now() * (1 + ROUNDING)
        self.hold(till=soon, mode="waiting", priority=NO_PLACE_CAME + self.number)

    def _be_seen(self, server: Server, duration: float) -> None:
        record, self._server = self._record, server
        record.started, record.server, record.state = self.env.now(), server.number, UNDER_WAY
        self.waited += record.started - record.reached
        self.hold(duration, mode="visit", priority=server.event_priority)

    # salabim's own methods

    def interrupt(self, mode: Any = None) -> None:
        """Stop the clock of a visit, a delay or a hook's hold. The patient keeps the server."""
        if self._record.state in QUEUEING:
            raise ModelError(f"{self.name()} is waiting in a queue, so cannot be interrupted")
        super().interrupt(mode)
        if self._server and self._record.state == UNDER_WAY:
            self._record.state, self._interrupted_at = INTERRUPTED, self.env.now()
            self._server.turn_to(PAUSED)

    def resume(
        self, all: bool = False, mode: Any = None, priority: Any = None, urgent: bool = False
    ) -> None:
        if priority is None:
            priority = self._server.event_priority if self._server else 0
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
        self._server = None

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
        self.station = self._run.station_of_step[record.step]
        record.station = self.station._index if self.station else NO_STATION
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
            self._server.turn_to(WORKING)

    def _go_home(self, outcome: int) -> None:
        now, record = self.env.now(), self._record
        record.started, record.ended, record.state = now, now, outcome
        self.waited += now - record.reached
        self.is_lost = True
        for later in self._itinerary[self._at + 1 :]:
            later.ended, later.state = now, SKIPPED
