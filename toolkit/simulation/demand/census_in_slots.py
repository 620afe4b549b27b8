"""Those of a census who are in mid-visit at a station with slots.

To an engine, others of a census are patients like all others, who find a free server. These would
find the diary closed, so the engines have to be told that they start without a place.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.demand.today import AT_THE_ENTRY, TodaysPatients


def census_in_slots(network: Network, today: TodaysPatients) -> np.ndarray:
    """The numbers of those patients, as far as they have been drawn."""
    if not network.census[network.has_slots].any():
        return np.zeros(0, int)
    census = today.line[today.line["step"] != AT_THE_ENTRY]
    has_slots = np.append(network.has_slots, False)[network.step_station[census["step"]]]
    return np.asarray(census["number"][has_slots])
