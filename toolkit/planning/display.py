"""A plan in tables. A station with a unit is counted in that, and any other in hours a week."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.simulation.display import count
from toolkit.tables import Table, figure, percent

_MOMENTS = 5  # after today, at which a table shows the queues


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
            points = round(100 * changes[norm], 2)
            rows.append([name, norm, f"{points:+.2f} points" if points else "hardly changes"])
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
    note = "One more and one fewer are estimates, not certified. A sweep measures them."
    return [Table(header, rows), note] if rows else []


def rosters(plan: Any) -> list[Table]:
    tables, units = [], plan._network.units
    for today, station in zip(plan._present.stations, plan._network.stations, strict=True):
        if not (today.shifts and station.shifts):
            continue
        period, shifts = station.shifts.period, station.shifts.shifts
        hours = [s.length * len(s.starts) / period * units.hours_per_week for s in shifts]
        rows = [
            [
                s.name,
                _when([units.clock(start, period) for start in s.starts]),
                units.words(s.length),
            ]
            + [str(s.staff), str(before), count(s.staff * each)]
            for s, before, each in zip(shifts, today.shifts.staff, hours, strict=True)
        ]
        rows.append(["total", "", "", "", "", count(float(hours @ station.shifts.staff))])
        header = [f"{station.name}: shift", "from", "length", station.unit or "staff", "today"]
        tables.append(Table([*header, "hours a week"], rows))
    return tables


def _when(moments: list[str]) -> str:
    """Such as "Mon, Tue 08:00"."""
    days = [moment.split()[0] for moment in moments]
    if len(moments) == 1 or ":" not in moments[0]:
        return ", ".join(moments)
    return f"{'daily' if len(days) == 7 else ', '.join(days)} {moments[0].split()[-1]}"


def to_the_deadline(plan: Any) -> list[Table]:
    """The capacity beside that of the long run, and the queues from today on."""

    def size(station: Any) -> str:
        return station.size if station.unit else f"{station.hours_per_week:,.2f} hours a week"

    rows = [[name, size(plan.stations[name]), size(s)] for name, s in plan.long_run.items()]
    tables = [Table(["station", "to meet the deadline", "in the long run"], rows)]
    if plan._course:
        moments = plan._course.queue[:: (len(plan._course.queue) - 1) // _MOMENTS]
        rows = [
            [name, *(count(round(m.waiting[name].mean)) for m in moments)] for name in plan.stations
        ]
        title = f"waiting, at {plan._network.units.time_unit}"
        tables.append(Table([title, *(count(moment.time) for moment in moments)], rows))
    return tables


def about_demand(plan: Any) -> list[str]:
    sentences = []
    if assurance := plan.assurance:
        least, most = min(assurance.growth.values()), max(assurance.growth.values())
        more = percent(most) if percent(least) == percent(most) else f"up to {percent(most)}"
        sentences.append(
            f"Assurance: the norms hold together for {100 * assurance.level:g}% of the demands "
            f"that the uncertainty allows. The figures are for {more} more patients than expected."
        )
        if not math.isnan(assurance.cost_without):
            share = percent(ratio(assurance.extra_cost, assurance.cost_without).item())
            sentences[0] += f" That adds {figure(assurance.extra_cost)} to the cost, or {share}."
    if math.isinf(plan.headroom):
        sentences.append("Headroom: the norms would hold with a hundred times as many patients.")
    elif plan.headroom >= 0:
        sentences.append(
            f"Headroom: a norm would first fail with about {100 * plan.headroom:g}% more patients."
        )
    elif plan.headroom < 0:
        sentences.append(
            f"No headroom: the norms would hold with about {-100 * plan.headroom:g}% fewer "
            "patients."
        )
    return sentences


def _planned(station: Any) -> str:
    shifts = f" ({station.staff} by shift)" * (
        isinstance(station.servers, dict) and not station.shifts
    )
    return station.size + shifts + f", at speed {figure(station.speed)}" * (station.speed != 1)


def _is_visited_once(network: Network) -> np.ndarray:
    """Per station: whether no patient comes twice, so that its visits are its patients."""
    stations = np.arange(len(network.stations))
    return np.array([not network.after(stations == at)[at] for at in stations])


def _can_see(station: Any, is_visited_once: bool) -> str:
    if not math.isfinite(station.visits_per_week):
        return "-"
    return f"{count(station.visits_per_week)} {'patients' if is_visited_once else 'visits'}"
