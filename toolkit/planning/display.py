"""A plan in tables. A station with a unit is counted in that, and any other in hours a week."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from toolkit.model.network import Network
from toolkit.simulation.display import count
from toolkit.tables import Table, figure, percent


def hours_table(plan: Any) -> Table:
    stations = {name: s for name, s in plan.stations.items() if not s.unit}
    once = dict(zip(plan.stations, _is_visited_once(plan._network), strict=True))
    rows = [
        [name, figure(s.speed, 5), s.staff, f"{s.hours_per_week:,.2f}"]
        + [f"{s.load_hours_per_week:,.2f}", percent(s.utilisation), _can_see(s, once[name])]
        for name, s in stations.items()
    ]
    if rows:
        load = sum(station.load_hours_per_week for station in stations.values())
        rows.append(["total", "", "", f"{plan.hours_per_week:,.2f}", f"{load:,.2f}", "", ""])
    header = ["station", "speed", "servers", "hours a week", "load in hours", "utilisation"]
    return Table([*header, "enough each week for"], rows)


def unit_table(plan: Any) -> Table:
    stations = [
        (given, s) for given, s in zip(plan._present.stations, plan.stations.values(), strict=True)
    ]
    rows = [
        [given.name, _planned(s), given.size] + [figure(s.occupancy), percent(s.utilisation)]
        for given, s in stations
        if s.unit
    ]
    return Table(["station", "plan", "today", "mean in use", "utilisation"], rows)


def extra_hour_table(plan: Any) -> Table:
    rows = []
    for name, station in plan.stations.items():
        if (changes := station.extra_hour) and not station.unit:
            norm = min(changes, key=changes.__getitem__)
            rows.append([name, norm, f"{round(100 * changes[norm], 2) + 0:+.2f} points"])
    return Table(["an extra hour a week at", "does most for", "share who miss it, about"], rows)


def neighbours(plan: Any) -> list[str | Table]:
    """What one more and one fewer would do, to the norm that they move most."""
    rows = []
    for name, s in plan.stations.items():
        if s.one_more:
            moved = {n: np.nan_to_num(s.one_fewer[n], nan=1.0) - s.one_more[n] for n in s.one_more}
            norm = max(moved, key=moved.__getitem__)
            fewer = "too few" if math.isnan(s.one_fewer[norm]) else percent(s.one_fewer[norm])
            now = percent(plan.norms[norm].breach.mean)
            rows.append([f"{name} ({s.size})", norm, fewer, now, percent(s.one_more[norm])])
    header = ["station", "share who miss", "with one fewer", "as planned", "with one more"]
    note = "One more and one fewer are the twin's estimates. A sweep measures them."
    return [Table(header, rows), note] if rows else []


def _planned(station: Any) -> str:
    shifts = f" ({station.staff} by shift)" * isinstance(station.servers, dict)
    return station.size + shifts + f", at speed {figure(station.speed)}" * (station.speed != 1)


def _is_visited_once(network: Network) -> np.ndarray:
    """Per station: whether no patient comes twice, so that its visits are its patients."""
    stations = np.arange(len(network.stations))
    return np.array([not network.after(stations == at)[at] for at in stations])


def _can_see(station: Any, is_visited_once: bool) -> str:
    if not math.isfinite(station.visits_per_week):
        return "-"
    return f"{count(station.visits_per_week)} {'patients' if is_visited_once else 'visits'}"
