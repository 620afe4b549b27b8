"""The thesis's rule for the warm-up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from toolkit.simulation.ledger import DONE
from toolkit.simulation.pilots import PILOT_STEPS
from toolkit.simulation.replications import replicate
from toolkit.simulation.run import RunSpec
from toolkit.simulation.workers import Workers

# The pilot shows the rarest station this many spans of the rule, within a tenth of a usual pilot.
_SPANS, _SHARE_OF_PILOT = 200, 0.1


def moving_average_warmup(
    pilot: RunSpec, workers: Workers, window: int, look_back: int, tolerance: float
) -> float:
    """The thesis's rule: the first time at which every station's moving average has settled.

    A station has settled when the mean of its last `window` waits is within `tolerance` of the
    mean of the `look_back` windows before it. Gives the pilot's length if that never happens.
    """
    network = pilot.network
    longest = _SHARE_OF_PILOT * PILOT_STEPS[pilot.engine] / network.step_flow.sum()
    horizon = min(
        _SPANS * (window + look_back) / network.visit_rate[network.load > 0].min(), longest
    )
    run = replicate(workers, replace(pilot, warmup=0.0, horizon=horizon, records=True), 1)
    rows = np.concatenate(run.records[0])
    rows = np.sort(rows[(rows["state"] == DONE) & (rows["ended"] <= horizon)], order="ended")
    settled = np.ones(len(rows), bool)
    for station in np.flatnonzero(network.load):
        is_here = rows["station"] == station
        waits = (rows["started"] - rows["reached"])[is_here]
        if len(waits) < window + look_back:
            return float(horizon)
        averages = sliding_window_view(waits, window).mean(axis=1)
        earlier = sliding_window_view(averages[:-1], look_back).mean(axis=1)
        is_close = np.abs(averages[look_back:] - earlier) <= tolerance * earlier
        after_departures = np.concatenate([np.zeros(window + look_back, bool), is_close])
        settled &= after_departures[np.cumsum(is_here)]
    return float(rows["ended"][settled.argmax()] if settled.any() else horizon)
