"""What the sums of a waiting list say about its share over the target.

The share is a ratio of sums over all futures, so a future with a long list weighs more than one
with a short list. It differs from a share of treated patients in two ways that matter here. The
list shrinks as capacity grows, down to nobody, so its size is no measure of how much a run has
seen. And those who are on it together have mostly waited alike, so they are not independent.
"""

from __future__ import annotations

import datetime
import math
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.model.norms import Norm
from toolkit.simulation.statistics.intervals import FEW_EVENTS, Batches, Estimate, Mean, Proportion
from toolkit.simulation.statistics.list_tallies import (
    OVER_TARGET,
    SIZE,
    WAITED,
    WAITED_SQUARED,
    are_within,
)

# A list that is always empty counts as so many patients in time, which meets any limit in use.
_SURE = 1e6
# A long spell has more patients, who are each on the list for longer. So a run that missed the
# longest has too low a figure and too low a spread. Its interval is widened by 1 + this / √events,
# as in an Edgeworth expansion. With 2, at least 95% of intervals hold an M/M/1 queue's share.
_SKEW = 2.0
# The mean wait so far is so skewed that a run's own spread is no guide. In an M/M/1 queue, its
# variance over its square is about that of one event in so many relaxation times.
_RELAXATIONS_PER_EVENT = 4.5

_Measurement = TypeVar("_Measurement", Proportion, Mean)


@dataclass(frozen=True)
class ListAtDate:
    """A waiting list at one moment.

    ``breach`` is its share who have waited ``within`` or longer, and ``mean`` their mean wait so
    far. Each ``_futures`` has that figure's percentiles between single futures, in which an empty
    list counts as 0. Without a ``today`` there is no ``date``.
    """

    date: datetime.date | None
    time: float
    size: Estimate
    breach: Estimate
    mean: Estimate
    size_futures: dict[str, float]
    breach_futures: dict[str, float]
    mean_futures: dict[str, float]


def time_seen(norm: Norm, spans: np.ndarray) -> np.ndarray:
    """Batches x stretches: for how long each was watched. A moment counts as the target time."""
    starts, ends = spans[:, :1], spans[:, 1:]
    if norm.at:
        return norm.within * are_within(np.array(norm.at), starts, ends)
    opens, closes = norm.during or (0.0, np.inf)
    starts = np.clip(starts, opens, closes)
    ends = np.clip(ends, opens, closes)
    if not norm.edges:
        return ends - starts
    edges = np.array(norm.edges)

    def so_far(times: np.ndarray) -> np.ndarray:
        cycles, rest = np.divmod(times, edges[-1]) if norm.follows_the_cycle else (0, times)
        return cycles * np.diff(edges) + np.clip(rest, edges[:-1], edges[1:])

    seen = so_far(ends) - so_far(starts)
    return np.where(seen > 1e-9 * norm.stretch, seen, 0.0)


def as_patients(network: Network, norm: Norm, sums: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Batches x stretches x columns, scaled to the patients who are expected to join the list.

    No figure changes by that. But the sums then have no unit of time, and those of two capacities
    have one denominator, as for any other norm. An empty list has them all in time.
    """
    routes = [network.routes[index] for index in norm.steps]
    joining = sum(route.rate for route in routes) * seen + sum(route.backlog for route in routes)
    expected = np.maximum(joining, 1.0) * (seen > 0)
    sizes = sums[..., SIZE].sum(axis=0)
    scaled = sums * ratio(expected.sum(axis=0), sizes)[:, None]
    scaled[..., SIZE] += expected * (sizes == 0)
    return scaled


def share_over_target(
    norm: Norm, sums: np.ndarray, seen: np.ndarray, batches: Batches
) -> Proportion:
    """From one stretch's sums by batch, as they were tallied, and for how long each was `seen`."""
    if not seen.any():
        return Proportion(math.nan, 0.0, math.inf)
    size = sums[:, SIZE].sum()
    if not size:
        return Proportion(0.0, _SURE if len(sums) > 1 else 0.0, math.inf)
    mean_size = size / (np.count_nonzero(seen) if norm.at else seen.sum())
    members = sums * (members_of(norm, sums, seen) / size)
    bunching = batches.bunching(*members.T[[WAITED, WAITED_SQUARED, SIZE]])
    share = batches.share(members[:, OVER_TARGET], members[:, SIZE], max(bunching, mean_size))
    if share.mean or len(sums) == 1:
        return share
    # A short list has few members, but their waits show how far off the target is. If waits have an
    # exponential tail, the share is exp(-margin). To be cautious, take its root, and let nobody
    # count for more patients than the margin.
    margin = float(ratio(norm.within * size, sums[:, WAITED].sum(), np.inf))
    by_waits = math.exp(min(margin / 2, math.log(_SURE)))
    return replace(share, sample=max(share.sample, min(by_waits, max(share.sample, 1) * margin)))


def allowing_for_skew(found: _Measurement) -> _Measurement:
    if not math.isfinite(found.events):
        return found
    widening = 1 + _SKEW / math.sqrt(max(found.events, FEW_EVENTS))
    return replace(found, sample=found.sample / widening**2)


def limited_by_theory(found: Mean, seen: np.ndarray, batches: Batches) -> Mean:
    """In the long run, a run is worth no more than its length allows."""
    if not (batches.is_steady and batches.memory and found.mean > 0):
        return found
    events = float(seen.sum()) / (_RELAXATIONS_PER_EVENT * batches.memory)
    return replace(found, sample=min(found.sample, events / found.mean))


def members_of(norm: Norm, sums: np.ndarray, seen: np.ndarray) -> float:
    """How many patients make up the sums.

    Over a time, each weighs as much as they wait, so this is Kish's effective number: the square of
    the sum of their waits over the sum of the squares. It is at least the mean size of the lists.
    """
    size, waited = sums[:, [SIZE, WAITED]].sum(axis=0)
    if norm.at:
        return float(size)
    return float(max(ratio(size**2, 2 * waited), ratio(sums[:, SIZE], seen).sum()))
