"""From stations' waits to each norm's total time, and the chance that it misses the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from toolkit.model.network import Network, ratio
from toolkit.model.routes import Route, count_covariance
from toolkit.twin.qna import Waits


@dataclass(frozen=True, eq=False)
class Totals:
    """The total time of each case: one pathway's patients under one norm."""

    norm: np.ndarray
    weight: np.ndarray  # the case's share of its norm's patients
    case_mean: np.ndarray
    case_variance: np.ndarray
    case_thesis_variance: np.ndarray
    least: np.ndarray  # the total can be no shorter
    beyond_least: np.ndarray  # the chance that it is longer than that

    @property
    def mean(self) -> np.ndarray:
        return self._mix(self.case_mean)

    @property
    def variance(self) -> np.ndarray:
        return self._mix(self.case_variance + (self.case_mean - self.mean[self.norm]) ** 2)

    def chebyshev_bound(self, max_breach: np.ndarray) -> np.ndarray:
        """The left side of the thesis's (3.10), with its variance (3.8)."""
        return self.mean + np.sqrt(self._mix(self.case_thesis_variance) / max_breach)

    def tail(self, within: np.ndarray) -> np.ndarray:
        """P(total >= within) per norm: an atom at the least value, and a gamma beyond it."""
        room = within[self.norm] * (1 - 1e-9) - self.least
        excess = np.maximum(self.case_mean - self.least, 0.0)
        mean = np.maximum(ratio(excess, self.beyond_least), 1e-100)
        second = ratio(self.case_variance + excess**2, self.beyond_least)
        scv = np.clip(second / mean**2 - 1, 1e-9, 1e9)
        beyond = special.gammaincc(1 / scv, np.maximum(room, 0.0) / (mean * scv))
        return np.minimum(self._mix(np.where(room > 0, self.beyond_least * beyond, 1.0)), 1.0)

    def _mix(self, per_case: np.ndarray) -> np.ndarray:
        return np.bincount(self.norm, self.weight * per_case)


class Exposure:
    """How much waiting and work each norm's patients meet, whatever the capacities.

    A total is linear in the *factors*: each station's mean wait, each station's 1 / speed, and
    1 for delays. This holds the mean and covariance of what multiplies them.
    """

    def __init__(self, network: Network) -> None:
        size = self._size = len(network.stations)
        norms, rates, cases = [], [], []
        for index, norm in enumerate(network.norms):
            for r, counted in norm.steps.items():
                route = network.routes[r]
                at = network.step_station[network.first_step[r] : network.first_step[r + 1]]
                share, taken, covariance, span = _counted_chain(route, counted)
                if not route.rate * share:
                    continue
                steps = span if norm.elapsed else np.array(counted)
                cases.append(_case(route, at, steps, taken, covariance, size, norm.elapsed))
                norms.append(index)
                rates.append(route.rate * share)
        means, pairs, noises, floors = zip(*cases, strict=True)
        pairs = tuple((np.full(len(pair[0]), case), *pair) for case, pair in enumerate(pairs))
        self._norm = np.array(norms, int)
        self.patient_rate = np.bincount(self._norm, rates, len(network.norms))
        self._weight = np.array(rates) / self.patient_rate[self._norm]
        self._mean, self._noise, self._floor = (
            _stack(rows, 2 * size + 1) for rows in (means, noises, floors)
        )
        self._pairs = [np.concatenate(column) for column in zip(*pairs, strict=True)]
        self._waits = self._mean[:, :size]
        case, left, right, covariance = self._pairs
        own = (left == right) & (left < size)
        spread = sparse.csr_array((covariance[own], (case[own], left[own])), self._waits.shape)
        self._repeats = self._waits.power(2) + spread - self._waits  # E[N (N - 1)]
        self._mixing = sparse.csr_array((self._weight, (self._norm, np.arange(len(norms)))))

    def totals(self, waits: Waits, speed: np.ndarray) -> Totals:
        pace = np.concatenate([np.zeros(self._size), 1 / speed, [1.0]])
        factors = np.concatenate([waits.mean, pace[self._size :]])
        case, left, right, covariance = self._pairs
        routing = np.bincount(case, covariance * factors[left] * factors[right], len(self._norm))
        own = np.maximum(routing, 0.0) + self._noise @ pace**2
        repeats = self._repeats @ (waits.repeat_correlation * waits.variance)
        least = self._floor @ pace
        varies = self._mean @ pace > least * (1 + 1e-9)
        never_waits = self._waits @ np.log1p(-np.minimum(waits.chance, 1 - 1e-12))
        return Totals(
            norm=self._norm,
            weight=self._weight,
            case_mean=self._mean @ factors,
            case_variance=own + self._waits @ waits.variance + np.maximum(repeats, 0.0),
            case_thesis_variance=own + self._waits @ waits.thesis_variance,
            least=least,
            beyond_least=np.where(varies, 1.0, -np.expm1(never_waits)),
        )

    def time_at_stations(self, waits: Waits, speed: np.ndarray) -> np.ndarray:
        """Norms x stations: the part of each norm's mean total that is spent at each station."""
        per_norm = (self._mixing @ self._mean).toarray()
        return per_norm[:, : self._size] * waits.mean + per_norm[:, self._size : -1] / speed


Row = tuple[np.ndarray, np.ndarray]


def _stack(rows: Sequence[Row], width: int) -> sparse.csr_array:
    case = np.repeat(np.arange(len(rows)), [len(columns) for columns, _ in rows])
    columns, values = map(np.concatenate, zip(*rows, strict=True))
    return sparse.csr_array((values, (case, columns)), (len(rows), width))


def _counted_chain(
    route: Route, counted: tuple[int, ...]
) -> tuple[float, np.ndarray, np.ndarray | None, np.ndarray]:
    """The chain from a patient's first counted step to the last, given that there is one.

    Gives the share of patients with such a step, the mean and covariance of how often they take
    each step on the way, and which steps those are.
    """
    if route.is_fixed:
        return 1.0, route.visits, None, np.arange(counted[0], counted[-1] + 1)
    size = len(route.steps)
    counts = np.isin(np.arange(size), counted)
    direct = route.transitions()
    first_counted = np.linalg.solve(np.eye(size) - direct * ~counts[:, None], np.diag(counts))
    ahead = first_counted.sum(axis=1)
    ahead[ahead < 1e-14] = 0
    # Doob's transform: keep only the moves that still lead to a counted step.
    onward = ratio(direct * ahead, ahead[:, None])
    taken, covariance = count_covariance(ratio(first_counted[0], ahead[0]), onward)
    return float(ahead[0]), taken, covariance, np.flatnonzero(taken > 1e-14)


def _case(
    route: Route,
    at: np.ndarray,
    steps: np.ndarray,
    taken: np.ndarray,
    covariance: np.ndarray | None,
    size: int,
    elapsed: bool,
) -> tuple[Row, tuple[np.ndarray, ...], Row, Row]:
    """One case's mean, covariance, own variance and least value, by factor."""
    waiting = steps[at[steps] >= 0]
    working = steps if elapsed else steps[:0]
    laws = [route.laws[step] for step in working]
    work_factor = np.where(at[working] >= 0, size + at[working], 2 * size)
    step = np.concatenate([waiting, working])
    factor = np.concatenate([at[waiting], work_factor])
    amount = np.concatenate([np.ones(len(waiting)), [law.mean for law in laws]])
    noise = taken[working] * [law.variance for law in laws]
    least = np.array([law.least for law in laws])
    pairs: tuple[np.ndarray, ...] = (factor[:0], factor[:0], amount[:0])
    if covariance is not None:
        used, position = np.unique(factor, return_inverse=True)
        loading = np.zeros((len(taken), len(used)))
        loading[step, position] = amount
        joint = loading.T @ covariance @ loading
        left, right = np.nonzero(np.abs(joint) > 1e-14 * np.abs(joint).max(initial=0))
        pairs = used[left], used[right], joint[left, right]
        is_certain = covariance.diagonal()[working] < 1e-12
        least = least * is_certain * taken[working]
    return (factor, taken[step] * amount), pairs, (work_factor, noise), (work_factor, least)
