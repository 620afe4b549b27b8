"""All pathways merged into one stream of patients: section 3.3.2 of Gerards (2021), "Input"."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.model.routes import Route


@dataclass(frozen=True, eq=False)
class Flows:
    """What does not depend on capacity. Vectors run over stations."""

    outside: np.ndarray  # λ_0j
    outside_scv: np.ndarray  # the rate-weighted mean SCV of the streams from outside
    outside_streams: np.ndarray  # û_j, the effective number of those streams
    between: sparse.coo_array  # λ_ij, without immediate feedback
    feedback: np.ndarray  # Q_jj
    service_scv: np.ndarray  # c_bj²
    service_skew: np.ndarray  # d_bj³ = E[B³] / E[B]³


def aggregate(network: Network) -> Flows:
    size = len(network.stations)
    outside, weighted_scv, squares, repeats = np.zeros((4, size))
    pairs: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    for route, first in zip(network.routes, network.first_step, strict=False):
        at = network.step_station[first : first + len(route.steps)]
        entry, source, target, flow, again = _station_flows(route, at)
        # Where patients are lost, only some of those who would reach a step do.
        reached = ratio(network.step_flow[first : first + len(at)], route.rate * route.visits, 1.0)
        flow, again = flow * np.minimum(reached[source], reached[target]), again * reached
        entered = np.bincount(at + 1, entry, size + 1)[1:]
        outside += route.rate * entered
        # A stream thinned to a share p has SCV p c² + 1 - p.
        weighted_scv += route.rate * entered * (entered * route.arrival_scv + 1 - entered)
        squares += (route.rate * entered) ** 2
        repeats += route.rate * np.bincount(at + 1, again, size + 1)[1:]
        pairs.append((at[source], at[target], route.rate * flow))
    rows, columns, rates = map(np.concatenate, zip(*pairs, strict=True))
    between = sparse.coo_array((rates, (rows, columns)), shape=(size, size))
    between.sum_duplicates()
    first, second, third = (
        ratio(network.per_station(network.step_flow * moment), network.visit_rate)
        for moment in network.step_moments
    )
    return Flows(
        outside=outside,
        outside_scv=ratio(weighted_scv, outside, 1.0),
        outside_streams=ratio(outside**2, squares, 1.0),
        between=between,
        feedback=ratio(repeats, network.visit_rate),
        service_scv=np.maximum(ratio(second, first**2, 1.0) - 1, 0.0),
        service_skew=ratio(third, first**3, 1.0),
    )


def visited_by(network: Network, is_chosen: Callable[[Route], bool]) -> np.ndarray:
    """Per station: whether patients of a chosen route come to it."""
    steps = np.repeat([is_chosen(route) for route in network.routes], np.diff(network.first_step))
    return network.per_station(steps * network.step_flow) > 0


def _station_flows(route: Route, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per patient: the first visit, the moves between visits, and the immediate repeats.

    Patients pass straight through delays. A return after a delay is a move, not a repeat: the
    queue has had time to change.
    """
    is_visit = at != NO_STATION
    visits = np.flatnonzero(is_visit)
    entry, again = np.zeros((2, len(at)))
    if route.is_fixed:
        entry[visits[:1]] = 1
        source, target = visits[:-1], visits[1:]
        repeat = (target == source + 1) & (at[source] == at[target])
        again[source[repeat]] = 1
        return entry, source[~repeat], target[~repeat], np.ones((~repeat).sum()), again
    direct = route.transitions()
    # From each step, the first visit at or after it.
    first_visit = np.linalg.solve(np.eye(len(at)) - direct * ~is_visit[:, None], np.diag(is_visit))
    repeats = direct * (at[:, None] == at) * is_visit
    moves = (direct @ first_visit - repeats) * (route.visits * is_visit)[:, None]
    source, target = np.nonzero((moves > 1e-14) & is_visit)
    return (
        route.entry_shares @ first_visit,
        source,
        target,
        moves[source, target],
        route.visits * repeats.sum(axis=1),
    )
