"""How far the twin's breaches can be trusted: a range that holds the truth nine times in ten."""

from __future__ import annotations

import numpy as np

from toolkit.model.distributions import is_exponential
from toolkit.model.network import Network
from toolkit.twin.refined import BY_COVARIANCE, QNA, Solution

# By what the norm's stations have: the error in a breach's logarithm, as a share of that logarithm.
# Each is at least the 94th percentile on the tuning seeds of benchmarks/twin_accuracy.py. That has
# no batches, so they get the widest.
_STEADY, _LARGE, _BY_QNA = 0.17, 0.25, 0.4
_PRIORITIES, _LOSSES, _CLOCK, _BUNCHES = 0.32, 0.25, 0.28, 0.32
# Near 100% a breach's logarithm is 0, but its error is not.
_LEAST_DEPTH = 1.5


def plausible_range(solution: Solution, breach: np.ndarray, is_rough: np.ndarray) -> np.ndarray:
    """Two rows, by norm. A rough twin claims nothing."""
    network, method = solution.network, solution.variability.method
    clock = np.full(len(network.stations), bool(network.period))
    least = _STEADY if method == BY_COVARIANCE else _BY_QNA if method == QNA else _LARGE
    errors = [np.full(len(breach), least)]
    for error, stations in (
        (_PRIORITIES, np.bincount(network.queue_station) > 1),
        (_LOSSES, network.can_lose),
        (_CLOCK, clock),
        (_BUNCHES, network.per_station(network.step_companions) > 0),
    ):
        applies = (
            (network.norm_stations & (stations | network.after(stations))).any(axis=1)
            if stations.any()
            else 0
        )
        errors.append(applies * np.sqrt(max(error**2 - _STEADY**2, 0)) * np.ones(len(breach)))
    depth = np.maximum(-np.log(np.maximum(breach, 1e-300)), _LEAST_DEPTH)
    reach = np.exp(np.linalg.norm(errors, axis=0) * depth * ~_is_exact(network))
    bounds = np.array([breach / reach, np.minimum(breach * reach, 1.0)])
    return np.where(is_rough, [[0.0], [1.0]], bounds)


def _is_exact(network: Network) -> np.ndarray:
    """Per norm: whether it is about one visit, by Poisson arrivals, to M/M/c or Erlang's B."""
    is_first = np.zeros(len(network.step_station), bool)
    for route, first in zip(network.routes, network.first_step, strict=False):
        is_first[first] = route.is_fixed and route.arrivals.is_poisson and not route.cycle
    mean = np.append(network.mean_service * network.speed, 1.0)[network.step_station]
    is_markov = is_exponential(mean, *network.step_moments[1:])
    is_plain = is_first & (is_markov | (network.room == 0)[network.step_station])
    is_exact = (
        (network.per_station(~is_plain) == 0) & ~network.has_rules & ~network.setting("roster")
    )
    is_exact &= (network.impatience == 0) & np.isin(network.room, (0, np.inf))
    is_exact &= np.bincount(network.queue_station) == 1
    is_of_waits = np.array([not norm.elapsed for norm in network.norms])
    return is_of_waits & ~(network.norm_stations & ~is_exact).any(axis=1)
