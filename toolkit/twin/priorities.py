"""From a station's wait to that of each priority, by Cobham's formula."""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.twin.qna import Waits
from toolkit.twin.stability import FULL


def by_queue(waits: Waits, network: Network) -> Waits:
    """Exact in the mean for M/G/1, and for M/M/c with equal service rates."""
    station = network.queue_station
    if len(station) == len(network.stations):
        return waits
    work = network.per_queue(network.step_flow * network.step_moments[0])
    stays = 1 - waits.lost - waits.abandoned
    rho = np.minimum(network.utilisation * stays, FULL)[station]
    own = rho * ratio(work, network.load[station])
    before, so_far = np.zeros(len(station)), np.zeros(len(network.stations))
    for queue, at in enumerate(station):
        before[queue] = so_far[at]
        so_far[at] += own[queue]
    factor = (1 - rho) / ((1 - before) * np.maximum(1 - before - own, 1 - FULL))
    shared = Waits(*(getattr(waits, field.name)[station] for field in fields(Waits)))
    # More urgent patients who come meanwhile stretch a wait by whole busy periods.
    stretch = 2 * factor * shared.mean**2 * (1 - rho) * ratio(before, rho) / (1 - before) ** 2
    return replace(
        shared,
        mean=shared.mean * factor,
        variance=shared.variance * factor**2 + stretch,
        thesis_variance=shared.thesis_variance * factor**2 + stretch,
    )
