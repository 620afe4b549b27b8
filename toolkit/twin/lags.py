"""How long after their arrival patients bring their work: recalls, loops and long stays.

A *lag* is the time from a patient's arrival to a step, waits aside. Its moments follow from the
pathways' Markov chains. What matters is the minority with a long lag, so tails are taken from a
gamma that is fitted to the size-biased lag, in which that minority dominates.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass

import numpy as np
from scipy import special

from toolkit.model.discharge import moments_of_sum
from toolkit.model.network import Network, ratio
from toolkit.twin.losses import thinned

# The load that may still be missing after a warm-up, as a share of the spare capacity. A breach of
# 5% changes by about three times that share of itself.
MISSING_SHARE_OF_SPARE = 0.002
_LEAST_SPARE = 0.001
_LAST_PATIENT = 1e-9
_journeys: weakref.WeakKeyDictionary[Network, float] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Lag:
    """Of one or more sets of visits: the mean lag, and the typical lag of those that are late."""

    mean: np.ndarray
    when_late: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray) -> Lag:
        return cls(ratio(moments[1], moments[0]), ratio(moments[2], moments[1]))

    def overlap(self, length: float) -> float:
        """About the share of pairs of visits that meet in a queue, though their patients came in
        different batches of this length.
        """
        return min(2 * float(np.max(self.mean / (length + self.when_late), initial=0.0)), 1.0)


def lag_moments(network: Network) -> np.ndarray:
    """Four rows, by step: the mean over patients of Σ lag^k, summed over their visits to it."""
    durations = _durations(network)
    reached = np.zeros(durations.shape)
    reached[0] = network.step_visits
    for power in (1, 2, 3):
        # The lag that a step passes on is the one that reached it, plus its own time.
        without_own_term = moments_of_sum(reached, durations)[power]
        reached[power] = network.carried_on(without_own_term)
    return reached


def station_lags(network: Network, moments: np.ndarray) -> np.ndarray:
    """The same by station, each visit weighted by its work."""
    weight = ratio(network.step_load, network.step_visits)
    return np.array([network.per_station(weight * row) for row in moments])


def fill_time(network: Network, tolerance: float = MISSING_SHARE_OF_SPARE) -> np.ndarray:
    """Per station: how long after an empty start its long-run load is there.

    The load that may still be missing is `tolerance` times the spare capacity.
    """
    network = thinned(network)
    # Many servers, or losses, make a queue feel a change in load of 1 / √servers.
    servers = np.where(network.has_slots, np.maximum(network.places, 1), network.mean_servers)
    sensitive_to = np.minimum(abs(1 - network.utilisation), servers**-0.5)
    missing = tolerance * np.maximum(sensitive_to, _LEAST_SPARE)
    lags = station_lags(network, lag_moments(network))
    arriving = _exceeded_by(lags, ratio(missing, _late_share(lags), 1.0))
    under_way = network.step_flow * _works(network)
    stays = [network.per_station(row) + network.needs.taken_besides @ row for row in under_way]
    return arriving + _exceeded_by(np.array(stays), missing)


def longest_journey(network: Network) -> float:
    """A time without waits that about one patient in a billion exceeds. Every run asks for it."""
    if network not in _journeys:
        _journeys[network] = _longest_journey(network)
    return _journeys[network]


def _longest_journey(network: Network) -> float:
    reached, durations = lag_moments(network), _durations(network)
    ended = np.array([network.per_route(row) for row in moments_of_sum(reached, durations)])
    times = _exceeded_by(ended, ratio(np.array(_LAST_PATIENT), _late_share(ended), 1.0))
    return float(times[[route.has_patients for route in network.routes]].max())


def _works(network: Network) -> np.ndarray:
    """Moments 0 to 3 of each step's own time at the present speeds, until discharge."""
    speed = np.append(network.speed, 1.0)[network.step_station]
    works = np.array([np.ones(len(speed)), *(network.step_moments / speed ** np.c_[1:4])])
    if not network.has_discharge.any():
        return works
    with_discharge = moments_of_sum(works, network.discharge_moments[:, network.step_station])
    return np.where(network.step_discharge > 0, with_discharge, works)


def _durations(network: Network) -> np.ndarray:
    """The same, with the closed hours that a visit may have to wait through."""
    closed = np.zeros(len(network.stations) + 1)
    for index, roster in network.rosters.items():
        closed[index] = roster.period * (1 - roster.open_share)
    for index, station in enumerate(network.stations):
        if station.slots:
            closed[index] = station.slots.period
    return moments_of_sum(_works(network), closed[network.step_station] ** np.c_[0:4])


def _late_share(moments: np.ndarray) -> np.ndarray:
    """Exact where the lag is either 0 or one fixed time."""
    return ratio(moments[1] ** 2, moments[0] * moments[2])


def _exceeded_by(moments: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The time that `share` of the size-biased distribution exceeds."""
    mean = ratio(moments[2], moments[1])
    scv = np.maximum(ratio(moments[3] * moments[1], moments[2] ** 2) - 1, 1e-8)
    # With an enormous SCV, a gamma has nearly all of its mass at 0, which no real time has.
    times = mean * np.maximum(scv * special.gammainccinv(1 / scv, np.minimum(share, 1.0)), 1.0)
    return times * (share < 1)
