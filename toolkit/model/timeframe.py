"""Which time a model is about: the long run, the time from today, or both.

The long run is one endless future in which every cycle is like the last. The time from today is a
fixed stretch with a start of its own, such as a backlog, so it takes many futures to learn about
it. A *dated* model, which has a ``today``, is about that alone. In any other, norms with a window
ask for the time from an empty start, and the rest for the long run.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import common_period
from toolkit.model.norms import Norm
from toolkit.model.units import Units


@dataclass(frozen=True)
class Timeframe:
    until: float  # the end of the time that a dated model studies; otherwise 0
    has_long_run: bool
    deadline: float  # when the last window of a norm ends; 0 if all is about the long run
    period: float  # after how long all rosters and rates repeat; 0 if nothing varies

    @classmethod
    def of(cls, until: float, norms: Sequence[Norm], periods: Collection[float]) -> Timeframe:
        ends = [norm.during[1] for norm in norms if norm.during]
        return cls(
            until=until,
            has_long_run=not until and (len(ends) < len(norms) or not norms),
            deadline=max(ends, default=until),
            period=common_period(periods),
        )

    @property
    def is_dated(self) -> bool:
        return self.until > 0


def time_studied(given: Any, usual: Any, norms: Sequence[Norm], units: Units) -> float:
    """`given` is the model's ``until``. Without it, the `usual` time, or all that the norms ask."""
    if given is None and not units.today:
        return 0.0
    units.require_today("until")
    ends = {norm.name: norm.during[1] for norm in norms if norm.during}
    place = "horizon" if given is None else "until"
    until = units.instant(usual if given is None else given, place)
    if until <= 0:
        raise ModelError(f"{place} must lie after today, {units.date_words(0)}")
    for name, end in ends.items():
        if given is not None and end > until * (1 + 1e-9):
            raise ModelError(
                f"norm {name!r} runs to {units.date_words(end)}, which is after until, "
                f"{units.date_words(until)}"
            )
    until = max([until, *ends.values()])
    years = math.ceil(until / units.time("1 year", place) - 0.01)
    checks.within_limit(years, limits.YEARS_STUDIED, "years to study")
    return until
