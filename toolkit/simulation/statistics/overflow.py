"""Where each station's patients were really seen: there, or at one of their visit's alternatives.

A run counts the visits that an alternative did, for each pair of a station and an alternative that
some visit names. The share is of the station's visits that started anywhere, so those who were
turned away or gave up are not in it.
"""

from __future__ import annotations

import numpy as np

from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.estimator import Estimator
from toolkit.simulation.statistics.intervals import Estimate


def overflow_shares(estimator: Estimator, alpha: float) -> dict[str, dict[str, Estimate]]:
    """By station, and then by each of its alternatives."""
    tallies = estimator.tallies
    names = estimator.network.station_names
    shares: dict[str, dict[str, Estimate]] = {name: {} for name in names}
    for pair, (at, other) in enumerate(estimator.network.needs.overflow_pairs):
        sums = tallies.stations[:, at]
        overflowed = tallies.overflows[:, pair]
        started = np.maximum(sums[:, column.SEEN] - sums[:, column.ABANDONED], overflowed)
        share = estimator.batches("stations", at).share(overflowed, started).interval(alpha)
        # Those overflow who would otherwise have had to wait.
        unseen = estimator.unseen(estimator.rare_events.of_station(at, within=0.0), alpha)
        shares[names[at]][names[other]] = share.allowing_for(unseen).at_most(1)
    return shares
