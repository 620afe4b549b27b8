"""When a roster's shifts change, in the one form that both engines follow."""

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.simulation.jit import record
from toolkit.simulation.ledger import ROUNDING

# The change takes place at (periods gone x period + start) x early.
SHIFT = record(("start", "f8"), ("early", "f8"), ("servers", "i8"))


def shift_changes(roster: Cycle) -> np.ndarray:
    """The changes of one period, of which the last starts the next.

    Staff leave a hair early, or rounding would fit a 25th visit of 20 minutes into 8 hours.
    """
    changes = np.zeros(len(roster.starts), SHIFT)
    changes["start"] = [*roster.starts[1:], roster.period]
    changes["servers"] = np.roll(roster.values, -1).round()
    changes["early"] = np.where(changes["servers"] < roster.values, 1 - 10 * ROUNDING, 1.0)
    return changes
