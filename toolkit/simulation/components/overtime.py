"""Staff who stay past closing time, to finish the queue."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from toolkit.simulation.components.part import Helper
from toolkit.simulation.components.pool import Pool


class Overtime(Helper):
    """From closing time on, sees after every event whether the staff are still needed."""

    pool: Pool
    earlier: list[Pool]  # of stations that work overtime too, and pass patients on to it

    def process(self) -> Iterator[Any]:
        pool = self.pool
        while True:
            yield self.passivate()
            while pool.is_closed and (pool.room.queue or any(map(_has_patients, self.earlier))):
                yield self.standby()
            if pool.is_closed:
                pool.staff(0, 0)


def _has_patients(pool: Pool) -> bool:
    return bool(pool.room.queue or len(pool.idle) < len(pool.all))
