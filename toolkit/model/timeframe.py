"""Which time a model is about: the long run, the time from today, or both.

The long run is one endless future in which every cycle is like the last. The time from today is a
fixed stretch with a start of its own, such as a backlog, so it takes many futures to learn about
it. Norms with a window ask for that, and other norms for the long run.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from toolkit.model.cycles import common_period
from toolkit.model.norms import Norm


@dataclass(frozen=True)
class Timeframe:
    has_long_run: bool
    deadline: float  # when the last window of a norm ends; 0 if all is about the long run
    period: float  # after how long all rosters and rates repeat; 0 if nothing varies

    @classmethod
    def of(cls, norms: Sequence[Norm], periods: Collection[float]) -> Timeframe:
        ends = [norm.during[1] for norm in norms if norm.during]
        return cls(
            has_long_run=len(ends) < len(norms) or not norms,
            deadline=max(ends, default=0.0),
            period=common_period(periods),
        )
