"""A custom model as a run showed it, for theory to work on.

Theory sets a run's warm-up, judges stability, and says how long a queue remembers. It reads only
what the model declares, which a user's components may overrule. So a run's own sums replace the
declared routes, and give each station the speed at which theory has it as busy as it really was.

A station that *responds* to its queue, by opening beds or losing patients, can be nearly always
busy and still have short waits. Theory would take it for one that is about to explode, so there
the waits say how much capacity is to spare.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.building import with_routes
from toolkit.model.network import Network, ratio
from toolkit.model.routes import with_observed_moves
from toolkit.simulation.ledger import HELD
from toolkit.simulation.statistics import conduct
from toolkit.simulation.statistics.tallies import ABANDONED, WAIT, WAITED, Tallies

# Work differs from the declared beyond chance at so many standard errors.
_BEYOND_CHANCE = 4
# Of the spare capacity that waits suggest, this share is believed. Memory is then 4 times as long.
_BELIEVED = 0.5
# Waits are those of the long run once a replication has lasted so many relaxation times. A queue
# that is just unstable, and starts empty, seems to have a relaxation time longer than the run.
_RELAXATIONS_TO_SETTLE = 10
_FEWEST_WAITS = 100
_LEAST_FACTOR = 1e-6


@dataclass(frozen=True, eq=False)
class Observed:
    """Arrays run over the stations.

    Attributes
    ----------
    network : Network
        With the routes that patients took.
    work_factor : array
        How many times as much of its capacity a station's visits take as the model states.
        Exactly 1 where the components change nothing.
    queue_factor : array
        The same as far as its queue goes: lower, where the waits show more to spare.
    has_settled : array
        Whether it responds to its queue, and its waits show that it keeps up.
    """

    network: Network
    work_factor: np.ndarray
    queue_factor: np.ndarray
    has_settled: np.ndarray

    @classmethod
    def as_declared(cls, network: Network) -> Observed:
        ones = np.ones(len(network.stations))
        return cls(network, ones, ones, ones == 0)

    @property
    def theory(self) -> Network:
        """The network whose queues behave as those of the run."""
        return self.network.slowed(self.queue_factor)


def observed(network: Network, tallies: Tallies) -> Observed:
    if tallies.conduct is None:
        return Observed.as_declared(network)
    network = _rerouted(network, tallies.conduct)
    factor = _work_factor(network, tallies, tallies.conduct)
    gave_up = tallies.stations[..., ABANDONED].sum(axis=0) > 0
    is_rerouted = any(route.chooses_steps for route in network.routes)
    responds = (factor != 1) | is_rerouted | gave_up & ~network.can_lose
    spare = _spare_by_waits(network, tallies, factor)
    has_settled = responds & (spare > 0)
    eased = ratio(network.capacity, network.load, np.inf) * (1 - spare)
    queue_factor = np.where(has_settled, np.minimum(factor, eased), factor)
    return Observed(network, factor, queue_factor, has_settled)


def _rerouted(network: Network, seen: conduct.Conduct) -> Network:
    if not any(route.chooses_steps for route in network.routes):
        return network
    routes = list(network.routes)
    for index, route in enumerate(network.routes):
        if not route.chooses_steps:
            continue
        first, size = network.first_step[index], len(route.steps)
        moves = np.zeros((size, size + 1))
        for (source, target), count in seen.moves.items():
            if first <= source < first + size:
                moves[source - first, size if target == conduct.HOME else target - first] = count
        routes[index] = with_observed_moves(route, moves)
    return with_routes(network, routes)


def _work_factor(network: Network, tallies: Tallies, seen: conduct.Conduct) -> np.ndarray:
    sums = seen.stations.T
    # Where the model itself interrupts or holds, theory allows for that already.
    besides = sums[conduct.INTERRUPTED] + tallies.time_in(HELD).sum(axis=0)
    taken = sums[conduct.TAKEN] + besides * ~network.has_rules
    slowness = ratio(taken, sums[conduct.STATED] / network.speed, 1.0)
    presence = ratio(tallies.mean_on_duty(network), network.mean_servers, 1.0)
    factor = slowness * _change_in_work(network, seen) * _share_who_stay(network, seen)
    return np.maximum(np.round(factor / np.maximum(presence, _LEAST_FACTOR), 9), _LEAST_FACTOR)


def _change_in_work(network: Network, seen: conduct.Conduct) -> np.ndarray:
    """By hooks that set `work`."""
    finished = seen.steps[:, conduct.FINISHED]
    mean, second, _ = network.step_moments
    expected = network.per_station(finished * mean)
    error = np.sqrt(network.per_station(finished * np.maximum(second - mean**2, 0)))
    work = network.per_station(seen.steps[:, conduct.WORK])
    is_changed = abs(work - expected) > _BEYOND_CHANCE * error + 1e-9 * expected
    return np.where(is_changed, ratio(work, expected, 1.0), 1.0)


def _share_who_stay(network: Network, seen: conduct.Conduct) -> np.ndarray:
    """Theory allows only for the losses that the model declares."""
    finished = network.per_station(seen.steps[:, conduct.FINISHED])
    gave_up = network.per_station(seen.steps[:, conduct.GIVEN_UP])
    return np.where(network.can_lose, 1.0, ratio(finished, finished + gave_up, 1.0))


def _spare_by_waits(network: Network, tallies: Tallies, factor: np.ndarray) -> np.ndarray:
    """As a share of capacity; 0 where the run is too short to tell.

    In heavy traffic those who wait do so for σ² / 2 over that share, with σ² the variance of the
    work that comes, in the station's own time (Kingman 1962). The relaxation time is 2σ² over its
    square.
    """
    sums = tallies.stations.sum(axis=0).T
    variance = network.load_variance * ratio(factor, network.capacity) ** 2
    spare = np.minimum(_BELIEVED * ratio(variance / 2, ratio(sums[WAIT], sums[WAITED])), _BELIEVED)
    relaxation = ratio(2 * variance, spare**2, np.inf)
    is_long = tallies.spans[:, 1].max() > _RELAXATIONS_TO_SETTLE * relaxation
    return spare * (is_long & (sums[WAITED] >= _FEWEST_WAITS))
