"""The patients who are there at time 0: the backlogs.

They form one line, in the order in which they enter the hospital. `itineraries` merges that line
with the arrivals, and draws their steps as anyone's.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import record

AT_THE_ENTRY = -1
ENTRANT = record(
    ("arrival", "f8"),
    ("pathway", "i4"),
    ("step", "i4"),  # at which they begin, counted through all pathways, or AT_THE_ENTRY
    ("ahead_of", "i4"),  # they go before those who arrive with them, from this pathway on
)


def backlogs(network: Network) -> np.ndarray:
    """The lists take turns in proportion to their lengths, so that equal lists alternate."""
    sizes = [route.backlog for route in network.routes]
    if not any(sizes):
        return np.zeros(0, ENTRANT)
    pathways = np.repeat(np.arange(len(sizes)), sizes)
    turns = np.concatenate([(np.arange(size) + 0.5) / size for size in sizes if size])
    line = np.zeros(len(pathways), ENTRANT)
    line["pathway"] = pathways[np.argsort(turns, kind="stable")]
    line["step"] = AT_THE_ENTRY
    line["ahead_of"] = pathways[0]
    return line
