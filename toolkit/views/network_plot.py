"""The hospital as a map of stations and flows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch, Polygon, Rectangle

from toolkit.model.hospital import Hospital, snapshot
from toolkit.tables import figure, percent
from toolkit.twin.losses import thinned
from toolkit.twin.stability import unstable
from toolkit.twin.twin import predicted
from toolkit.views import palette
from toolkit.views.axes import axes_or_new, plain
from toolkit.views.layout import Layout, arrow_head, lay_out

_CARD = (170, 92)
_PIXELS_PER_INCH = 105


def plot_network(
    hospital: Hospital, ax: Axes | None = None, *, positions: Mapping[str, Any] | None = None
) -> Axes:
    """Stations with their utilisation and visits. A line is as thick as its flow of patients."""
    network = thinned(snapshot(hospital))
    utilisation = predicted(network)[1]
    layout = lay_out(hospital, network, _CARD, positions)
    (width, height), unit = layout.size, network.units.time_unit
    ax = axes_or_new(ax, _inches(layout))
    ax.set(xlim=(0, width), ylim=(height, 0), aspect="equal", xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.set_title(plain(network.name, 50), weight="bold")
    heaviest = max(layout.flows.values(), default=0.0)
    key = f"The thickest line is {figure(heaviest)} patients per {unit}."
    if layout.other_ways:
        key += "\nDashed: the way of those who are turned away or give up."
    ax.set_xlabel(key, color=palette.MUTED)
    # Text keeps its proportion to the cards, whatever the size of the axes.
    room = np.array(ax.get_position().size) * ax.figure.bbox.size / ax.figure.dpi * 72
    points = min(room[0] / width, room[1] / height, 0.75)
    for pair, rate in layout.flows.items():
        road = layout.road(*pair)
        thickness = (0.8 + 4 * rate / heaviest) * points
        shade = palette.FAINT if layout.is_minor(pair) else palette.LINE
        if pair in layout.other_ways:
            ax.plot(*road.T, "--", color=palette.ORANGE, linewidth=1.6 * points, zorder=1)
        else:
            ax.plot(*road.T, color=shade, linewidth=thickness, solid_capstyle="butt", zorder=1)
        ax.add_patch(Polygon(arrow_head(road, 10), color=palette.MUTED, linewidth=0, zorder=2))
    for index, name in enumerate(network.station_names):
        (x, y), busy = layout.corner(index), utilisation[index]
        colours: dict[str, Any] = {
            "facecolor": palette.CARD,
            "edgecolor": palette.LINE,
            "zorder": 3,
        }
        ax.add_patch(
            FancyBboxPatch((x, y), *_CARD, boxstyle="round,pad=0,rounding_size=8", **colours)
        )
        colour = palette.VERMILION if unstable(network)[index] else palette.BLUE
        for share, fill in (
            (1, palette.PAPER),
            (min(busy, 1) * ~network.is_unlimited[index], colour),
        ):
            bar = Rectangle((x + 10, y + 44), (_CARD[0] - 20) * share, 7, color=fill, zorder=4)
            ax.add_patch(bar)
        use = "unlimited" if network.is_unlimited[index] else f"utilisation {percent(busy)}"
        visits = figure(max(network.visit_rate[index], network.claim_rate[index]), 2)
        for down, text, weight in (
            (22, plain(name, 17), "bold"),
            (64, use, "normal"),
            (80, f"{visits} visits per {unit}", "normal"),
        ):
            style: dict[str, Any] = {
                "ha": "center",
                "va": "center",
                "zorder": 5,
                "linespacing": 1.05,
            }
            ax.text(x + _CARD[0] / 2, y + down, text, size=16 * points, weight=weight, **style)
    return ax


def network_size(hospital: Hospital) -> tuple[float, float]:
    return _inches(lay_out(hospital, snapshot(hospital), _CARD))


def _inches(layout: Layout) -> tuple[float, float]:
    width, height = layout.size
    margins = 0.95 if layout.other_ways else 0.75  # for the title and the lines of the key
    return max(width / _PIXELS_PER_INCH, 5.2), height / _PIXELS_PER_INCH + margins
