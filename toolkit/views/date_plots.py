"""A station's occupancy, queue and waits by date: the mean, and the range of single futures."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.network import Network
from toolkit.planning.plan import Plan
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.statistics.by_date import DatedFigures
from toolkit.simulation.statistics.duty import on_duty
from toolkit.views import palette
from toolkit.views.axes import (
    BAND,
    SIZE,
    axes_or_new,
    held,
    legend_below,
    mark_time,
    on_axis,
    plain,
)
from toolkit.views.result_plots import chosen_station

_TITLES = {"occupancy": "occupancy", "waiting": "patients waiting", "wait": "mean wait"}


def plot_by_date(
    result: SimulationResult | Plan,
    station: str | None = None,
    ax: Axes | None = None,
    *,
    show: str = "occupancy",
) -> Axes:
    """A station's "occupancy", the number "waiting", or the mean "wait", from today on.

    The band of the first two holds 9 in 10 single futures. That of the wait is its interval.
    """
    run = result._course if isinstance(result, Plan) else result
    if run is None:
        raise ModelError("plot_by_date needs a plan that was simulated from a today")
    given, figures = chosen_station(run, station, "plot_by_date")
    checks.known(show, _TITLES, "plot_by_date: show", "figure")
    details = run._estimator.tallies.details
    if not (details and details.dates):
        raise ModelError("plot_by_date needs a model with a today, such as today = 2026-10-05")
    network, dates = run._network, figures.by_date
    unit, edges = details.dates.fine
    ax = axes_or_new(ax, SIZE)

    means, low, high = _series(dates, show)
    places = on_axis(network, edges)
    label = f"mean of {run.replications:,} futures" if run.replications > 1 else "one future"
    ax.step(places, held(means), where="post", color=palette.BLUE, linewidth=2, label=label)
    if np.isfinite(high).any():
        label = f"a {unit}'s mean in 9 of 10 futures"
        if show == "wait":
            label = f"{run.confidence * 100:g}% interval of that mean"
        ax.fill_between(places, held(low), held(high), label=label, **BAND)
    if show == "occupancy" and not (given.is_unlimited or given.slots):
        _draw_servers(ax, network, network.station_names.index(given.name), dates, edges)

    quantities = {
        "occupancy": f"{plain(given.unit or 'servers')} in use",
        "waiting": "patients waiting",
        "wait": f"wait of those who come then ({network.units.time_unit}s)",
    }
    ax.set_title(f"{plain(given.name, 24)}: {_TITLES[show]} by {unit}")
    ax.set(ylabel=quantities[show], ylim=(0, 1.05 * ax.get_ylim()[1]))
    mark_time(ax, network, edges[0], edges[-1])
    ax.grid(color=palette.CARD)
    legend_below(ax, 1)
    return ax


def _series(dates: Sequence[DatedFigures], show: str) -> np.ndarray:
    """The means, and the lower and upper ends of the band."""

    def point(dated: DatedFigures) -> tuple[float, float, float]:
        if show == "wait":
            return dated.mean_wait.mean, dated.mean_wait.low, dated.mean_wait.high
        futures = getattr(dated, f"{show}_futures")
        return getattr(dated, show).mean, futures["5"], futures["95"]

    return np.array([point(dated) for dated in dates]).T


def _draw_servers(
    ax: Axes, network: Network, at: int, dates: Sequence[DatedFigures], edges: np.ndarray
) -> None:
    """A roster's shifts would be a blur over months, so those are averaged like the occupancy."""
    station = network.stations[at]
    label = f"{plain(station.unit or 'servers')} available"
    if station.roster:
        servers = np.array([dated.servers for dated in dates])
        label += ", averaged over all hours"
    else:
        edges, servers = on_duty(network, at, edges[0], edges[-1])
    places = on_axis(network, edges)
    ax.step(places, held(servers), "--", where="post", color=palette.ORANGE, label=label)
    if not station.roster and servers.max() > 1:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
