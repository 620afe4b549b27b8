"""From a station's wait to that of each priority, by Cobham's formula."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from toolkit.model.network import Network, ratio
from toolkit.twin.erlang import erlang_c
from toolkit.twin.offered import Offered, offered
from toolkit.twin.qna import Waits
from toolkit.twin.stability import FULL

# A queue's wait is the difference of two levels' estimates. Lest that vanish, it is kept to at
# least this part of what its own level alone would give.
_LEAST_PART = 0.3


def by_level(network: Network, values: np.ndarray) -> np.ndarray:
    """Adds up over each queue's *level*: itself, and the more urgent queues of its station."""
    totals, so_far = np.zeros(values.shape), np.zeros((len(network.stations), *values.shape[1:]))
    for queue, at in enumerate(network.queue_station.tolist()):
        so_far[at] += values[queue]
        totals[queue] = so_far[at]
    return totals


def cobham(network: Network, utilisation: np.ndarray) -> tuple[np.ndarray, ...]:
    """Per queue: its wait over its station's; the utilisation by the more urgent; and its own."""
    station = network.queue_station
    work = network.per_queue(network.step_flow * network.step_moments[0])
    own = utilisation[station] * ratio(work, network.load[station])
    before = by_level(network, own) - own
    free = np.maximum(1 - before - own, 1 - FULL)
    return (1 - utilisation[station]) / ((1 - before) * free), before, own


def starve_each_other(network: Network) -> np.ndarray:
    """Per station: whether it is in a circle where urgent visits hold back the patients who would
    be urgent at the next station. They then take turns to stand idle, and may be overloaded
    while each has time to spare (Lu and Kumar 1991).
    """
    station, steps = network.queue_station, len(network.step_queue)
    if not network.has_priorities:
        return np.zeros(len(station), bool)
    order = np.argsort(station, kind="stable")
    is_pair = np.diff(station[order]) == 0
    urgent, held_back = order[:-1][is_pair], order[1:][is_pair]
    # One graph of the queues and the delays, in which a queue also leads to the one it holds back.
    node = np.where(network.step_queue < 0, len(station) + np.arange(steps), network.step_queue)
    source, target = network.step_links.nonzero()
    edges = np.append(node[source], urgent), np.append(node[target], held_back)
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), (len(station) + steps,) * 2)
    circle = connected_components(graph, connection="strong")[1]
    closing = urgent[circle[urgent] == circle[held_back]]
    circles, stations = np.unique([circle[closing], station[closing]], axis=1)
    is_shared = np.bincount(circles)[circles] > 1
    return np.isin(np.arange(len(network.stations)), stations[is_shared])


def by_queue(waits: Waits, network: Network) -> Waits:
    """Exact in the mean for M/G/1, and for M/M/c with equal service rates."""
    station = network.queue_station
    if not network.has_priorities:
        return waits
    demand = offered(network)
    utilisation = np.minimum(demand.utilisation * (1 - waits.lost - waits.abandoned), FULL)
    rho, (factor, before, own) = utilisation[station], cobham(network, utilisation)
    per_station = {k: v for k, v in vars(waits).items() if k != "level_variability"}
    shared = replace(waits, **{key: values[station] for key, values in per_station.items()})
    factor = _by_variability(network, shared, factor, before, own)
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


def _by_variability(
    network: Network, shared: Waits, cobhams: np.ndarray, before: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """Each queue's wait over its station's, when their work is not equally variable.

    The work that waits at a level follows from the variability of its own work, and from single
    visits of the less urgent. A queue has what its level has more than the one before.
    """
    station = network.queue_station
    free = np.maximum(1 - before - own, 1 - FULL)
    spare = np.maximum(1 - np.bincount(station, own)[station], 1 - FULL)
    variability = shared.level_variability
    if variability is None:
        # The urgent never meet the long queue, and so not the slow swings that build it up.
        variability = shared.short_run + (1 - shared.short_run) * spare / free
    second = network.per_queue(network.step_flow * network.step_moments[1])
    part = ratio(by_level(network, second), np.bincount(station, second)[station], 1.0)
    felt = part * variability + (1 - part) * shared.short_run
    order, rise = np.argsort(station, kind="stable"), np.zeros(len(station))
    rise[order] = np.diff(felt[order], prepend=0)  # at a station's first queue, `before` is 0
    gained = ratio(rise * before * free, own)
    return cobhams * np.maximum(felt + gained, _LEAST_PART * felt)


def variance_by_queue(queues: Waits, network: Network) -> np.ndarray:
    """Of each queue's wait, in the shape of Kesten and Runnenburg's second moment for M/G/1."""
    station = network.queue_station
    if not network.has_priorities:
        return queues.variance
    rho = np.minimum(offered(network).utilisation, FULL)[station]
    scale = ratio(rho, network.load[station])
    own = np.array(
        [
            network.per_queue(network.step_flow * m) * scale**k
            for k, m in enumerate(network.step_moments, 1)
        ]
    )
    up_to = by_level(network, own.T).T
    _, second, third = (np.bincount(station, row)[station] for row in own)
    free, free_before = (np.maximum(1 - load, 1 - FULL) for load in (up_to[0], up_to[0] - own[0]))
    by_visits = ratio(4 * third * free, 3 * second**2)
    by_others = 2 * ratio(up_to[1] + (up_to[1] - own[1]) * free / free_before, second)
    squares = (by_visits + by_others) * ratio(rho, queues.chance)
    is_plain = (np.bincount(station) == 1) | network.setting("preemptive") | network.has_rules
    return np.where(is_plain[station], queues.variance, queues.mean**2 * np.maximum(squares - 1, 0))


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
    so_far = by_level(network, second)
    residual = overall * (1 - total) * ratio(so_far, np.bincount(station, second)[station])
    visit = ratio(own, network.per_queue(network.step_flow))
    on_one = (visit * before + residual / (1 - up_to)) / np.maximum(1 - before, 1 - FULL)
    return np.where(servers == 1, on_one, on_several)
