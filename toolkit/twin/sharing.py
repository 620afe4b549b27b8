"""What batches, breakdowns, teams and held servers add to the waits of stations on their own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.twin.bunches import per_visit
from toolkit.twin.erlang import erlang_c
from toolkit.twin.offered import Offered, offered
from toolkit.twin.stability import FULL

if TYPE_CHECKING:
    from toolkit.twin.qna import Waits

# Spillback passes up a chain of wards by one in each round, and few chains are longer.
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class _Extra:
    """A further wait: how often there is one, and its mean over all visits."""

    chance: np.ndarray
    mean: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """As if it were exponential."""
        return self.mean * ratio(self.mean, self.chance) * (2 - self.chance)

    def added_to(self, waits: Waits) -> Waits:
        """As if it were independent of the rest."""
        variance = self.variance
        return replace(
            waits,
            mean=waits.mean + self.mean,
            variance=waits.variance + variance,
            thesis_variance=waits.thesis_variance + variance,
            chance=1 - (1 - waits.chance) * (1 - self.chance),
        )


def with_sharing(waits: Waits, network: Network, demand: Offered, companions: np.ndarray) -> Waits:
    if companions.any():
        stations = np.arange(len(companions))
        waits = behind_companions(network, stations, companions).added_to(waits)
    if not network.has_rules.any():
        return waits
    alone = waits = _for_repairs(network, demand).added_to(waits)
    if network.needs.is_coupled.any():
        for _ in range(_ROUNDS):
            waits, remains = _spillback(alone, waits, network, demand)
            waits = _for_teams(alone, network).added_to(waits)
        waits = waits.scaled(remains, remains)
    # A visit on a server that the patient already holds has no wait of its own.
    queues = ratio(
        network.per_station(network.step_flow * (1 - network.step_reuse)), network.visit_rate, 1.0
    )
    variance = queues * (waits.variance + (1 - queues) * waits.mean**2)
    return replace(waits, mean=queues * waits.mean, variance=variance, chance=queues * waits.chance)


def behind_companions(network: Network, at: np.ndarray, others: np.ndarray) -> _Extra:
    """For patients who come to the stations `at` with so many others. On one server the mean is
    exact: half of a patient's companions go first.
    """
    demand = offered(network)
    spare = np.maximum(demand.servers - demand.erlangs, 1)[at] - 1
    overflows = np.maximum(others - spare, 0) * (network.room[at] > 0)
    chance = overflows / (others + 1)
    return _Extra(chance, ratio(overflows**2, others) / 2 * (demand.service / demand.servers)[at])


def _for_repairs(network: Network, demand: Offered) -> _Extra:
    """The interruptions, and finding every server down. Exact in the mean for one server whose
    time up is exponential.
    """
    chance, mean = np.zeros((2, len(network.stations)))
    for index, station in enumerate(network.stations):
        if failures := station.breakdowns:
            down, visit = 1 - failures.availability, network.mean_service[index]
            all_down = down ** demand.servers[index]
            chance[index] = 1 - (1 - all_down) * np.exp(-visit / failures.up.mean)
            mean[index] = all_down * failures.down.second / (2 * failures.down.mean)
            mean[index] += visit * down / failures.availability
    return _Extra(chance, mean)


def _for_teams(waits: Waits, network: Network) -> _Extra:
    members = network.needs.teams_of_steps
    never = np.exp(members @ np.log1p(-np.minimum(waits.chance, FULL)))
    return _Extra(per_visit(network, 1 - never), per_visit(network, members @ waits.mean))


def _spillback(
    alone: Waits, waits: Waits, network: Network, demand: Offered
) -> tuple[Waits, np.ndarray]:
    """Patients who wait in a server form a queue that is about geometric. Once it is longer than
    the station has servers to spare, the station's own arrivals join it, or are lost.

    Also gives the share of each station's wait that remains there, and has not spilled.
    """
    holders, targets, steps, shares = network.needs.waits_in_servers
    size = len(network.stations)
    pair, position = np.unique(holders * size + targets, return_inverse=True)
    holder, target = np.divmod(pair, size)
    flow = np.bincount(position, shares * network.step_flow[steps], len(pair))
    spare = np.maximum(demand.servers - demand.erlangs, 0.0)
    if_waiting = ratio(waits.mean, waits.chance)[target]
    queued = flow * if_waiting
    decay = np.clip(queued / (1 + queued), 1e-300, FULL)
    spills = waits.chance[target] * decay ** spare[holder]
    # A short queue seldom spills, but it does keep servers taken, within those that there are.
    waiting = np.bincount(holder, flow * waits.mean[target], size)
    erlangs = demand.erlangs + ratio(waiting * spare, waiting + spare)
    fuller = erlang_c(demand.servers, np.minimum(erlangs, FULL * demand.servers))
    crowding = np.maximum(fuller - alone.chance, 0) * (waiting > 0)
    spilling = -np.expm1(np.bincount(holder, np.log1p(-np.minimum(spills, FULL)), size))
    chance = np.maximum(spilling, crowding)
    if_crowded = ratio(ratio(erlangs, demand.rate), demand.servers - erlangs)
    mean = np.maximum(np.bincount(holder, spills * if_waiting, size), crowding * if_crowded)

    is_limited = np.isfinite(network.room)
    load = np.maximum(
        decay, np.minimum(demand.utilisation[target], 1e3) * (demand.utilisation[target] > 1)
    )
    full = _share_full(load, (spare + np.where(is_limited, network.room, 0))[holder])
    lost = is_limited * np.bincount(holder, waits.chance[target] * full, size)
    result = _Extra(chance * ~is_limited, mean * ~is_limited).added_to(alone)
    stays = 1 - decay ** spare[holder]
    spilled = np.bincount(target, flow * (1 - stays), size)
    remains = np.maximum(1 - ratio(spilled, network.visit_rate), 0.0)
    return replace(result, lost=np.minimum(np.maximum(alone.lost, lost), FULL)), remains


def _share_full(load: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Of an M/M/1 queue with so many places, for any load."""
    slope = np.where(abs(np.log(load)) < 1e-9, 1e-9, np.log(load))
    return np.expm1(-slope) / np.expm1(np.minimum(-slope * (places + 1), 700))
