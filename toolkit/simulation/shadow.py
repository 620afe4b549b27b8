"""Control variates: how lucky a run was, told by queues whose means are known exactly.

A station's shadow gets all of a patient's work there at the moment that the patient arrives at the
hospital. With Poisson arrivals that is an M/G/1 queue, whose workload has known moments (Takács).
It fills and empties much as the real station does, so its excess explains much of a run's error.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.jit import kernel
from toolkit.simulation.ledger import Ledger

_STATE = np.dtype([(key, "f8") for key in ("capacity", "workload", "time", "own")], align=True)
# Sums of the growth in workload², in workload³, and in the cube of one patient's own work.
_SQUARES, _CUBES, _OWN_CUBES = range(3)


class Shadows:
    def __init__(self, network: Network, spans: np.ndarray) -> None:
        self._edges = np.append(spans[:, 0], spans[-1, 1])
        self._states = np.zeros(len(network.stations) + 1, _STATE)  # the first takes the delays
        self._states["capacity"] = [1.0, *network.capacity]
        # Before the first batch and after the last there is one more, which is thrown away.
        self._sums = np.zeros((len(spans) + 2, len(self._states), 3))

    @property
    def sums(self) -> np.ndarray:
        return self._sums[1:-1, 1:]

    def add(self, ledger: Ledger, first_patient: int) -> None:
        new = ledger.patients[first_patient : ledger.patient_count]
        _add(new, ledger.rows, self._edges, self._states, self._sums)


def have_known_means(network: Network) -> bool:
    is_poisson = all(r.is_poisson for r in network.routes if r.rate)
    return is_poisson and not network.period and not network.is_work_uncertain


def luck(
    network: Network, sums: np.ndarray, lengths: np.ndarray, stations: np.ndarray
) -> np.ndarray:
    """Per batch: each shadow's mean workload and mean square, relative to theory, less 1."""
    capacity, spare = network.capacity[stations], (network.capacity - network.load)[stations]
    rates = sums[:, stations] / lengths[:, None, None]
    mean = network.load_variance[stations] / (2 * spare)
    square = 2 * mean**2 + rates[..., _OWN_CUBES].mean(axis=0) / (3 * spare)
    # Work drains at a steady pace, so the area under it follows from its jumps.
    seen = rates[..., _SQUARES] / (2 * capacity), rates[..., _CUBES] / (3 * capacity)
    return np.hstack([seen[0] / mean, seen[1] / square]) - 1


@kernel
def _add(
    patients: np.ndarray, rows: np.ndarray, edges: np.ndarray, states: np.ndarray, sums: np.ndarray
) -> None:
    batch = np.uint64(0)
    for patient in patients:
        now, first = patient.arrival, np.uint64(patient.first)
        while batch < len(edges) and now >= edges[batch]:
            batch += np.uint64(1)
        for index in range(first, first + np.uint64(patient.count)):
            at, work = np.uint64(rows[index].station + 1), rows[index].work
            state = states[at]
            before = max(state.workload - (now - state.time) * state.capacity, 0.0)
            own = state.own * (state.time == now)
            state.workload, state.own, state.time = before + work, own + work, now
            sums[batch, at, _SQUARES] += work * (2 * before + work)
            sums[batch, at, _CUBES] += work * (3 * before * state.workload + work * work)
            sums[batch, at, _OWN_CUBES] += work * (3 * own * state.own + work * work)
