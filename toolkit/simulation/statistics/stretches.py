"""Where the servers' time went. Engines keep the totals, which are read at each batch's edge."""

from __future__ import annotations

import numpy as np

from toolkit.simulation.ledger import ACTIVITIES, IDLE

# More columns. The time on duty beyond what the model says, where a component sets `servers`:
EXTRA_DUTY = ACTIVITIES
# The whole length of the breakdowns that have begun, whatever their servers were doing:
DOWNTIME = ACTIVITIES + 1
SERVER_COLUMNS = ACTIVITIES + 2


def time_spent(stations: int, *columns: np.ndarray, now: float) -> np.ndarray:
    """Stations x activities, up to `now`.

    The columns are each server's station, its time so far in each activity, its present activity,
    and when that began.
    """
    station, spent, activity, since = columns
    spent, totals = spent.copy(), np.zeros((stations, SERVER_COLUMNS))
    spent[np.arange(len(spent)), activity] += now - since
    np.add.at(totals[:, :ACTIVITIES], station, spent)
    totals[:, IDLE] = 0  # which includes the time off duty, and so means nothing
    return totals
