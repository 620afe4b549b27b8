"""A queue whose patients give up, each kind after a patience of its own, of any distribution.

The *offered wait* is what a patient would wait who never gave up. Its density follows from the work
of those who would still be there (Baccelli and Hébuterne 1981), exactly so for M/M/c+G.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.model.distributions import Law, is_exponential
from toolkit.model.network import Network, ratio
from toolkit.twin.distribution import Distribution
from toolkit.twin.erlang import LossQueue, erlang_b
from toolkit.twin.many_servers import felt_scv
from toolkit.twin.offered import offered

_POINTS = 600
_LOG_DENSITY_RANGE = 30
_LEAST_FACTOR = 0.02
_OTHERS_LEAVE = 3  # a queue has lasted about so many times as long as the wait that it gives


@dataclass(frozen=True, eq=False)
class Impatient:
    queue: LossQueue
    offered_wait: Distribution


def has_odd_patience(network: Network) -> np.ndarray:
    """Per station: whether patience is not exponential and alike for all, as Erlang A needs."""
    steps = (law for route in network.routes for law in route.patience)
    is_memoryless = np.array(
        [law is not None and is_exponential(law.mean, law.second, law.third) for law in steps]
    )
    usual = np.append(network.impatience, 0.0)[network.step_station]
    is_odd = (usual > 0) & ~(is_memoryless & np.isclose(network.step_impatience, usual))
    return network.per_station(is_odd * network.step_flow) > 0


def gone_by(patience: Law, waits: np.ndarray) -> np.ndarray:
    """The share whose patience has run out after each of these waits."""
    return np.clip(patience.cdf(waits), 0, 1) if patience.cdf else waits >= patience.mean


def staying(network: Network, steps: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Steps x waits: the share of the step's patients who would wait so long."""
    laws = [law for route in network.routes for law in route.patience]
    gone = [gone_by(law, waits) if (law := laws[n]) else 0 * waits for n in steps]
    return 1 - np.array(gone) * (waits > 0)


def impatient_queue(network: Network, station: int, ca2: float) -> Impatient:
    demand = offered(network)
    steps = np.flatnonzero(network.step_station == station)
    servers, erlangs, room = demand.servers[station], demand.erlangs[station], network.room[station]
    flow, load = (x[steps] / x[steps].sum() for x in (network.step_flow, network.step_load))
    visit, cs2 = demand.service[station], demand.scv[station]
    mean_work = network.load[station] / network.visit_rate[station]
    squares = flow * network.step_moments[1, steps] / mean_work**2

    def density(edges: np.ndarray) -> tuple[Any, ...]:
        middles = (edges[1:] + edges[:-1]) / 2
        stays = staying(network, steps, middles)
        # Those who wait may have longer visits than the average, and then the queue moves slower.
        pace = servers / visit * ratio(flow @ stays, load @ stays, 1.0)
        remaining = erlangs * (load @ stays)
        scv = ratio((squares @ stays) * (flow @ stays), (load @ stays) ** 2, 2.0) - 1
        factor = np.maximum((ca2 + felt_scv(servers, remaining, scv)) / 2, _LEAST_FACTOR)
        # At first many servers still hold the others, who came while there was no queue.
        others = (1 - 1 / max(servers, 1)) * np.exp(-_OTHERS_LEAVE * middles / visit)
        faster = others * (servers / visit - pace)
        admits = np.ones(len(middles))
        if room < np.inf:
            # Given the wait, the number ahead is Poisson, cut off at the room: that is Erlang B.
            joined = remaining / servers * pace * np.diff(edges)
            admits -= erlang_b(room / factor, (joined.cumsum() - joined / 2) / factor)
        growth = ((remaining * admits / servers - 1) * pace - faster) / factor * np.diff(edges)
        return (
            middles,
            stays,
            admits,
            growth.cumsum() - growth / 2,
            (pace[0] + faster[0]) / factor[0],
        )

    edges = np.append(0, visit / servers * np.geomspace(1e-3, 1e7, _POINTS))
    logs = density(edges)[3]
    last = np.flatnonzero(logs > logs.max() - _LOG_DENSITY_RANGE)[-1]
    edges = edges[last + 1] * np.linspace(0, 1, _POINTS + 1) ** 2
    waits, stays, admits, logs, at_zero = density(edges)
    peakedness = max(1 + (ca2 - 1) / (1 + min(cs2, 1)), 0.1)
    blocked = float(erlang_b(np.array(servers / peakedness), np.array(erlangs / peakedness)))
    top = max(logs.max(), 0.0)
    mass = blocked * at_zero * np.exp(logs - top) * np.diff(edges)
    total = (1 - blocked) * np.exp(-top) + mass.sum()
    lost = float((mass * (1 - admits)).sum() / total)
    mass = mass * admits / total / max(1 - lost, 1e-300)

    # Whoever gives up has waited for their patience, and the others for the offered wait.
    reached = (mass[::-1].cumsum()[::-1] - mass / 2) * (flow @ stays) * np.diff(edges)
    mean, second = reached.sum(), 2 * reached @ waits
    gives_up = np.clip((1 - stays) @ mass, 0.0, 1 - 1e-12)
    chance = float(mass.sum())
    queue = LossQueue(lost, flow @ gives_up * (1 - lost), chance, mean, max(second - mean**2, 0.0))
    offered_wait = Distribution(np.append(0, waits), np.append(1 - chance, mass))
    return Impatient(queue, offered_wait)
