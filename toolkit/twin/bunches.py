"""Patients who come together: how long they stay together, and what that does to many servers.

A batch passes whole through a fixed delay, or through a ward with beds to spare and a fixed stay,
and then reaches the next station as a batch. Times that vary pull it apart, and so does a queue.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from toolkit.model.distributions import Law
from toolkit.model.network import Network, ratio
from toolkit.twin.distribution import Distribution, step_laws, tabulated
from toolkit.twin.offered import offered

_LEAST_PEAKEDNESS = 0.1  # clockwork has 0, which would stand for endless servers


@dataclass(frozen=True, eq=False)
class Bunches:
    """A companion counts if they come within about one visit of the patient."""

    step_companions: np.ndarray
    # The rest is per station.
    companions: np.ndarray
    intact: np.ndarray  # the share of the companions who set out together that come here together
    # The variance over the mean of the number in use, if there were servers enough.
    peakedness: np.ndarray
    overlap: np.ndarray  # the share of a visit for which two who come together are both there

    def groups(self, servers: np.ndarray) -> np.ndarray:
        """Patients who come z at a time fill the servers as single ones would fill a z-th of them
        (Hayward's approximation). One server stays one.
        """
        first = np.minimum(servers, 1)
        return np.clip(
            servers / self.peakedness, first, first + (servers - first) / self.peakedness
        )

    def with_arrival_scv(self, ca2: np.ndarray) -> Bunches:
        """Batches that come more regularly than at random, or less so, change the peakedness."""
        beyond_random = np.maximum(ca2, 0) - 1 - self.companions
        peakedness = self.peakedness + self.overlap * beyond_random
        return replace(self, peakedness=np.maximum(peakedness, _LEAST_PEAKEDNESS))


def bunches(network: Network) -> Bunches:
    entering = np.concatenate([r.entry_shares * r.arrivals.companions for r in network.routes])
    entering = np.maximum(entering, network.step_companions)
    found = network.step_companions.copy()
    at_most = _passed_on(network, entering, np.ones(len(entering))) if entering.any() else entering
    is_passed_on = at_most > entering * (1 + 1e-9)
    for station in np.flatnonzero(network.per_station(is_passed_on * network.step_load)).tolist():
        own = is_passed_on & (network.step_station == station)
        found[own] = _passed_on(network, entering, _still_together(network, at_most, station))[own]
    pairs = network.per_station(network.step_flow * found * is_passed_on)
    intact = ratio(pairs, network.per_station(network.step_flow * at_most))
    shared = network.step_flow * _both_there(network)
    return Bunches(
        step_companions=found,
        companions=per_visit(network, found),
        intact=intact,
        peakedness=1 + ratio(network.per_station(shared * found), network.load),
        overlap=ratio(network.per_station(shared), network.load),
    )


def per_visit(network: Network, step_values: np.ndarray) -> np.ndarray:
    """Each station's mean over its visits."""
    return ratio(network.per_station(network.step_flow * step_values), network.visit_rate)


def _passed_on(network: Network, entering: np.ndarray, together: np.ndarray) -> np.ndarray:
    """Follows pairs of companions, who must both take a link to come to its end together."""
    flow = network.step_flow
    outside = np.concatenate([route.rate * route.entry_shares for route in network.routes])
    onward = network.step_links.power(2).T @ sparse.diags_array(together)
    system = sparse.csc_array(sparse.eye_array(len(flow)) - onward)
    return ratio(np.maximum(spsolve(system, outside * entering), 0.0), flow)


def _still_together(network: Network, others: np.ndarray, target: int) -> np.ndarray:
    """Per step: the share of companions who leave it together, as the `target` station sees it."""
    demand = offered(network)
    window = network.mean_service[target]
    speed = np.append(network.speed, 1.0)[network.step_station]
    laws = step_laws(network)
    alike = np.zeros(len(laws))
    for step in np.flatnonzero(others).tolist():
        alike[step] = _end_together(tabulated(laws[step]), window * speed[step])
    # Those who find a server each start at once. The rest leave in file, and catch up with each
    # other only where the next station is slower.
    spare = np.append(np.maximum(demand.servers - demand.erlangs, 0), np.inf)[network.step_station]
    at_once = np.minimum(spare / (others + 1), 1.0)
    spacing = network.step_duration / np.append(demand.servers, np.inf)[network.step_station]
    catches_up = np.maximum(1 - ratio(spacing, window / demand.servers[target], 1.0), 0.0)
    return alike * (at_once + (1 - at_once) * catches_up)


def _end_together(time: Distribution, window: float) -> float:
    """The mean overlap of two windows that start when two such times end, over their length."""
    values = time.values
    overlap = time.excess(values - window) - 2 * time.excess(values) + time.excess(values + window)
    return float(np.clip(time.chances @ overlap / window, 0, 1))


def _both_there(network: Network) -> np.ndarray:
    """Per step: the work for which two who start together are both there. On one server they
    never are.
    """
    has_several = np.append(offered(network).servers > 1, False)[network.step_station]
    laws = zip(step_laws(network), has_several.tolist(), strict=True)
    return np.array([_shorter_of_two(law) if counts else 0.0 for law, counts in laws])


@lru_cache(maxsize=2**16)
def _shorter_of_two(law: Law) -> float:
    return tabulated(law).shorter_of_two().mean
