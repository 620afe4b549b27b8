"""Staff who stay past closing time, to finish the queue."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.station import Station


class Overtime(Helper):
    """From closing time on, sees after every event whether the staff are still needed."""

    station: Station
    earlier: list[Station]  # those that work overtime too, and pass patients on to it

    def process(self) -> Iterator[Any]:
        station = self.station
        while True:
            yield self.passivate()
            while station._is_closed and (station.queue or any(map(_has_patients, self.earlier))):
                yield self.standby()
            if station._is_closed:
                station._staff(0, 0)


def _has_patients(station: Station) -> bool:
    return bool(station.queue or len(station._idle) < len(station._all))
