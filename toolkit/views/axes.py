"""What all plots share."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from toolkit.model.network import Network
from toolkit.views import palette

SIZE = (6.4, 4.4)
DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))
BAND: dict[str, Any] = {"step": "post", "color": palette.SKY, "alpha": 0.35, "lw": 0}
# As many as fit side by side. A winter then has each month named, and a year every other.
_MOST_TICKS = {dates.YEARLY: 8, dates.MONTHLY: 10, dates.DAILY: 7, dates.HOURLY: 7}
# Where ticks are years, months, days, hours, minutes or seconds apart; and at a turn of the next.
_TICK_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_TURN_FORMATS = ["", "%b '%y", "%d %b", "%d %b", "%H:%M", "%H:%M"]


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def plain(text: str, width: int = 60, lines: int = 2) -> str:
    """A user's text as it is: wrapped, and never read as mathematics."""
    wrapped = textwrap.wrap(text, width)
    if len(wrapped) > lines:
        wrapped[lines - 1 :] = ["…" + text[-width + 1 :]]
    return "\n".join(wrapped).replace("$", r"\$")


def legend_below(ax: Axes, columns: int = 2, drop: int = 36) -> None:
    """Outside the axes, where it cannot cover the data."""
    artists: list[Any] = [*ax.lines, *ax.containers, *ax.collections]
    named = [
        artist
        for artist in artists
        if not str(artist.get_label()).startswith(("_child", "_no", "_container"))
    ]
    below = offset_copy(ax.transAxes, ax.get_figure(root=True), y=-drop, units="points")
    ax.legend(
        named, [artist.get_label() for artist in named], loc="upper center", ncols=columns,
        bbox_to_anchor=(0.5, 0), bbox_transform=below, frameon=False, labelcolor=palette.INK,
    )  # fmt: skip


def held(values: np.ndarray) -> np.ndarray:
    """With the last value once more, so that its step is drawn up to the end."""
    return np.append(values, values[-1])


def on_axis(network: Network, times: ArrayLike) -> np.ndarray:
    """Where times stand on an axis: at their dates, if the model has a calendar."""
    if not (calendar := network.units.calendar):
        return np.atleast_1d(times)
    return np.asarray(dates.date2num([calendar.datetime_of(time) for time in np.atleast_1d(times)]))


def mark_time(ax: Axes, network: Network, start: float, end: float) -> None:
    """Let the horizontal axis, with places from `on_axis`, run from `start` to `end`."""
    ax.set_xlim(*on_axis(network, [start, end]))
    if not (calendar := network.units.calendar):
        ax.set_xlabel(f"time ({network.units.time_unit}s)")
        return
    ticks = dates.AutoDateLocator(minticks=3, maxticks=_MOST_TICKS)
    ax.xaxis_date()
    ax.xaxis.set_major_locator(ticks)
    ax.xaxis.set_major_formatter(
        dates.ConciseDateFormatter(
            ticks, formats=_TICK_FORMATS, zero_formats=_TURN_FORMATS, show_offset=False
        )
    )
    ax.set_xlabel(f"{calendar.label(start)} to {calendar.label(end)}")
