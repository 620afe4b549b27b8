"""A pathway's figures, split by the attributes of its patients.

A patient's first step tells which copy of the pathway they took, and so their type. Sums are kept
by type, and added up for each value of each attribute when the run is read.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.simulation.jit import kernel
from toolkit.simulation.ledger import DONE, OVER, Ledger
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.intervals import Batches, Estimate
from toolkit.simulation.statistics.tallies import wait_and_end

LEFT, FINISHED, TIME, WAIT = range(_COLUMNS := 4)


@dataclass(frozen=True)
class PatientsWithValue:
    """The means are of those who finish, and ``mean_wait`` is of all their visits together."""

    mean_wait: Estimate
    mean_time: Estimate
    lost: Estimate


class TypeTallier:
    """`sums` is by batch, type of patient and column. Types are counted through all pathways."""

    def __init__(self, network: Network, edges: np.ndarray) -> None:
        self._edges = edges
        sizes = [route.steps_per_type for route in network.routes for _ in route.types]
        self._type_of_step = np.repeat(np.arange(len(sizes)), sizes)
        self.sums = np.zeros((len(edges) - 1, len(sizes), _COLUMNS))

    def add(self, ledger: Ledger) -> None:
        patients = ledger.patients[: ledger.patient_count]
        beside = ledger.interrupted, ledger.lingered
        _add(patients, ledger.rows, *beside, self._type_of_step, self._edges, self.sums)


def by_attribute(
    estimator: Estimator, index: int, alpha: float
) -> dict[str, dict[str, PatientsWithValue]]:
    """Of the pathway with that `index`: by attribute, and then by its value."""
    routes = estimator.network.routes
    attributes = _types_by_value(routes[index])
    if not attributes:
        return {}
    first = sum(len(route.types) for route in routes[:index])
    sums = np.concatenate(estimator.tallies.types)[:, first:]
    batches = estimator.batches("pathways", index)
    return {
        name: {
            value: _figures(sums[:, types].sum(axis=1).T, batches, alpha)
            for value, types in by_value.items()
        }
        for name, by_value in attributes.items()
    }


def _types_by_value(route: Route) -> dict[str, dict[str, list[int]]]:
    found: dict[str, dict[str, list[int]]] = {}
    for number, patient_type in enumerate(route.types):
        for name, value in patient_type.values.items():
            found.setdefault(name, {}).setdefault(value, []).append(number)
    return found


def _figures(sums: np.ndarray, batches: Batches, alpha: float) -> PatientsWithValue:
    return PatientsWithValue(
        mean_wait=batches.mean(sums[WAIT], sums[FINISHED], alpha),
        mean_time=batches.mean(sums[TIME], sums[FINISHED], alpha),
        lost=batches.share(sums[LEFT] - sums[FINISHED], sums[LEFT]).interval(alpha),
    )


@kernel
def _add(
    patients: np.ndarray,
    rows: np.ndarray,
    interrupted: np.ndarray,
    lingered: np.ndarray,
    type_of_step: np.ndarray,
    edges: np.ndarray,
    sums: np.ndarray,
) -> None:
    for index in range(len(patients)):
        patient = patients[index]
        start = np.int64(patient.first)
        stop = start + np.int64(patient.count)
        first, final = rows[start], rows[stop - 1]
        if final.state not in OVER or not edges[0] <= patient.arrival < edges[-1]:
            continue
        batch = np.searchsorted(edges, patient.arrival, "right") - 1
        own = sums[batch, type_of_step[first.step]]
        own[LEFT] += 1
        if final.state != DONE:
            continue
        departure = final.ended + lingered[index] if len(lingered) else final.ended
        has_waited = first.reached < 0  # in a backlog
        own[FINISHED] += 1
        own[TIME] += departure - (first.reached if has_waited else patient.arrival)
        for place in range(start, stop):
            pause = interrupted[place] if len(interrupted) else 0.0
            own[WAIT] += wait_and_end(rows[place], pause, final.ended)[0]
