"""Erlang's formulas, for any positive number of servers so that a solver can vary it smoothly."""

from dataclasses import dataclass

import numpy as np
from scipy import special


def erlang_b(servers: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The share of arrivals that finds all servers busy when nobody can wait."""
    offered = np.maximum(offered, 1e-300)
    top = np.exp(servers * np.log(offered) - offered - special.gammaln(servers + 1))
    bottom = special.gammaincc(servers + 1, offered)
    # Far into overload both underflow, and all but the servers' own share is lost.
    overload = 1 - servers / np.maximum(offered, servers)
    return np.where(bottom > 1e-250, top / np.maximum(bottom, 1e-250), overload)


def erlang_c(servers: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The share of arrivals that must wait at an M/M/c queue."""
    blocked = erlang_b(servers, offered)
    return blocked / (1 - offered / servers * (1 - blocked))


def trunk_reservation(
    servers: float, reserved: int, offered: float, barred_share: float
) -> tuple[float, float]:
    """The losses of those who may use the last `reserved` servers, and of those who may not.

    Exact if all stays are exponential with one mean.
    """
    shared = max(servers - reserved, 0.0)
    at_the_reserve = float(erlang_b(np.array(shared), np.array(offered)))
    onward = np.maximum(offered * (1 - barred_share), 1e-300) / (
        shared + np.arange(1, reserved + 1)
    )
    logs = np.log(max(at_the_reserve, 1e-300)) + np.cumsum([0.0, *np.log(onward)])
    total = np.logaddexp(special.logsumexp(logs), np.log(max(1 - at_the_reserve, 1e-300)))
    return float(np.exp(logs[-1] - total)), float(np.exp(special.logsumexp(logs) - total))


@dataclass(frozen=True)
class LossQueue:
    """`lost` and `abandoned` are shares of all arrivals; the rest is of those who were let in."""

    lost: float
    abandoned: float
    chance: float
    mean: float
    variance: float


def loss_queue(
    rate: float,
    service: float,
    servers: float,
    room: float,
    impatience: float,
    ca2: float,
    cs2: float,
) -> LossQueue:
    """The M/M/c/K+M queue, which holds Erlang B, Erlang A and M/M/c/K, corrected for variability.

    A queue's length scales with v = (ca² + cs²) / 2, so it is counted in units of v patients.
    Blocking by bunched arrivals follows Hayward's approximation. `impatience` is 1 / mean patience.
    """
    v = max((ca2 + cs2) / 2, 0.02)
    peakedness = max(1 + (ca2 - 1) / (1 + min(cs2, 1)), 0.1)
    blocked = float(erlang_b(np.array(servers / peakedness), np.array(rate * service / peakedness)))
    finishing, leaving, places = servers / service, impatience * v, room / v
    # Beyond this many places the queue is never seen.
    reach = 40 / (1 - rate / finishing) if rate < finishing else np.inf
    if leaving:
        reach = min(reach, max(rate - finishing, 0) / leaving + 10 * (rate / leaving) ** 0.5 + 40)
    count = int(np.ceil(min(places, reach, 200_000)))
    position = np.arange(1, count + 1)
    moving = finishing + position * leaving
    # A fraction of a place admits that fraction of those who come for it.
    admits = np.clip(places - np.arange(count + 1), 0, 1)
    logs = np.cumsum(np.log(np.concatenate([[max(blocked, 1e-300)], rate * admits[:-1] / moving])))
    top = max(logs.max(), 0.0)
    busy = np.exp(logs - top)  # all servers busy, with 0, 1, ... waiting
    total = (1 - blocked) * np.exp(-top) + busy.sum()
    joins = busy[:-1] * admits[:-1] / total
    lost = float(busy @ (1 - admits) / total)
    admitted = max(1 - lost, 1e-300)
    wait = position / moving
    mean = v * float(joins @ wait) / admitted
    second = v**2 * float(joins @ (2 * np.cumsum(wait) / moving)) / admitted
    abandoned = min(impatience * mean, 1.0) * admitted
    return LossQueue(lost, abandoned, float(joins.sum()) / admitted, mean, max(second - mean**2, 0))
