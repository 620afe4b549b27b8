"""How much one future differs from another.

A confidence interval says how well the mean over all futures is known, and shrinks as more are run.
The range between futures does not shrink: it is what the one future that comes may bring.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import UNOBSERVED, Estimate, Proportion
from toolkit.simulation.statistics.norm_figures import by_stretch, totals_of
from toolkit.simulation.statistics.tallies import Tallies

_PERCENTILES = (5, 50, 95)
# A new future lies below the lowest of n with a chance of 1 / (n + 1), which must be 5% at most.
FEWEST_FUTURES = 19


@dataclass(frozen=True)
class NormInFutures:
    """The figure that a norm limits, as single futures have it: each in its own worst stretch.

    ``missed`` is the share of futures in which it is over the limit. A future in which nobody came
    under the norm has no figure, and does not miss it.
    """

    percentiles: dict[str, float]
    missed: Estimate


def percentiles_between(figures: np.ndarray) -> list[dict[str, float]]:
    """For each column of futures x figures. They are NaN if there are too few futures.

    Weibull's plotting positions make a new future fall between the outer two 9 times in 10.
    numpy's default would give a range that holds only 84% of them after 30 futures.
    """
    found = np.full((len(_PERCENTILES), figures.shape[1]), np.nan)
    if len(figures) >= FEWEST_FUTURES:
        found = np.percentile(figures, _PERCENTILES, axis=0, method="weibull")
    return [dict(zip(map(str, _PERCENTILES), own, strict=True)) for own in found.T.tolist()]


def norms_in_futures(network: Network, tallies: Tallies, alpha: float) -> dict[str, NormInFutures]:
    if not network.timeframe.is_dated:
        return {}
    found = {}
    for index, norm in enumerate(network.norms):
        figures = _figure_by_future(network, tallies, index)
        observed = figures[~np.isnan(figures)]
        missed = Proportion(float(np.mean(figures > norm.limit)), len(figures), np.inf)
        found[norm.name] = NormInFutures(
            percentiles=percentiles_between(observed[:, None])[0],
            missed=missed.interval(alpha) if len(observed) else UNOBSERVED,
        )
    return found


def _figure_by_future(network: Network, tallies: Tallies, index: int) -> np.ndarray:
    norm = network.norms[index]
    sums = by_stretch(network, tallies, index) if norm.holds_apart else tallies.norms[:, [index]]
    sums = sums.reshape(tallies.replications, -1, *sums.shape[1:]).sum(axis=1)
    of_nobody = 0.0 if norm.is_of_list else np.nan  # an empty list is as good as a list can be
    figures = ratio(totals_of(norm, sums), sums[..., column.PATIENTS], of_nobody)
    return np.fmax.reduce(figures, axis=1)
