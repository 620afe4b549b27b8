"""The steps that were drawn for one patient whose itinerary divides: see `demand.ways`.

Their itinerary has the usual way alone. When they miss a visit that has an `otherwise`, the router
puts the other way in place of the rest.
"""

from __future__ import annotations

from typing import NamedTuple

from toolkit.simulation.ledger import StepRecord


class DrawnWays(NamedTuple):
    records: list[StepRecord]
    offsets: list[tuple[int, int]]  # beside those, as ledger.OFFSETS

    def usual_way(self, place: int = 0) -> list[StepRecord]:
        way = [self.records[place]]
        while onward := self.offsets[place][0]:
            place += onward
            way.append(self.records[place])
        return way

    def other_way(self, missed: StepRecord) -> list[StepRecord]:
        """Empty if none was drawn for that visit."""
        for place, (record, (_, otherwise)) in enumerate(zip(*self, strict=True)):
            if record is missed and otherwise:
                return self.usual_way(place + otherwise)
        return []
