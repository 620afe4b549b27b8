"""One of a station's servers: a bed, a chair, a member of staff."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from toolkit.simulation.components.environment import BREAKS, SERVER_NUMBERS, VISIT_ENDS
from toolkit.simulation.components.part import Helper
from toolkit.simulation.demand.station_times import DOWN_TIME, KINDS, TURNOVER_TIME, UP_TIME
from toolkit.simulation.ledger import ACTIVITIES, IDLE, IN_USE

if TYPE_CHECKING:
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.station import Station
    from toolkit.simulation.ledger import StepRecord


class Server:
    """Keeps how long it has spent in each activity, by the clock."""

    def __init__(self, station: Station, number: int) -> None:
        self.station, self.number = station, number
        self.order = station._index * SERVER_NUMBERS + number  # among events at one time
        self.patient: Patient | None = None
        self.visit: StepRecord | None = None  # the last for which it was the patient's own server
        self.kept_for: int | None = None  # the station of the visit that keeps it
        self.is_down = False
        self.activity, self.since = IDLE, station._run.env.now()
        self.spent = [0.0] * ACTIVITIES
        self.cleaner: Turnover | None = None

    def turn_to(self, activity: int) -> None:
        now = self.station.env.now()
        self.spent[self.activity] += now - self.since
        if change := (activity in IN_USE) - (self.activity in IN_USE):
            self.station._run.changes.append((now, self.station._index, change, 0, 0))
        self.activity, self.since = activity, now

    def draw(self, kind: int) -> float:
        return self.station._run.station_times.take(KINDS * self.station._index + kind)

    def begin_turnover(self, then: Callable[[Server], None]) -> None:
        self.cleaner = self.cleaner or Turnover(name="turnover", server=self, then=then)
        self.cleaner.hold(self.draw(TURNOVER_TIME), priority=VISIT_ENDS + self.order)


class Turnover(Helper):
    """Is held for as long as each cleaning takes."""

    server: Server
    then: Callable[[Server], None]

    def process(self) -> Iterator[Any]:
        while True:
            self.passivate()
            self.then(self.server)  # which may begin the next cleaning at once
            yield


class Breakdowns(Helper):
    """Takes a server down and up again by the clock, whatever it is doing."""

    server: Server
    change: Callable[[Server], None]

    def begin(self) -> None:
        self.hold(self.server.draw(UP_TIME), priority=BREAKS + self.server.order)

    def process(self) -> Iterator[Any]:
        while True:
            self.server.is_down = not self.server.is_down
            lasts = self.server.draw(DOWN_TIME if self.server.is_down else UP_TIME)
            if self.server.is_down:
                self.server.station._downtime += lasts
            self.change(self.server)
            yield self.hold(lasts, priority=BREAKS + self.server.order)
