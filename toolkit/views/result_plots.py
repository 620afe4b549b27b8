"""Plots of occupancy, of the day or week, and of a sweep. Each takes an `ax`, or makes one."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.cycles import Cycle
from toolkit.model.network import Network
from toolkit.model.stations import StationSettings
from toolkit.simulation.date_words import size_in_words
from toolkit.simulation.display import enough
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.statistics.figures import StationResult
from toolkit.simulation.sweep import Sweep, shown
from toolkit.tables import figure, percent
from toolkit.views import palette
from toolkit.views.axes import DASHES, SIZE, axes_or_new, legend_below, plain

_SHARES = ("breach", "utilisation", "p_wait", "lost", "abandoned", "missed")


def plot_occupancy(
    result: SimulationResult, station: str | None = None, ax: Axes | None = None
) -> Axes:
    """The share of time with 0, 1, 2, ... servers in use, against how many the station has."""
    given, figures = chosen_station(result, station, "plot_occupancy")
    occupancy, unit = figures.occupancy, plain(given.unit or "servers")
    ax, shares = axes_or_new(ax, SIZE), np.array(occupancy.shares)
    ax.bar(np.arange(len(shares)), shares, 0.85 if len(shares) < 100 else 1, color=palette.SKY)
    mean, needed = occupancy.mean.mean, occupancy.needed["95"]
    ax.axvline(mean, color=palette.BLUE, linestyle="--", label=f"mean: {figure(mean)}")
    if not math.isnan(needed):
        label = "enough 95% of the time, with those who wait: "
        label += enough(result._network, given.name, occupancy)
        ax.axvline(needed, color=palette.INK, linestyle=":", label=label)
    if not (given.is_unlimited or given.slots):
        _draw_size(ax, result._network, given, occupancy.all_in_use)
    first = np.flatnonzero(shares > 1e-3 * shares.max()).min(initial=len(shares))
    last = np.nanmax([len(shares), needed])
    ax.set(xlim=(first - 0.8, last + 0.5), xlabel=f"{unit} in use", ylabel="share of time")
    ax.set_title(f"{plain(given.name, 36)}: occupancy")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(FuncFormatter(as_percent))
    ax.grid(axis="y", color=palette.CARD)
    legend_below(ax, 1)
    return ax


def _draw_size(ax: Axes, network: Network, station: StationSettings, all_in_use: float) -> None:
    at = network.station_names.index(station.name)
    label = f"{size_in_words(network, at)}: all in use {percent(all_in_use)} of the time"
    label += " on duty" if station.roster else ""
    ax.axvline(station.servers + 0.5, color=palette.ORANGE, linewidth=2, label=plain(label, 55, 4))
    if (most := network.most_servers[at]) > station.servers:
        label = plain(f"at most, with the changes: {station.counted(most)}")
        ax.axvline(most + 0.5, color=palette.ORANGE, linestyle="--", label=label)


def plot_by_time(
    result: SimulationResult,
    station: str | None = None,
    ax: Axes | None = None,
    *,
    show: str = "occupancy",
) -> Axes:
    """A station's "occupancy" or "wait" over the day or week, with its 5th to 95th percentile."""
    given, figures = chosen_station(result, station, "plot_by_time")
    is_wait = checks.known(show, ("occupancy", "wait"), "plot_by_time: show", "figure") == "wait"
    if not (slots := figures.by_time):
        raise ModelError("plot_by_time needs a model with a roster, a cycle or appointments")
    network, ax = result._network, axes_or_new(ax, SIZE)
    edges = [slot.time for slot in slots] + [network.period]
    means = [(slot.mean_wait if is_wait else slot.occupancy).mean for slot in slots]
    bands = [slot.wait_percentiles if is_wait else slot.occupancy_percentiles for slot in slots]
    low, high = ([band[key] for band in [*bands, bands[-1]]] for key in ("5", "95"))
    label = "9 in 10 patients" if is_wait else "90% of the time"
    ax.fill_between(edges, low, high, step="post", color=palette.SKY, alpha=0.35, lw=0, label=label)
    ax.step(edges, [*means, means[-1]], where="post", color=palette.BLUE, linewidth=2, label="mean")
    unit = plain(given.unit or "servers")
    if not (is_wait or given.is_unlimited or given.slots):
        starts, counts = (
            on_duty(given.roster, network.period)
            if given.roster
            else ([0, network.period], [given.servers] * 2)
        )
        label = f"{unit} available" + (", without the changes" if given.changes else "")
        ax.step(starts, counts, "--", where="post", color=palette.ORANGE, label=label)
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_ylabel(f"wait ({network.units.time_unit}s)" if is_wait else f"{unit} in use")
    ax.set(xlim=(0, network.period), ylim=(0, None))
    what = "waits, by time of arrival" if is_wait else "occupancy over time"
    if network.timeframe.is_dated:
        what = f"{'waits' if is_wait else 'occupancy'}, all dates together"
    ax.set_title(f"{plain(given.name, 28)}: {what}")
    mark_period(ax, network)
    ax.grid(color=palette.CARD)
    legend_below(ax, 1 if given.changes else 3)
    return ax


def plot_sweep(sweep: Sweep, show: str | None = None, ax: Axes | None = None) -> Axes:
    """One figure with its interval, along the path that has most values.

    `show` is a column of the sweep's frame, such as "stations.beds.throughput". By default it is
    the breach of the tightest norm, or without norms the longest mean wait.
    """
    if not isinstance(sweep, Sweep):
        raise ModelError(f"plot_sweep needs a sweep, not {checks.shown(sweep)}")
    if not sweep._results:
        raise ModelError("every point of this sweep is unstable, so there is nothing to draw")
    frame, (stations, norms) = sweep.to_frame(), sweep._focus()
    usual = sweep._column_of(norms[0]) if norms else f"stations.{stations[0]}.mean_wait"
    choices = [name for name in frame if f"{name}_low" in frame]
    column = checks.known(usual if show is None else show, choices, "plot_sweep", "figure")
    labels = {p: [shown(point.values[p]) for point in sweep.points] for p in sweep._varied}
    along = max(labels, key=lambda path: len(set(labels[path])))
    ax = axes_or_new(ax, SIZE)
    places = _places(ax, [point.values[along] for point in sweep.points])
    lines = defaultdict(list)
    for n in np.argsort(places, kind="stable"):
        lines[", ".join(f"{path} = {labels[path][n]}" for path in labels if path != along)].append(
            n
        )
    for number, (label, rows) in enumerate(lines.items()):
        mean, low, high = (
            frame[column + end].to_numpy(float)[rows] for end in ("", "_low", "_high")
        )
        turn, colour = divmod(number, len(palette.SERIES))
        style: dict[str, Any] = {"color": palette.SERIES[colour], "marker": "osD^v"[turn % 5]}
        errors = np.nan_to_num([mean - low, high - mean]).clip(0)
        label = plain(label or "simulated, with its interval", 50)
        ax.errorbar(places[rows], mean, errors, capsize=3, ls=DASHES[colour], label=label, **style)
    if (unstable := frame["unstable"].to_numpy()).any():
        top: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(
            places[unstable],
            [1] * unstable.sum(),
            "X",
            color=palette.VERMILION,
            ms=10,
            label="unstable",
            **top,
        )
    _name_figure(ax, column, sweep)
    ax.set(xlabel=plain(along), ylim=(0, None))
    ax.grid(color=palette.CARD)
    legend_below(ax, 1 if len(lines) > 1 else 2)
    return ax


def _name_figure(ax: Axes, column: str, sweep: Sweep) -> None:
    first = sweep._results[0]
    table, _, rest = column.partition(".")
    name = max((name for name in getattr(first, table) if rest.startswith(f"{name}.")), key=len)
    key, unit = rest[len(name) + 1 :], first._network.units.time_unit
    words = {
        "breach": "share who miss it",
        "mean": f"mean ({unit}s)",
        "mean_wait": f"mean wait ({unit}s)",
        "mean_time": f"mean time ({unit}s)",
        "occupancy.mean": "mean in use",
        "missed": "futures that miss the norm",
        "throughput": f"seen per {unit}",
    }
    ax.set(title=plain(name, 44), ylabel=plain(words.get(key, key)))
    if key.rpartition(".")[2] in _SHARES:
        ax.yaxis.set_major_formatter(FuncFormatter(as_percent))
    if key == "breach" and len(limits := {r.norms[name].max_breach for r in sweep._results}) == 1:
        limit = limits.pop()
        ax.axhline(limit, color=palette.INK, linestyle=":", label=f"{100 * limit:g}% may miss it")


def _places(ax: Axes, values: list[Any]) -> np.ndarray:
    """Numbers stand at their value, and anything else in the order given."""
    if all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in values):
        ax.xaxis.set_major_locator(MaxNLocator(integer=all(v == int(v) for v in values)))
        return np.array(values, float)
    names = list(dict.fromkeys(map(shown, values)))
    ax.set_xticks(range(len(names)), [plain(name, max(60 // len(names), 6)) for name in names])
    return np.array([names.index(shown(value)) for value in values])


def as_percent(share: float, _: Any) -> str:
    return f"{100 * share:g}%"


def chosen_station(
    result: Any, name: str | None, place: str
) -> tuple[StationSettings, StationResult]:
    if not isinstance(result, SimulationResult):
        raise ModelError(f"{place} needs a simulation's result, not {checks.shown(result)}")
    names = list(result.stations)
    if name is None and len(names) > 1:
        raise ModelError(f"{place} needs a station, such as {names[0]!r}")
    name = checks.known(name or names[0], names, place, "station")
    return result._network.stations[names.index(name)], result.stations[name]


def on_duty(roster: Cycle, period: float) -> tuple[list[float], list[float]]:
    repeats = np.arange(math.ceil(period / roster.period) + 1)
    starts = (roster.period * repeats[:, None] + roster.starts).ravel()
    return starts.tolist(), np.tile(roster.values, len(repeats)).tolist()


def mark_period(ax: Axes, network: Network) -> None:
    units, period = network.units, network.period
    if ":" not in (first := units.clock(0, period)):
        ax.set_xlabel(f"{units.time_unit}s into the period")
        return
    is_week = " " in first
    ticks = np.linspace(0, period, 7 if is_week else 6, endpoint=False)
    ax.set_xticks(ticks, [units.clock(tick, period).split()[0] for tick in ticks])
    ax.set_xlabel("day of the week, from midnight" if is_week else "time of day")
