"""How long a hospital that starts empty takes to fill."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from toolkit.model.cycles import whole_periods
from toolkit.model.network import Network, ratio
from toolkit.simulation.ledger import DONE
from toolkit.simulation.run import RunSpec
from toolkit.simulation.tallies import SEEN, WAIT, WORK
from toolkit.simulation.workers import Workers
from toolkit.twin.lags import fill_time
from toolkit.twin.relaxation import relaxation_time

# From empty, the mean of a reflected Brownian motion is within 1% of its limit after this many
# relaxation times (Abate and Whitt 1987).
RELAXATIONS = 2.5
PILOT_STEPS = {"compiled": 10_000_000, "salabim": 200_000}
# The most steps that a run spends on waiting for late work: a few minutes on either engine.
MOST_FILL_STEPS = {"compiled": 1_000_000_000, "salabim": 10_000_000}
_SLICES = 40


def warmup_needed(network: Network) -> np.ndarray:
    """Per station: the time for its work to arrive, and then for its queue to build up."""
    return fill_time(network) + RELAXATIONS * relaxation_time(network)


def warmup_floor(network: Network) -> float:
    """A station that fills late may feed one that is slow to settle, so both are the longest."""
    return float(fill_time(network).max() + RELAXATIONS * relaxation_time(network).max())


def mser(series: np.ndarray) -> int:
    """How many leading values to drop so that the rest has the least standard error (White 1997).

    Only the first half is considered: further on, the statistic is ruled by chance.
    """
    drops = range(len(series) // 2 + 1)
    return int(np.argmin([series[drop:].var() / (len(series) - drop) for drop in drops]))


def mser_warmup(pilot: RunSpec, floor: float, workers: Workers, steps: float) -> float:
    """The larger of `floor` and MSER's choice, on pilot runs of at most `steps` steps in all.

    The pilots play no part in any result: a cut chosen on the measured run would bias it.
    """
    horizon = whole_periods(4 * floor, _SLICES * pilot.network.period)
    spec = replace(pilot, warmup=0.0, horizon=horizon, batches=_SLICES)
    warmup = floor
    while floor and (count := int(min(steps // spec.steps, 16))):
        runs = workers.run([replace(spec, seed=spec.seed.child(n)) for n in range(count)])
        sums = np.sum([run.stations for run in runs], axis=0)
        waits = ratio(sums[..., WAIT], sums[..., SEEN])
        # A queue that starts empty is too short at first; any other cut only trims noise.
        cuts = [(mser(series), series) for series in waits.T]
        drop = max((n for n, w in cuts if n and w[:n].mean() < w[n:].mean()), default=0)
        warmup = max(floor, drop * spec.horizon / _SLICES)
        # The floor is theory, which knows nothing of custom components.
        if drop < _SLICES // 2 or not spec.network.is_custom:
            break
        spec = replace(spec, horizon=2 * spec.horizon)
    return warmup


def moving_average_warmup(
    pilot: RunSpec, workers: Workers, window: int, look_back: int, tolerance: float
) -> float:
    """The thesis's rule: the first time at which every station's moving average has settled.

    A station has settled when the mean of its last `window` waits is within `tolerance` of the
    mean of the `look_back` windows before it. Gives the pilot's length if that never happens.
    """
    network = pilot.network
    longest = PILOT_STEPS[pilot.engine] / 10 / network.step_flow.sum()
    horizon = min(200 * (window + look_back) / network.visit_rate[network.load > 0].min(), longest)
    run = workers.run([replace(pilot, warmup=0.0, horizon=horizon, records=True)])[0]
    rows = np.concatenate([ledger.rows for ledger in run.records[0]])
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


def work_factor(pilot: RunSpec, workers: Workers) -> np.ndarray:
    """Per station: the work that custom components make of the work that the model states.

    Both engines get the same patients, so it is exactly 1 where the components change nothing.
    """
    network = pilot.network
    if not network.is_custom:
        return np.ones(len(network.stations))
    horizon = PILOT_STEPS["salabim"] / 4 / network.step_flow.sum()
    spec = replace(pilot, warmup=0.0, horizon=horizon, batches=1)
    custom, plain = (
        workers.run([replace(spec, engine=engine)])[0].stations[0, :, WORK]
        for engine in ("salabim", "compiled")
    )
    return np.maximum(ratio(custom, plain, 1.0), 1e-6)
