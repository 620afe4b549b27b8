"""Plots of a roster, and of a norm over the day or week. Each takes an `ax`, or makes one."""

from __future__ import annotations

import math
from dataclasses import astuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.planning.plan import Plan
from toolkit.simulation.results import SimulationResult
from toolkit.twin.fluid import load_over_time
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
from toolkit.views.result_plots import as_percent, mark_period, on_duty

_POINTS = 336


def plot_roster(plan: Plan, station: str, ax: Axes | None = None) -> Axes:
    """The staff on duty, against the load that patients bring as they arrive."""
    if not isinstance(plan, Plan):
        raise ModelError(f"plot_roster needs a plan, not {checks.shown(plan)}")
    network, names = plan._network, plan._network.station_names
    at = names.index(checks.known(station, names, "plot_roster", "station"))
    if at not in network.rosters:
        raise ModelError(f"station {station!r} has no roster to draw")
    ax, edges = axes_or_new(ax, SIZE), np.linspace(0, network.period, _POINTS + 1)
    load = load_over_time(network, at, edges)
    ax.fill_between(
        edges, [*load, load[-1]], step="post", color=palette.SKY, alpha=0.5, lw=0, label="load"
    )
    ax.step(
        *on_duty(network.rosters[at], network.period),
        where="post",
        color=palette.BLUE,
        lw=2,
        label="on duty",
    )
    ax.set(
        xlim=(0, network.period),
        ylim=(0, None),
        ylabel=plain(network.stations[at].unit or "servers"),
    )
    ax.set_title(f"{plain(station, 28)}: staff against demand")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    mark_period(ax, network)
    ax.grid(color=palette.CARD)
    legend_below(ax)
    return ax


def plot_norm_by_time(result: Plan | SimulationResult, norm: str, ax: Axes | None = None) -> Axes:
    """A norm's figure by when patients arrive. It needs planned shifts, or a norm with ``each``."""
    if not isinstance(result, Plan | SimulationResult):
        raise ModelError(f"expected a simulation's result or a plan, not {checks.shown(result)}")
    found = result.norms[checks.known(norm, result.norms, "plot_norm_by_time", "norm")]
    if not (stretches := found.by_time):
        raise ModelError(f"norm {norm!r} was not counted by time: give it each, such as '1 hour'")
    network, ax, is_share = result._network, axes_or_new(ax, SIZE), math.isnan(found.max_mean)
    rule = next(rule for rule in network.norms if rule.name == norm)
    mean, low, high = np.array([astuple(s.breach if is_share else s.mean) for s in stretches]).T
    times = [stretch.time for stretch in stretches]
    if not rule.at:
        times.append(rule.edges[-1] if rule.edges else 2 * times[-1] - times[-2])
    places = np.array(times) if rule.follows_the_cycle else on_axis(network, times)
    label = "with its interval"
    if rule.at:
        errors = np.nan_to_num([mean - low, high - mean], posinf=0)
        ax.errorbar(places, mean, errors, fmt="o", color=palette.BLUE, clip_on=False, label=label)
    else:
        ax.fill_between(places, held(low), held(high), **BAND)
        ax.step(places, held(mean), where="post", color=palette.BLUE, label=label)
    label = "limit, in each" if rule.holds_apart else "limit, over all"
    ax.axhline(found.limit, color=palette.INK, ls=":", label=label)
    ax.set_ylim(0, 1.3 * np.nanmax([found.limit, *mean]))
    ax.set_title(f"{plain(norm, 28)}: {'over time' if rule.is_of_list else 'by time of arrival'}")
    ax.set_ylabel("share who miss it" if is_share else f"mean ({network.units.time_unit}s)")
    if is_share:
        ax.yaxis.set_major_formatter(FuncFormatter(as_percent))
    if rule.follows_the_cycle:
        ax.set_xlim(times[0], times[-1])
        mark_period(ax, network)
    else:
        mark_time(ax, network, times[0], times[-1])
    ax.grid(color=palette.CARD)
    legend_below(ax)
    return ax
