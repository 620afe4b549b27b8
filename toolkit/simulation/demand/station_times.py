"""The chance that belongs to a station and not to a patient: turnovers and breakdowns."""

from __future__ import annotations

import numpy as np

from toolkit.model.distributions import constant
from toolkit.model.network import Network
from toolkit.simulation.demand.pool import Pool, Source
from toolkit.simulation.demand.seed import Seed

# Station n's sources are KINDS x n plus one of these.
TURNOVER_TIME, UP_TIME, DOWN_TIME = range(KINDS := 3)
_DRAWS = 2048


def station_times(network: Network, seed: Seed) -> Pool:
    """One event can use a draw for every server, so that many are always in reserve."""
    sources, sizes, reserves = [], [], []
    for station, servers in zip(network.stations, network.most_servers.astype(int), strict=True):
        failures = station.breakdowns
        laws = station.turnover, failures and failures.up, failures and failures.down
        for kind, law in enumerate(laws):
            sources.append(Source.of(law or constant(0), seed, "station", station.name, kind))
            sizes.append(_DRAWS + servers if law else 0)
            reserves.append(servers if law else 0)
    return Pool(sources, np.array(sizes), np.array(reserves))
