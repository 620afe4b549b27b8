"""One of a station's servers: a bed, a chair, a member of staff."""

from __future__ import annotations

from typing import TYPE_CHECKING

from toolkit.simulation.components.environment import SERVER_NUMBERS, VISIT_ENDS
from toolkit.simulation.ledger import ACTIVITIES, IDLE

if TYPE_CHECKING:
    from toolkit.simulation.components.patient import Patient
    from toolkit.simulation.components.station import Station


class Server:
    """Keeps how long it has spent in each activity, by the clock."""

    def __init__(self, station: Station, number: int) -> None:
        self.station, self.number = station, number
        self.event_priority = VISIT_ENDS + station._index * SERVER_NUMBERS + number
        self.patient: Patient | None = None
        self.activity, self.since = IDLE, 0.0
        self.spent = [0.0] * ACTIVITIES

    def turn_to(self, activity: int) -> None:
        now = self.station.env.now()
        self.spent[self.activity] += now - self.since
        self.activity, self.since = activity, now
