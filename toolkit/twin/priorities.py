"""From a station's wait to that of each priority, by Cobham's formula."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.twin.erlang import erlang_c
from toolkit.twin.offered import Offered, offered
from toolkit.twin.qna import Waits
from toolkit.twin.stability import FULL

_COUPLING_POWER = 0.6  # chosen on the tuning seeds of benchmarks/twin_accuracy.py


def cobham(network: Network, utilisation: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per queue: its wait over its station's; the utilisation by the more urgent; and its own."""
    station = network.queue_station
    work = network.per_queue(network.step_flow * network.step_moments[0])
    own = utilisation[station] * ratio(work, network.load[station])
    before, so_far = np.zeros(len(station)), np.zeros(len(network.stations))
    for queue, at in enumerate(station):
        before[queue] = so_far[at]
        so_far[at] += own[queue]
    free = np.maximum(1 - before - own, 1 - FULL)
    return (1 - utilisation[station]) / ((1 - before) * free), before, own


def by_queue(waits: Waits, network: Network) -> Waits:
    """Exact in the mean for M/G/1, and for M/M/c with equal service rates."""
    station = network.queue_station
    if len(station) == len(network.stations):
        return waits
    demand = offered(network)
    utilisation = np.minimum(demand.utilisation * (1 - waits.lost - waits.abandoned), FULL)
    rho, (factor, before, own) = utilisation[station], cobham(network, utilisation)
    shared = Waits(*(getattr(waits, field.name)[station] for field in fields(Waits)))
    # The urgent never meet the long queue, and so not the slow swings that build it up.
    of_whole = (1 - rho) / np.maximum(1 - before - own, 1 - FULL)
    factor = factor * (1 + (shared.short_run - 1) * (1 - of_whole))
    if (preempts := network.setting("preemptive")[station]).any():
        interrupted = _when_preemptive(network, demand, shared.mean, before, own)
        factor = np.where(preempts, ratio(interrupted, shared.mean, 1.0), factor)
    # More urgent patients who come meanwhile stretch a wait by whole busy periods.
    stretch = 2 * factor * shared.mean**2 * (1 - rho) * ratio(before, rho) / (1 - before) ** 2
    return replace(
        shared,
        mean=shared.mean * factor,
        variance=shared.variance * factor**2 + stretch,
        thesis_variance=shared.thesis_variance * factor**2 + stretch,
    )


def shape_by_queue(queues: Waits, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each queue's wait, and how far that wait goes with all its station's work.

    The first has the shape of Kesten and Runnenburg's second moment for M/G/1.
    """
    station = network.queue_station
    if len(station) == len(network.stations):
        return queues.variance, np.ones(len(station))
    rho = np.minimum(offered(network).utilisation, FULL)[station]
    scale = ratio(rho, network.load[station])
    own = np.array(
        [
            network.per_queue(network.step_flow * m) * scale**k
            for k, m in enumerate(network.step_moments, 1)
        ]
    )
    up_to = np.zeros(own.shape)
    for at in range(len(network.stations)):
        up_to[:, station == at] = own[:, station == at].cumsum(axis=1)
    _, second, third = (np.bincount(station, row)[station] for row in own)
    free, free_before = (np.maximum(1 - load, 1 - FULL) for load in (up_to[0], up_to[0] - own[0]))
    by_visits = ratio(4 * third * free, 3 * second**2)
    by_others = 2 * ratio(up_to[1] + (up_to[1] - own[1]) * free / free_before, second)
    squares = (by_visits + by_others) * ratio(rho, queues.chance)
    is_plain = (np.bincount(station) == 1) | network.setting("preemptive") | network.has_rules
    variance = np.where(
        is_plain[station], queues.variance, queues.mean**2 * np.maximum(squares - 1, 0)
    )
    return variance, ((1 - rho) / free) ** _COUPLING_POWER


def _when_preemptive(
    network: Network, demand: Offered, overall: np.ndarray, before: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Each queue's mean wait, interruptions included. Its patients never notice the less urgent."""
    station = network.queue_station
    servers, up_to = demand.servers[station], np.minimum(before + own, FULL)
    total = np.minimum(np.bincount(station, own)[station], FULL)

    def queued(utilisation: np.ndarray) -> np.ndarray:
        return erlang_c(servers, utilisation * servers) * utilisation / (1 - utilisation)

    on_several = overall * ratio((queued(up_to) - queued(before)) * total, queued(total) * own)
    second = network.per_queue(network.step_flow * network.step_moments[1])
    so_far = np.array([second[: n + 1] @ (station[: n + 1] == at) for n, at in enumerate(station)])
    residual = overall * (1 - total) * ratio(so_far, np.bincount(station, second)[station])
    visit = ratio(own, network.per_queue(network.step_flow))
    on_one = (visit * before + residual / (1 - up_to)) / np.maximum(1 - before, 1 - FULL)
    return np.where(servers == 1, on_one, on_several)
