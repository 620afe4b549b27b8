"""How far the twin's figures can be trusted: a range that seldom misses the truth.

Work and delays are known exactly, so only what waits and losses add to a figure is in doubt. That
can be wrong in two ways. The chance of a long wait may be off, by more the rarer it is. And the
waits themselves may be longer or shorter, which matters where many patients wait about equally
long, as after a booking or before an opening.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.distributions import is_exponential
from toolkit.model.network import Network, ratio
from toolkit.twin.flows import visited_by
from toolkit.twin.journeys import Journeys, targets
from toolkit.twin.refined import BY_COVARIANCE, Solution
from toolkit.twin.roughness import has_patterned_moments
from toolkit.twin.tails import Totals
from toolkit.twin.ticks import followed_period


@dataclass(frozen=True)
class _Error:
    """Errors of several causes add as independent ones do."""

    of_chance: float  # in a breach's logarithm, as a share of that logarithm
    of_length: float = 0.0  # in the logarithm of the waits


# By what a norm's stations have, or those before them. They were chosen on the tuning seeds of
# benchmarks/twin_accuracy.py and benchmarks/twin_ranges.py, so that the truth lies above the range
# for about one norm in a hundred at most.
_ANY = _Error(0.17)
_LARGE = _Error(0.18)
_PRIORITIES = _Error(0.3)
_LOSSES = _Error(0.2)
_CLOCK = _Error(0.15, 0.1)
_BATCHES = _Error(0.05, 0.12)
_PATTERNS = _Error(0.2, 0.2)
# Only downwards: the twin sees more chance than there is in patients who are booked, or who come
# from a station that sends them all on within its opening hours.
_ORDERLY = _Error(0.35, 0.45)
_BY_QNA = 0.4  # as `of_chance`, for any model
# Near 100% a breach's logarithm is 0, but its error is not.
_LEAST_DEPTH = 1.5
_LEAST_SHARE = 1e-5  # no approximation can vouch for a smaller one
_LOW, _HIGH = -1, 1
_DEPTH_OF_A_MEAN = 3.0  # a mean wait is about as far off as a breach of 5%


@dataclass(frozen=True, eq=False)
class Ranges:
    """Per norm: of its breach, or of its mean if it limits that."""

    low: np.ndarray
    high: np.ndarray

    def including(self, other: Ranges) -> Ranges:
        return Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


def refined_ranges(solution: Solution, journeys: Journeys, breach: np.ndarray) -> Ranges:
    network = solution.network
    totals = journeys.totals
    is_exact = _is_exact(network, solution.has_exact_diary)
    ends = []
    for side in (_LOW, _HIGH):
        of_chance, of_length = side * _errors(solution, side) * ~is_exact
        by_work, shifted = np.zeros(len(breach)), breach
        if of_length.any() or any(norm.elapsed for norm in network.norms):
            by_work, shifted = journeys.breach_in_parts(targets(network), np.exp(of_length), side)
        by_waits = np.maximum(ratio(shifted - by_work, 1 - by_work), 0)
        share = by_work + (1 - by_work) * _widened(by_waits, of_chance)
        share = np.maximum(share, breach) if side == _HIGH else np.minimum(share, breach)
        ends.append(_or_mean(share, network, totals, of_chance * _DEPTH_OF_A_MEAN + of_length))
    return Ranges(*ends)


def qna_ranges(network: Network, totals: Totals, breach: np.ndarray) -> Ranges:
    ends = []
    for side in (_LOW, _HIGH):
        error = side * _BY_QNA * ~_is_exact(network, np.zeros(len(network.stations), bool))
        ends.append(_or_mean(_widened(breach, error), network, totals, error * _DEPTH_OF_A_MEAN))
    return Ranges(*ends)


def _widened(share: np.ndarray, error: np.ndarray) -> np.ndarray:
    share = np.where(error > 0, np.maximum(share, _LEAST_SHARE), share)
    depth = np.maximum(-np.log(np.maximum(share, 1e-300)), _LEAST_DEPTH)
    return np.minimum(share * np.exp(error * depth), 1.0)


def _or_mean(share: np.ndarray, network: Network, totals: Totals, error: np.ndarray) -> np.ndarray:
    """For a norm on the mean: that mean, with `error` added to the logarithm of its waits."""
    is_of_mean = [norm.is_of_mean for norm in network.norms]
    return np.where(is_of_mean, totals.mean + totals.mean_wait * np.expm1(error), share)


def _errors(solution: Solution, side: int) -> np.ndarray:
    """Two rows, by norm, as in `_Error`."""
    network = solution.network
    everywhere = np.ones(len(network.stations), bool)
    has_batches = visited_by(network, lambda route: route.arrivals.companions > 0)
    has_patterns = visited_by(network, has_patterned_moments)
    causes = [
        (_ANY, everywhere),
        (_LARGE, everywhere & (solution.variability.method != BY_COVARIANCE)),
        (_PRIORITIES, np.bincount(network.queue_station) > 1),
        (_LOSSES, network.can_lose),
        (_CLOCK, everywhere & bool(followed_period(network))),
        (_BATCHES, has_batches),
        (_PATTERNS, has_patterns),
    ]
    if side == _LOW and followed_period(network):
        causes.append((_ORDERLY, has_patterns | network.after(network.open_share < 1)))
    squares = np.zeros((2, len(network.norms)))
    for error, stations in causes:
        if stations.any():
            applies = (network.norm_stations & (stations | network.after(stations))).any(axis=1)
            squares += np.outer([error.of_chance**2, error.of_length**2], applies)
    return np.sqrt(squares)


def _is_exact(network: Network, has_exact_diary: np.ndarray) -> np.ndarray:
    """Per norm: whether it is about one visit at random to M/M/c, Erlang's B or a diary."""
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
    is_exact = np.where(network.has_slots, has_exact_diary, is_exact)
    is_of_waits = np.array([not norm.elapsed for norm in network.norms])
    return is_of_waits & ~(network.norm_stations & ~is_exact).any(axis=1)
