"""The whole distribution of a norm's total time, added up step by step along each pathway.

A mean and a variance cannot show that a few patients take a slow branch, or that a stay has two
humps. So each step's wait and work are laid on a lattice that ends at the target, and the total's
transform follows from the pathway's Markov chain. That takes a patient's waits to be independent.
What their going together adds is read from the moments in `tails`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from toolkit.model.distributions import Law
from toolkit.model.network import Network, ratio
from toolkit.twin import lattice
from toolkit.twin.distribution import step_laws
from toolkit.twin.refined import Solution
from toolkit.twin.tails import Chain, Exposure, tail_from_moments

# The steps share a budget of points, which takes some 20 ms. The most points make M/M/1 exact to
# six digits, and the fewest still round a time to under half a percent of the target.
_BUDGET = 2**15
_FEWEST_POINTS, _MOST_POINTS = 128, 4096
_NOISE = 1e-10  # of the transform: a smaller share cannot be told from 0


def targets(network: Network) -> np.ndarray:
    """Per norm: the time within which a patient must be through. A norm on the mean has none."""
    return np.array([np.inf if norm.is_of_mean else norm.within for norm in network.norms])


class Journeys:
    """`totals` holds the moments of the same times."""

    def __init__(self, solution: Solution, budget: int = _BUDGET) -> None:
        assert solution.steps
        self._network = solution.network
        self._waits = solution.steps
        self._laws = step_laws(self._network)
        self._speed = np.append(self._network.speed, 1.0)[self._network.step_station]
        exposure = Exposure(self._network)
        self._chains = exposure.chains
        self.totals = exposure.refined(solution)
        steps = sum(len(chain.steps) + len(chain.working) for chain in self._chains)
        affordable = 2 ** int(np.log2(max(budget / max(steps, 1), 1)))
        self._points = int(np.clip(affordable, _FEWEST_POINTS, _MOST_POINTS))

    def breach(self, within: np.ndarray) -> np.ndarray:
        """P(lost, or total >= within) per norm."""
        return self.breach_in_parts(within, np.ones(len(within)), 0)[1]

    def breach_in_parts(
        self, within: np.ndarray, stretch: np.ndarray, lean: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Per norm: the breach by work and delays alone, and with waits `stretch` times as long.

        With a `lean` of 1, totals that rounding may have put on either side of the target count as
        late, and with -1 as in time.
        """
        totals = self.totals
        cases = list(zip(self._chains, within[totals.norm], stretch[totals.norm], strict=True))
        by_work = np.array([self._late(chain, target, 0.0, lean) for chain, target, _ in cases])
        late = np.array([self._late(*case, lean) for case in cases])
        by_waits = np.clip(ratio(late - by_work, 1 - by_work), 0, 1)
        late = by_work + (1 - by_work) * self._with_joint_waits(by_waits, within)
        return totals.mix(by_work), totals.breach(late)

    def _with_joint_waits(self, late: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The lattice shows how far the true shape lies from a gamma's, in log-odds. The more the
        waits go together, the less of that holds for their sum.
        """
        totals = self.totals
        apart = replace(totals, case_variance=totals.case_variance - totals.case_joint_variance)
        variance = totals.case_variance + totals.cycle_variance
        joint = np.minimum(ratio(np.abs(totals.case_joint_variance), variance), 1)
        shape = _log_odds(late) - _log_odds(apart.late(within))
        together = special.expit(_log_odds(totals.late(within)) + (1 - joint) * shape)
        return np.where(joint > 0, together, late)

    def _late(self, chain: Chain, within: float, stretch: float, lean: int) -> float:
        """The share of one case's patients whose total is at least `within`."""
        if within == np.inf or not (stretch or len(chain.working)):
            return 0.0
        working = chain.first + chain.working
        # What every patient is sure to take is set aside, so that it is not rounded.
        sure = (
            np.array([self._laws[step].least for step in working]) * chain.taken_once[chain.working]
        )
        room = within * (1 - 1e-9) - sure @ (1 / self._speed[working])
        if room <= 0:
            return 1.0
        # Only work has values that many patients share, and each is off by half a point at most.
        room *= np.exp(-lean * chain.taken[chain.working].sum() / (2 * self._points))
        # A time is rounded to the nearest point, and the last point's upper edge is the target.
        edges = room * (np.arange(self._points) + 0.5) / (self._points - 0.5)
        transforms = np.ones((len(chain.taken), self._points + 1), complex)
        for step, least in zip(working.tolist(), sure.tolist(), strict=True):
            done = _done_by(self._laws[step], least + edges * self._speed[step])
            transforms[step - chain.first] *= _transform(done)
        for step in chain.steps.tolist() if stretch else ():
            waiting = self._still_waiting(chain.first + step, edges / stretch)
            transforms[step] *= _transform(1 - waiting)
        late = 1 - float(lattice.chances(_along(chain, transforms)).sum())
        return late if late > _NOISE else 0.0

    def _still_waiting(self, step: int, times: np.ndarray) -> np.ndarray:
        waits = self._waits
        if shape := waits.shapes.get(step):
            return shape.beyond(times)
        columns = waits.chance, waits.mean, waits.variance, waits.closed_mean, waits.closed_variance
        return tail_from_moments(times, *(column[[step]] for column in columns))


def _log_odds(share: np.ndarray) -> np.ndarray:
    return special.logit(np.clip(share, _NOISE, 1 - _NOISE))


def _done_by(law: Law, times: np.ndarray) -> np.ndarray:
    return law.cdf(times) if law.cdf else 1.0 * (times >= law.mean)


def _transform(up_to_edges: np.ndarray) -> np.ndarray:
    return lattice.transform(np.diff(up_to_edges, prepend=0.0))


def _along(chain: Chain, transforms: np.ndarray) -> np.ndarray:
    """The total's transform. From a step on, it is the step's own times that of what follows."""
    if chain.onward is None:
        return transforms.prod(axis=0)
    steps, frequencies = transforms.shape
    own = transforms.T.ravel()
    moves = sparse.kron(sparse.eye_array(frequencies), sparse.csr_array(chain.onward), format="csr")
    system = sparse.eye_array(len(own)) - sparse.diags_array(own) @ moves
    leaves = np.tile(1 - chain.onward.sum(axis=1), frequencies)
    from_each = spsolve(sparse.csc_array(system), own * leaves, permc_spec="NATURAL")
    entry = chain.taken - chain.taken @ chain.onward
    return from_each.reshape(frequencies, steps) @ entry
