"""From stations' waits to each norm's total time, and the chance that it misses the target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from toolkit.model.links import count_covariance
from toolkit.model.network import Network, ratio
from toolkit.model.routes import Route
from toolkit.twin.covariance import Covariance
from toolkit.twin.losses import step_loss
from toolkit.twin.offered import offered
from toolkit.twin.priorities import by_queue
from toolkit.twin.qna import Waits
from toolkit.twin.refined import Solution
from toolkit.twin.step_waits import StepWaits
from toolkit.twin.ticks import followed_period

# Lags vary, so the hour of a later visit is forgotten: by this factor of e in each period.
_CLOCK_FADES = 1


class Chain(NamedTuple):
    """The steps of one case, from the first that counts to the last."""

    first: int  # its route's first step
    steps: np.ndarray  # at which waits count
    working: np.ndarray  # whose own time counts
    taken: np.ndarray  # how often, on average
    taken_once: np.ndarray  # whether every patient takes it exactly once
    onward: np.ndarray | None  # None for a fixed route


@dataclass(frozen=True, eq=False)
class Totals:
    """The total time of each case: one pathway's patients under one norm."""

    norm: np.ndarray
    weight: np.ndarray  # the case's share of its norm's patients
    case_mean: np.ndarray
    case_wait: np.ndarray  # the part of that which is spent waiting
    case_variance: np.ndarray
    case_thesis_variance: np.ndarray
    least: np.ndarray  # the total can be no shorter
    beyond_least: np.ndarray  # the chance that it is longer than that
    cycle_mean: np.ndarray  # what rosters and peaks add to all of the above
    cycle_variance: np.ndarray
    case_loss: np.ndarray  # the chance of being lost on the way
    case_joint_variance: np.ndarray | float = 0.0  # the part that is there as waits go together

    @property
    def mean(self) -> np.ndarray:
        return self.mix(self.case_mean + self.cycle_mean)

    @property
    def mean_wait(self) -> np.ndarray:
        """The part of the mean that is spent waiting."""
        return self.mix(self.case_wait + self.cycle_mean)

    @property
    def variance(self) -> np.ndarray:
        between = (self.case_mean + self.cycle_mean - self.mean[self.norm]) ** 2
        return self.mix(self.case_variance + self.cycle_variance + between)

    def chebyshev_bound(self, max_breach: np.ndarray) -> np.ndarray:
        """The left side of the thesis's (3.10), with its variance (3.8). Losses count first."""
        variance = self.mix(self.case_thesis_variance + self.cycle_variance)
        left = np.maximum(max_breach - self.mix(self.case_loss), 0.0)
        return self.mean + np.sqrt(ratio(variance, left, np.inf))

    def tail(self, within: np.ndarray) -> np.ndarray:
        """P(lost, or total >= within) per norm."""
        return self.breach(self.late(within))

    def breach(self, late: np.ndarray) -> np.ndarray:
        """Per norm, if that share of each case's patients is late, of those who are not lost."""
        return np.clip(self.mix(self.case_loss + (1 - self.case_loss) * late), 0.0, 1.0)

    def late(self, within: np.ndarray) -> np.ndarray:
        """P(total >= within) per case, from its moments alone."""
        room = np.minimum(within, 1e100)[self.norm] * (1 - 1e-9) - self.least
        excess = np.maximum(self.case_mean - self.least, 0.0)
        return tail_from_moments(
            room,
            self.beyond_least,
            excess,
            self.case_variance,
            self.cycle_mean,
            self.cycle_variance,
        )

    def mix(self, per_case: np.ndarray) -> np.ndarray:
        """Each norm's mean over its cases."""
        return np.bincount(self.norm, self.weight * per_case)


def tail_from_moments(
    times: np.ndarray,
    chance: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    closed_mean: np.ndarray,
    closed_variance: np.ndarray,
) -> np.ndarray:
    """The chance that a wait is at least `times`. With `chance` it is a gamma, and otherwise 0.
    The wait for closed doors comes on top.
    """
    if_waiting = np.maximum(ratio(mean, chance), 1e-100)
    second = ratio(variance + mean**2, chance)
    scv = np.clip(second / if_waiting**2 - 1, 1e-9, 1e9)

    def gamma_tail(time: np.ndarray, extra_shape: int = 0) -> np.ndarray:
        scaled = np.maximum(time, 0.0) / (if_waiting * scv)
        return chance * special.gammaincc(1 / scv + extra_shape, scaled)

    def overshoot(time: np.ndarray) -> np.ndarray:
        beyond = if_waiting * gamma_tail(time, 1) - time * gamma_tail(time)
        return np.where(time > 0, beyond, mean - time)

    late = np.where(times > 0, gamma_tail(times), 1.0)
    if not closed_mean.any():
        return late
    # Whoever comes in closed hours waits a uniform time; the others do not wait for that.
    middle = np.maximum(0.75 * (closed_mean + ratio(closed_variance, closed_mean)), closed_mean)
    half = np.where(middle > closed_mean, middle, np.sqrt(3 * closed_variance))
    half = np.maximum(half, 1e-3 * middle)
    held = ratio(overshoot(times - middle - half) - overshoot(times - middle + half), 2 * half)
    return late + ratio(closed_mean, middle) * (np.clip(held, late, 1) - late)


class Exposure:
    """How much waiting and work each norm's patients meet, whatever the capacities.

    A total is linear in the *factors*: each queue's mean wait, each queue's 1 / speed, and 1 for
    delays. This holds the mean and covariance of what multiplies them.
    """

    def __init__(self, network: Network) -> None:
        size = self._size = len(network.queue_station)
        norms, rates, cases, risks = [], [], [], []
        self.chains: list[Chain] = []
        for index, norm in enumerate(network.norms):
            for r, counted in norm.steps.items():
                route = network.routes[r]
                first = network.first_step[r]
                at = network.step_queue[first : network.first_step[r + 1]]
                share, taken, covariance, span, on_the_way, onward = _counted_chain(route, counted)
                if not (route.has_patients and share):
                    continue
                risks.append((first + np.arange(len(at)), on_the_way))
                steps = span if norm.elapsed else np.array(counted)
                cases.append(_case(route, at, steps, taken, covariance, size, norm.elapsed))
                working = steps if norm.elapsed else steps[:0]
                varies = 0 if covariance is None else covariance.diagonal()
                once = (taken > 0.5) & (varies < 1e-12)
                self.chains.append(
                    Chain(first, steps[at[steps] >= 0], working, taken, once, onward)
                )
                norms.append(index)
                rates.append(max(route.rate, 1e-100) * share)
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
        counts = [(c.first + c.steps, c.taken[c.steps]) for c in self.chains]
        self._counts = _stack(counts, len(network.step_station))
        self._risks = _stack(risks, len(network.step_station))
        case, left, right, covariance = self._pairs
        own = (left == right) & (left < size)
        spread = sparse.csr_array((covariance[own], (case[own], left[own])), self._waits.shape)
        self._repeats = self._waits.power(2) + spread - self._waits  # E[N (N - 1)]
        self._mixing = sparse.csr_array((self._weight, (self._norm, np.arange(len(norms)))))

    def refined(self, solution: Solution) -> Totals:
        """With all that the refined twin knows: each step's own wait, and how waits go together."""
        network, steps, covariance = (
            solution.network,
            solution.steps,
            solution.variability.covariance,
        )
        assert steps
        totals, queues = self.totals(solution.waits, network), by_queue(solution.waits, network)
        columns = steps.mean, steps.variance, steps.closed_mean, steps.closed_variance
        mean, variance, closed_mean, closed_variance = (self._counts @ column for column in columns)
        variance = variance + self._without_waits(queues, network)
        if covariance:
            joint = np.array(
                [_joint_variance(chain, network, steps, covariance) for chain in self.chains]
            )
            joint = np.maximum(joint, -variance / 2)
        else:
            joint = np.maximum(self._repeats @ (queues.repeat_correlation * queues.variance), 0)
        waits_somewhere = -np.expm1(self._counts @ np.log1p(-np.minimum(steps.chance, 1 - 1e-12)))
        return replace(
            totals,
            case_mean=totals.case_mean - totals.case_wait + mean,
            case_wait=mean,
            case_variance=variance + joint,
            beyond_least=np.where(totals.beyond_least < 1, waits_somewhere, 1.0),
            cycle_mean=closed_mean,
            cycle_variance=closed_variance,
            case_loss=-np.expm1(self._risks @ np.log1p(-steps.loses)),
            case_joint_variance=joint,
        )

    def totals(self, waits: Waits, network: Network) -> Totals:
        loss = self._losses(waits, network)
        waits, pace = by_queue(waits, network), self._pace(network)
        factors = np.concatenate([waits.mean, pace[self._size :]])
        own = self._without_waits(waits, network)
        repeats = self._repeats @ (waits.repeat_correlation * waits.variance)
        least = self._floor @ pace
        varies = self._mean @ pace > least * (1 + 1e-9)
        never_waits = self._waits @ np.log1p(-np.minimum(waits.chance, 1 - 1e-12))
        return Totals(
            norm=self._norm,
            weight=self._weight,
            case_mean=self._mean @ factors,
            case_wait=self._waits @ waits.mean,
            case_variance=own + self._waits @ waits.variance + np.maximum(repeats, 0.0),
            case_thesis_variance=own + self._waits @ waits.thesis_variance,
            least=least,
            beyond_least=np.where(varies, 1.0, -np.expm1(never_waits)),
            cycle_mean=self._waits @ waits.cycle_mean,
            cycle_variance=self._waits @ waits.cycle_variance,
            case_loss=loss,
        )

    def time_at_stations(self, waits: Waits, network: Network) -> np.ndarray:
        """Norms x stations: the part of each norm's mean total that is spent at each station."""
        per_norm, station = (self._mixing @ self._mean).toarray(), network.queue_station
        waits = by_queue(waits, network)
        times = per_norm[:, : self._size] * (waits.mean + waits.cycle_mean)
        times += per_norm[:, self._size : -1] / network.speed[station]
        return np.array([np.bincount(station, row) for row in times])

    def loss_at_stations(self, waits: Waits, network: Network) -> np.ndarray:
        """Norms x stations: about what share of each norm's patients is lost at each station."""
        steps = (self._mixing @ self._risks).toarray() * step_loss(
            network, waits.lost, waits.abandoned
        )
        return np.array([network.per_station(row) for row in steps])

    def overflow(self, network: Network) -> np.ndarray:
        """Per norm: the share of its patients with a visit at an alternative.

        It is Erlang's B, and exact, for a ward whose alternative always has room.
        """
        at_home = np.log1p(-np.minimum(offered(network).step_overflow, 1 - 1e-12))
        return np.asarray(self._mixing @ -np.expm1(self._counts @ at_home))

    def _pace(self, network: Network) -> np.ndarray:
        return np.concatenate([np.zeros(self._size), 1 / network.speed[network.queue_station], [1]])

    def _without_waits(self, queues: Waits, network: Network) -> np.ndarray:
        """The variance of each total if every wait were its mean."""
        pace, (case, left, right, covariance) = self._pace(network), self._pairs
        factors = np.concatenate([queues.mean, pace[self._size :]])
        routing = np.bincount(case, covariance * factors[left] * factors[right], len(self._norm))
        return np.maximum(routing, 0.0) + self._noise @ pace**2

    def _losses(self, waits: Waits, network: Network) -> np.ndarray:
        if not network.can_lose.any():
            return np.zeros(len(self._norm))
        return -np.expm1(self._risks @ np.log1p(-step_loss(network, waits.lost, waits.abandoned)))


def _joint_variance(
    chain: Chain, network: Network, steps: StepWaits, covariance: Covariance
) -> float:
    """Two waits of one patient correlate as the work ahead of them does, at their mean lag."""
    size, among, at = len(chain.taken), np.ix_(chain.steps, chain.steps), chain.first + chain.steps
    if chain.onward is None:
        ever = np.triu(np.ones((size, size)))
    else:
        ever = np.linalg.inv(np.eye(size) - chain.onward)
    later, own = ever - np.eye(size), slice(chain.first, chain.first + size)
    stay = network.step_duration[own] + steps.mean[own] + steps.closed_mean[own]
    lag, pairs = ratio((ever * stay) @ later, later)[among], (chain.taken[:, None] * later)[among]
    queues, swing = network.step_queue[at], steps.swing[at]
    # The part of a wait that follows the clock goes with the next one by the clock.
    by_chance = steps.variance[at] - np.maximum(2 * abs(swing) ** 2 - steps.closed_variance[at], 0)
    sd = np.sqrt(np.maximum(by_chance, 0.0))
    joint = np.outer(sd, sd) * covariance.correlation(queues[:, None], queues, lag)
    if swing.any():
        turn = np.exp((2j * np.pi - _CLOCK_FADES) * lag / followed_period(network))
        joint += 2 * (np.outer(swing, swing.conj()) * turn).real
    return float(2 * (pairs * joint).sum())


Row = tuple[np.ndarray, np.ndarray]


def _stack(rows: Sequence[Row], width: int) -> sparse.csr_array:
    case = np.repeat(np.arange(len(rows)), [len(columns) for columns, _ in rows])
    columns, values = map(np.concatenate, zip(*rows, strict=True))
    return sparse.csr_array((values, (case, columns)), (len(rows), width))


def _counted_chain(
    route: Route, counted: tuple[int, ...]
) -> tuple[float, np.ndarray, np.ndarray | None, np.ndarray, np.ndarray, np.ndarray | None]:
    """The chain from a patient's first counted step to the last, given that there is one.

    Gives the share of patients with such a step, the mean and covariance of how often they take
    each step on the way, which steps those are, how often they take each step from the very
    start until they are through, and the chain's moves.
    """
    if route.is_fixed:
        so_far = route.visits * (np.arange(len(route.steps)) <= counted[-1])
        return 1.0, route.visits, None, np.arange(counted[0], counted[-1] + 1), so_far, None
    size = len(route.steps)
    counts = np.isin(np.arange(size), counted)
    direct = route.transitions()
    first_counted = np.linalg.solve(np.eye(size) - direct * ~counts[:, None], np.diag(counts))
    ahead = first_counted.sum(axis=1)
    ahead[ahead < 1e-14] = 0
    # Doob's transform: keep only the moves that still lead to a counted step.
    onward = ratio(direct * ahead, ahead[:, None])
    share = route.entry_shares @ ahead
    taken, covariance = count_covariance(ratio(route.entry_shares @ first_counted, share), onward)
    so_far = ratio(route.visits * ahead, share)
    return float(share), taken, covariance, np.flatnonzero(taken > 1e-14), so_far, onward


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
