"""A log beside the model that was fitted to it."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from toolkit.fitting.result import Check, Fit
from toolkit.views import palette
from toolkit.views.axes import SIZE, axes_or_new, legend_below, plain

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MOST_BARS = 20


def plot_week(check: Check, name: str, unit: str, ax: Axes) -> Axes:
    ax = axes_or_new(ax, SIZE)
    hours = np.arange(len(check.log.by_hour)) + 0.5
    ax.fill_between(hours, check.log.by_hour, color=palette.SKY, alpha=0.6, lw=0, label="log")
    ax.plot(hours, check.model.by_hour, color=palette.INK, label="model")
    ax.set_xticks(range(0, len(hours), 24), _WEEKDAYS)
    ax.set(xlim=(0, len(hours)), ylim=(0, None), ylabel=f"mean {unit} in use")
    ax.set(xlabel="day of the week, from midnight", title=f"{plain(name, 30)}: over the week")
    legend_below(ax)
    return ax


def plot_levels(check: Check, name: str, unit: str, ax: Axes) -> Axes:
    ax = axes_or_new(ax, SIZE)
    ax.bar(
        range(len(check.log.shares)), check.log.shares, color=palette.SKY, alpha=0.6, label="log"
    )
    ax.plot(check.model.shares, ".-", color=palette.INK, label="model")
    ax.set(xlabel=f"{unit} in use", ylabel="share of time", title=f"{plain(name, 30)}: occupancy")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_below(ax)
    return ax


def plot_loads(fit: Fit, ax: Axes) -> Axes:
    ax, week = axes_or_new(ax, SIZE), fit.hospital.hours_per_week
    names = sorted(fit.stations, key=lambda name: fit.stations[name].log_load)[-_MOST_BARS:]
    places, stations = range(len(names)), [fit.stations[name] for name in names]
    ax.barh(places, [week * s.log_load for s in stations], color=palette.SKY, label="log")
    ax.plot([week * s.model_load for s in stations], places, "o", color=palette.INK, label="model")
    ax.set_yticks(places, [plain(name, 24, 1) for name in names])
    ax.set(xlabel="hours a week", title="Load")
    legend_below(ax)
    return ax
