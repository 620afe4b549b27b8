"""A waiting list from month to month: the mean of all futures, and the range of single ones."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.network import Network
from toolkit.model.norms import Norm
from toolkit.planning.plan import Plan
from toolkit.simulation.results import SimulationResult
from toolkit.views import palette
from toolkit.views.axes import SIZE, axes_or_new, legend_below, mark_time, on_axis, plain
from toolkit.views.result_plots import as_percent

_TITLES = {"size": "size of the list", "breach": "share over the target", "mean": "wait so far"}


def plot_list(
    result: SimulationResult | Plan,
    norm: str | None = None,
    ax: Axes | None = None,
    *,
    show: str | None = None,
) -> Axes:
    """The list of a norm with ``measure="list"``, from time 0 on.

    ``show`` is its "size", its "breach" or its "mean" wait so far; by default what the norm limits.
    The band holds 9 in 10 single futures. The norm may be left out if only one is on a list.
    """
    run, rule = _chosen_list(result, norm)
    limited = "mean" if rule.is_of_mean else "breach"
    choices = dict.fromkeys(("size", limited, "mean"))
    show = checks.known(limited if show is None else show, choices, "plot_list: show", "figure")
    network = run._network
    dates = run.norms[rule.name].by_date
    ax = axes_or_new(ax, SIZE)

    places = on_axis(network, [dated.time for dated in dates])
    means = [getattr(dated, show).mean for dated in dates]
    label = f"mean of {run.replications:,} futures" if run.replications > 1 else "one future"
    ax.plot(places, means, "o-", color=palette.BLUE, markersize=4, clip_on=False, label=label)
    ranges = [getattr(dated, f"{show}_futures") for dated in dates]
    low, high = np.array([(own["5"], own["95"]) for own in ranges]).T
    if np.isfinite(high).any():
        ax.fill_between(
            places, low, high, color=palette.SKY, alpha=0.35, lw=0, label="9 in 10 futures"
        )
    if show == limited:
        _draw_limit(ax, network, rule)

    quantities = {
        "size": "patients on the list",
        "breach": f"share who have waited {network.units.words(rule.within)} or more",
        "mean": f"mean wait so far ({network.units.time_unit}s)",
    }
    ax.set_title(f"{plain(rule.name, 24)}: {_TITLES[show]}")
    ax.set(ylabel=quantities[show], ylim=(0, 1.05 * ax.get_ylim()[1]))
    if show == "breach":
        ax.set_ylim(top=min(ax.get_ylim()[1], 1.0))
        ax.yaxis.set_major_formatter(FuncFormatter(as_percent))
    mark_time(ax, network, dates[0].time, dates[-1].time)
    ax.grid(color=palette.CARD)
    legend_below(ax)
    return ax


def _chosen_list(
    result: SimulationResult | Plan, name: str | None
) -> tuple[SimulationResult, Norm]:
    if not isinstance(result, Plan | SimulationResult):
        raise ModelError(f"expected a simulation's result or a plan, not {checks.shown(result)}")
    lists = {norm.name: norm for norm in result._network.norms if norm.is_of_list}
    if not lists:
        raise ModelError('plot_list needs a norm with measure = "list"')
    if name is None and len(lists) > 1:
        raise ModelError(f"plot_list: name one of the norms {', '.join(map(repr, lists))}")
    name = next(iter(lists)) if name is None else name
    checks.known(name, lists, "plot_list", "norm on a list")
    run = result._course if isinstance(result, Plan) else result
    if not (run and run.norms[name].by_date):
        raise ModelError(
            f"the list of norm {name!r} was not followed from time 0: simulate with a today, or "
            "with a horizon and a warm-up of 0"
        )
    return run, lists[name]


def _draw_limit(ax: Axes, network: Network, norm: Norm) -> None:
    """Only where it applies."""
    if norm.at:
        places = on_axis(network, norm.at)
        limits = [norm.limit] * len(places)
        ax.plot(places, limits, "X", color=palette.INK, markersize=9, clip_on=False, label="limit")
    elif norm.during:
        label = "limit on the average"
        ax.plot(on_axis(network, norm.during), [norm.limit] * 2, ":", c=palette.INK, label=label)
    else:
        ax.axhline(norm.limit, color=palette.INK, ls=":", label="limit on the average")
