"""Reference queues, whose means are known exactly, to serve as control variates.

A station's reference gets all of a patient's work there at the moment that the patient arrives at
the hospital. With Poisson arrivals that is an M/G/1 queue, whose mean workload Pollaczek and
Khinchine give. It fills and empties much as the real station does, so its excess explains much of a
run's error. Higher moments would explain a little more, but their heavy tails bias a short run.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import kernel, record
from toolkit.simulation.ledger import Ledger

_STATE = record(*((key, "f8") for key in ("capacity", "workload", "time")))


class ReferenceQueues:
    def __init__(self, network: Network, spans: np.ndarray) -> None:
        self._edges = np.append(spans[:, 0], spans[-1, 1])
        self._states = np.zeros(len(network.stations) + 1, _STATE)  # the first takes the delays
        self._states["capacity"] = [1.0, *network.capacity]
        # Before the first batch and after the last there is one more, which is thrown away.
        self._sums = np.zeros((len(spans) + 2, len(self._states)))

    @property
    def sums(self) -> np.ndarray:
        """Batches x stations: how much the square of the workload grew at arrivals."""
        return self._sums[1:-1, 1:]

    def add(self, ledger: Ledger, first_patient: int) -> None:
        new = ledger.patients[first_patient : ledger.patient_count]
        _add(new, ledger.rows, self._edges, self._states, self._sums)


def are_reliable(network: Network) -> bool:
    """Whether theory gives their means, and a run comes near them without freak visits."""
    if network.timeframe.is_dated or network.daily_variation:
        return False
    routes = [route for route in network.routes if route.rate]
    is_steady = all(route.arrivals.is_poisson for route in routes) and not network.period
    return is_steady and not network.is_work_uncertain and not network.has_long_visits.any()


def excess(
    network: Network, sums: np.ndarray, lengths: np.ndarray, stations: np.ndarray
) -> np.ndarray:
    """Per batch: each reference's mean workload, relative to theory, less 1."""
    capacity, spare = network.capacity[stations], (network.capacity - network.load)[stations]
    # Work drains at a steady pace, so the area under it follows from its jumps.
    seen = sums[:, stations] / lengths[:, None] / (2 * capacity)
    return seen / (network.load_variance[stations] / (2 * spare)) - 1


@kernel
def _add(
    patients: np.ndarray, rows: np.ndarray, edges: np.ndarray, states: np.ndarray, sums: np.ndarray
) -> None:
    batch = np.uint64(0)
    for patient in patients:
        now = patient.arrival
        while batch < len(edges) and now >= edges[batch]:
            batch += np.uint64(1)
        for row in rows[patient.first : patient.first + patient.count]:
            at, work = np.uint64(row.station + 1), row.work
            state = states[at]
            before = max(state.workload - (now - state.time) * state.capacity, 0.0)
            state.workload, state.time = before + work, now
            sums[batch, at] += work * (2 * before + work)
