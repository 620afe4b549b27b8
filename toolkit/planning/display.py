"""A plan in tables. A station with a unit is counted in that, and any other in hours a week."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.model.schedule import Change
from toolkit.model.stations import StationSettings
from toolkit.simulation import date_tables
from toolkit.simulation.date_words import size_in_words
from toolkit.simulation.display import count, limited_figure, norm_table, run_in_words
from toolkit.simulation.list_tables import list_tables
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.tables import Table, figure, percent

_MOMENTS = 5  # after today, at which a table shows the queues
# A margin is worth a sentence from this share of a limit on.
_NOTABLE_MARGIN = 0.005
# With an interval this wide, as a share of a figure, its second digit means nothing.
_VAGUE = 0.2


def title(plan: Any) -> str:
    what = "the given capacities" if plan.method == "check" else f"{plan.method} plan"
    if plan.budget is not None:
        what += f" for a budget of {plan.budget:g}"
    how = "" if plan.method == "twin" else f" ({plan.engine} engine, seed {plan.seed})"
    return f"{plan._network.name}: {what}, cost {figure(plan.cost, 5)}{how}"


def first_caveat(plan: Any) -> list[str]:
    """A certificate is about the model, so a doubt about the model comes before it."""
    caveats = plan._network.caveats
    if not caveats:
        return []
    others = f" The warnings have {len(caveats) - 1} more." if len(caveats) > 1 else ""
    return [f"The model has a caveat: {caveats[0]}{others}"]


def norms_beside_today(plan: Any) -> Table:
    table = norm_table(plan._network, plan.norms)
    if plan.method == "check" or not plan.present.norms:
        return table
    today = [plan.present.norms[name] for name in plan.norms]
    cells = [_briefly(norm) if norm else "cannot keep up" for norm in today]
    rows = [[*row, cell] for row, cell in zip(table.rows, cells, strict=True)]
    return Table([*table.header, "today"], rows)


def _briefly(norm: NormResult) -> str:
    """Today's capacities get a short run, so a figure that is far from sure keeps its interval."""
    is_vague = norm.ratio.high - norm.ratio.low > _VAGUE * max(norm.ratio.mean, 1)
    return limited_figure(norm) if is_vague else limited_figure(norm).split(" (")[0]


def verdict(plan: Any) -> str:
    if plan.certified and not plan.norms:
        return "Certified: there are no norms, and in a run every station kept up with its work."
    if plan.certified:
        sure = f"{plan.confidence * 100:g}%"
        return (
            f"Certified: with {sure} confidence, all norms are met together. {margin(plan)}".strip()
        )
    if plan.interrupted:
        return "NOT CERTIFIED: the search was interrupted. This is its best plan so far."
    if plan.method == "twin":
        return "NOT CERTIFIED: these are the twin's estimates, and nothing was simulated."
    if all(norm.met for norm in plan.norms.values()):
        return "NOT CERTIFIED: the run met the norms, but cannot be relied on. See the warnings."
    if plan.budget is not None:
        is_missed = any(norm.verdict == "no" for norm in plan.norms.values())
        fault = "misses a norm" if is_missed else "may miss a norm"
        return f"NOT CERTIFIED: this is the best found for the budget, but it {fault}."
    return "NOT CERTIFIED: a run on new patients did not show that all norms are met."


def margin(plan: Any) -> str:
    if not plan.binding or plan.budget is not None or not plan.margin >= _NOTABLE_MARGIN:
        return ""
    return f"At this effort, that takes a margin of {plan.margin:.0%} of the tightest limit."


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
    rows = []
    for at, (name, station) in enumerate(plan.stations.items()):
        if station.unit:
            is_timed = plan._network.has_changes[at] or station.slots
            planned = size_in_words(plan._network, at) if is_timed else _planned(station)
            places_taken = station.utilisation * plan._network.places[at]
            in_use = places_taken if station.slots else station.occupancy
            use = [figure(in_use), percent(station.utilisation)]
            rows.append([name, planned, size_in_words(plan._given, at), *use])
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
        if not s.one_more:
            continue
        fewer = {norm: np.nan_to_num(s.one_fewer.get(norm, 0), nan=1.0) for norm in s.one_more}
        norm = max(fewer, key=lambda norm: fewer[norm] - s.one_more[norm])
        now = percent(plan.norms[norm].breach.mean)
        with_fewer = _with_one_fewer(s.one_fewer.get(norm))
        size = s.size + "".join(f", {change} {add:+}" for change, add in s.changes.items())
        rows.append([f"{name} ({size})", norm, with_fewer, now, percent(s.one_more[norm])])
    header = ["station", "share who miss", "with one fewer", "as planned", "with one more"]
    note = "One more and one fewer were simulated on the same patients. They are not certified."
    return [Table(header, rows), note] if rows else []


def _with_one_fewer(breach: float | None) -> str:
    if breach is None:
        return "not measured"
    return "too few" if math.isnan(breach) else percent(breach)


def rosters(plan: Any) -> list[Table]:
    """Each station's shifts or slots."""
    tables, units = [], plan._network.units
    for today, station in zip(plan._given.stations, plan._network.stations, strict=True):
        if today.slots and station.slots:
            columns = station.slots.names, station.slots.places, today.slots.places
            moments = [list(map(str, row)) for row in zip(*columns, strict=True)]
            tables.append(Table([f"{station.name}: slot", str(station.unit), "today"], moments))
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


def changes_table(plan: Any) -> Table:
    date, rows = plan._network.units.date_words, []
    for today, station in zip(plan._given.stations, plan._network.stations, strict=True):
        for before, change in zip(today.changes, station.changes, strict=True):
            if station.unit and len(station.changes) == 1:  # the table of units has said it
                continue
            until = date(change.end) if math.isfinite(change.end) else "for good"
            effects = [_effect(station, own) for own in (change, before)]
            rows.append([station.name, change.name, date(change.start), until, *effects])
    return Table(["station", "change", "from", "until", "plan", "as given"], rows)


def _effect(station: StationSettings, change: Change) -> str:
    effects = ["closed"] if change.factor == 0 else []
    if change.add is not None:
        way = "fewer" if change.add < 0 else "more"
        effects.append(f"{station.counted(abs(change.add))} {way}")
    if change.speed:
        effects.append(f"speed {change.speed:g}")
    return ", ".join(effects) or "nothing"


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

    if plan._network.timeframe.is_dated:
        return []
    rows = [[name, size(plan.stations[name]), size(s)] for name, s in plan.long_run.items()]
    as_expected = ", at the expected demand" if plan.assurance else ""
    tables = [Table(["station", "to meet the deadline", f"in the long run{as_expected}"], rows)]
    if plan._course:
        moments = plan._course.queue[:: (len(plan._course.queue) - 1) // _MOMENTS]
        rows = [
            [name, *(count(round(m.waiting[name].mean)) for m in moments)] for name in plan.stations
        ]
        title = f"waiting{as_expected}, at {plan._network.units.time_unit}"
        tables.append(Table([title, *(count(moment.time) for moment in moments)], rows))
        tables += list_tables(plan._network, plan.norms, as_expected)
    return tables


def by_date(plan: Any, with_months: bool) -> list[str | Table]:
    """What a dated plan brings in a single future, and as the months go by."""
    if not (plan._course and plan._network.timeframe.is_dated):
        return []
    return [
        f"A separate run of this plan, at the expected demand: {run_in_words(plan._course)}.",
        *date_tables.norms_in_futures(plan._course),
        *list_tables(plan._network, plan._course.norms),
        *(date_tables.in_summary(plan._course) if with_months else []),
    ]


def assured_demand(plan: Any) -> list[str]:
    if not (assurance := plan.assurance):
        return []
    least, most = min(assurance.growth.values()), max(assurance.growth.values())
    more = percent(most) if percent(least) == percent(most) else f"up to {percent(most)}"
    sentence = (
        f"Assurance: this is for {100 * assurance.level:g}% of the demands that the uncertainty "
        f"allows. The loads, utilisations and norms below, also today's, are for {more} more "
        "patients than expected."
    )
    if not math.isnan(assurance.cost_without):
        share = percent(ratio(assurance.extra_cost, assurance.cost_without).item())
        sentence += f" That adds {figure(assurance.extra_cost)} to the cost, or {share}."
    return [sentence]


def about_demand(plan: Any) -> list[str]:
    than = " than expected" if plan.assurance else ""
    if math.isinf(plan.headroom):
        return ["Headroom: the norms would hold with a hundred times as many patients."]
    if plan.headroom > 0:
        more = f"{100 * plan.headroom:g}% more patients{than}"
        return [f"Headroom: a norm would first fail with about {more}."]
    if plan.headroom < 0:
        fewer = f"{-100 * plan.headroom:g}% fewer patients{than}"
        return [f"No headroom: the norms would hold with about {fewer}."]
    return ["No headroom."] if plan.headroom == 0 else []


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
