"""How a demand or a number of servers goes with time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.cycles import Cycle


@dataclass(frozen=True, eq=False)
class Schedule:
    """It is `usual` at all times, unless it has a `cycle`."""

    usual: float = 1.0
    cycle: Cycle | None = None

    def integral(self, times: np.ndarray) -> np.ndarray:
        """The area under it from time 0."""
        return self.cycle.integral(times) if self.cycle else self.usual * times
