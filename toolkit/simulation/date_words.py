"""A station's size with its dated changes, as a reader would say it."""

from __future__ import annotations

import math
from dataclasses import replace

from toolkit.model.network import Network
from toolkit.model.schedule import Change
from toolkit.simulation.statistics.duty import on_duty

# More would not fit in a table's cell, so they are summed up.
_MOST_TOLD = 2


def size_in_words(network: Network, at: int) -> str:
    """Such as "30 beds, 6 more from 1 Dec to 1 Mar"."""
    size = replace(network.stations[at], servers=round(network.servers[at])).size
    changes = _changes_studied(network, at)
    if len(changes) <= _MOST_TOLD:
        told = [
            f"{_effect_in_words(change)} {_window_in_words(network, change)}" for change in changes
        ]
        return ", ".join([size, *told])
    size += f", with {len(changes):,} changes"
    if network.has_slots[at]:
        return size
    _, servers = on_duty(network, at, 0.0, network.timeframe.until)
    if servers.min() == servers.max():
        return size
    return f"{size}: from {servers.min():,.0f} to {servers.max():,.0f}"


def _changes_studied(network: Network, at: int) -> list[Change]:
    """Those that have an effect between today and the end of the time studied, by their start."""
    changes = [
        change
        for change in network.stations[at].changes
        if change.end > 0 and change.start < network.timeframe.until and _effect_in_words(change)
    ]
    return sorted(changes, key=lambda change: change.start)


def _effect_in_words(change: Change) -> str:
    """Empty if it has none."""
    effects = []
    if change.factor == 0:
        effects.append("closed")
    if change.add:
        effects.append(f"{abs(change.add):,} {'more' if change.add > 0 else 'fewer'}")
    if change.speed:
        effects.append(f"at speed {change.speed:g}")
    return " and ".join(effects)


def _window_in_words(network: Network, change: Change) -> str:
    if change.start <= 0:
        return "from today" if math.isinf(change.end) else f"until {_day(network, change.end)}"
    start = f"from {_day(network, change.start)}"
    return start if math.isinf(change.end) else f"{start} to {_day(network, change.end)}"


def _day(network: Network, time: float) -> str:
    """The year goes without saying if no more than one is studied."""
    words = network.units.date_words(time)
    year = network.units.time("366 days" if network.units.counts_every_hour else "1 year", "year")
    if max(time, network.timeframe.until) <= year:
        return words.rpartition(" ")[0]
    return words
