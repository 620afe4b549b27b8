"""A simulation's result in sentences and tables: a short form, and the details."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from toolkit.model.network import Network
from toolkit.model.norms import Norm
from toolkit.model.stations import StationSettings
from toolkit.simulation import date_tables
from toolkit.simulation.date_words import size_in_words
from toolkit.simulation.list_tables import list_tables
from toolkit.simulation.statistics.figures import Occupancy, PathwayResult, StationResult
from toolkit.simulation.statistics.intervals import Estimate
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.tables import Table, figure, percent

Sections = list[str | Table]
# A table of occupancy leaves out levels that are so rare.
_RARE = 0.0005


def with_interval(estimate: Estimate, show: Callable[[float], str] = figure) -> str:
    return estimate.in_words(show, unseen="nobody came")


def wait_at(network: Network, name: str, wait: Estimate) -> str:
    """A station that only takes overflow, or helps in teams, has no waits of its own."""
    at, needs = network.station_names.index(name), network.needs
    serves_others = needs.alternatives[[at]].sum() or needs.team[[at]].sum()
    return "no queue of its own" if serves_others and math.isnan(wait.mean) else with_interval(wait)


def enough(network: Network, name: str, occupancy: Occupancy) -> str:
    """The servers needed for 95% of the time. Those who went elsewhere are not in the count."""
    at, needed = network.station_names.index(name), occupancy.needed["95"]
    if math.isnan(needed):
        return "-"
    overflows = network.per_station(network.step_has_alternatives)[at]
    changed = [
        0 if change.is_closed else network.servers[at] + change.add
        for change in network.capacity_changes(at)
    ]
    was_full = needed >= min([network.servers[at], *changed])
    may_be_more = (network.can_lose[at] or overflows) and was_full
    return f"{needed:,.0f} or more" if may_be_more else f"{needed:,.0f}"


def norm_table(network: Network, norms: Mapping[str, NormResult]) -> Table:
    rules: dict[str, Norm] = {norm.name: norm for norm in network.norms}
    rows = [
        [name, rules[name].target(network.units), percent(norm.max_breach)]
        + [limited_figure(norm), norm.verdict]
        for name, norm in norms.items()
    ]
    return Table(["norm", "target", "may miss it", "miss it", "met"], rows)


def limited_figure(norm: NormResult) -> str:
    """The share who miss it, or for a norm on the mean that mean."""
    if math.isnan(norm.max_mean):
        return with_interval(norm.breach, percent)
    return f"mean {with_interval(norm.mean)}"


def summary(result: Any) -> Sections:
    network, unit = result._network, result._network.units.time_unit
    stations = list(zip(network.stations, result.stations.values(), strict=True))
    waits = [
        [given.name, percent(s.utilisation.mean), wait_at(network, given.name, s.mean_wait)]
        + [figure(s.wait_percentiles["95"]), percent(s.p_wait.mean)]
        for (given, s), nobody_waits in zip(stations, network.nobody_waits, strict=True)
        if not (given.is_unlimited and nobody_waits)
    ]
    blocks = int((network.setting("blocking") | network.has_discharge).any())
    in_use = [
        [given.name, size_in_words(network, at), with_interval(s.occupancy.mean)]
        + [enough(network, given.name, s.occupancy), *[figure(s.blocked.mean)] * blocks]
        for at, (given, s) in enumerate(stations)
        if _is_told_in_servers(given)
    ]
    overtime = [
        [given.name, network.units.words(given.roster.period), with_interval(s.overtime)]
        for given, s in stations
        if given.overtime
    ]
    cleared = [
        [name, *(figure(result.queue[n].waiting[name].mean) for n in (0, -1))]
        + [percent(c.share.mean), _when(network, c.time)]
        for name, c in result.cleared.items()
    ]
    pathways = [
        [name, with_interval(p.mean_time), figure(p.time_percentiles["95"])]
        for name, p in result.pathways.items()
    ]
    return [
        f"{network.name}: {run_in_words(result)}.\n{result.visits:,} visits, {result.engine} "
        f"engine, seed {result.seed}. Times are in {unit}s, with {result.confidence * 100:g}% "
        "intervals.",
        Table(["station", "utilisation", "mean wait", "95% wait at most", "share who wait"], waits),
        Table(
            ["station", "has", "mean in use", "enough 95% of the time", *["mean blocked"] * blocks],
            in_use,
        ),
        _loss_table(network, result.stations),
        _overflow_table(result.stations),
        Table(["station", "in every", "overtime of all staff"], overtime),
        Table(["backlog at", "at the start", "at the end", "runs that clear it", "when"], cleared),
        Table(["pathway", "mean time", "95% take at most"], pathways),
        _attribute_table(result.pathways),
        Table(["recorded", "mean"], [[name, str(x)] for name, x in result.measures.items()]),
        *date_tables.in_summary(result),
        *list_tables(network, result.norms),
        norm_table(network, result.norms),
        *date_tables.norms_in_futures(result),
    ]


def _is_told_in_servers(station: StationSettings) -> bool:
    """How many visits are under way says little of a diary, but its changes belong there."""
    is_kept = station.blocking or station.discharge
    has_size = (station.unit or is_kept or station.is_unlimited) and not station.slots
    return bool(has_size or station.changes)


def _loss_table(network: Network, stations: Mapping[str, StationResult]) -> Table:
    rows = []
    for at, (name, station) in enumerate(stations.items()):
        if network.can_lose[at] and station.by_pathway or station.abandoned.mean > 0:
            shares = (with_interval(x, percent) for x in (station.lost, station.abandoned))
            rows.append([name, *shares, _fate(network, at)])
    header = ["station", "turned away", "gave up", "and then"]
    columns = len(header) if network.has_other_ways.any() else -1
    return Table(header[:columns], [row[:columns] for row in rows])


def _fate(network: Network, at: int) -> str:
    """Of those who leave a station's queue unseen."""
    if not network.has_other_ways[at]:
        return "are lost"
    return "some go another way" if network.loses_for_good[at] else "go another way"


def _overflow_table(stations: Mapping[str, Any]) -> Table:
    """Where the patients of each station with alternatives really were."""
    rows = []
    for name, station in stations.items():
        if station.overflow:
            at_home = max(1 - sum(share.mean for share in station.overflow.values()), 0.0)
            rows.append([f"{name}: there", percent(at_home)])
        rows += [
            [f"{name}: at {other}", with_interval(share, percent)]
            for other, share in station.overflow.items()
        ]
    return Table(["where patients were seen", "share of visits"], rows)


def _attribute_table(pathways: Mapping[str, PathwayResult]) -> Table:
    groups = {
        f"{name}: {attribute} {value}": patients
        for name, pathway in pathways.items()
        for attribute, by_value in pathway.by_attribute.items()
        for value, patients in by_value.items()
    }
    rows = [
        [label, with_interval(own.mean_wait), with_interval(own.mean_time)]
        + [with_interval(own.lost, percent)]
        for label, own in groups.items()
    ]
    header = ["by attribute", "mean of all waits", "mean time", "lost"]
    columns = len(header) if any(own.lost.mean > 0 for own in groups.values()) else -1
    return Table(header[:columns], [row[:columns] for row in rows])


def _when(network: Network, time: Estimate | None) -> str:
    if time is None:
        return "not always"
    if not (calendar := network.units.calendar):
        return with_interval(time)
    return with_interval(time, calendar.label)


def run_in_words(result: Any) -> str:
    if calendar := result._network.units.calendar:
        futures = f"{result.replications:,} futures" if result.replications > 1 else "one future"
        words = f"{futures} from {calendar.label(0)} to {calendar.label(result.horizon)}"
        starts_empty = not (result._lead_in or result._network.has_backlog)
        return f"{words}, starting empty" if starts_empty else words
    runs = f"{result.replications:,} runs of " if result.replications > 1 else ""
    unit = result._network.units.time_unit
    return f"{runs}{figure(result.horizon)} {unit}s after a warm-up of {figure(result.warmup)}"


def details(result: Any) -> Sections:
    network = result._network
    span, length = network.units.counting_span
    waits = [
        [name, *map(figure, (*s.wait_percentiles.values(), s.sd_wait.mean))]
        + [figure(s.throughput.mean * length), count(s.arrived.mean)]
        for name, s in result.stations.items()
    ]
    pathways = [
        [name, *map(figure, (*p.time_percentiles.values(), p.throughput.mean * length))]
        for name, p in result.pathways.items()
    ]
    by_pathway = [
        [f"{station}: {pathway}", with_interval(s.mean_wait), count(s.arrived.mean)]
        + [percent(s.lost.mean), percent(s.abandoned.mean), with_interval(s.unserved, count)]
        for station, figures in result.stations.items()
        for pathway, s in figures.by_pathway.items()
    ]
    columns = 6 if network.can_lose.any() or result.patients.lost else 3
    titles = ["mean wait", "came in a run", "turned away", "gave up", "not seen in a run"]
    shares = ["50% at most", "90% at most", "95% at most"]
    sections: Sections = [
        Table(["waits at", *shares, "standard deviation", f"seen {span}", "came in a run"], waits),
        Table(["time in pathway", *shares, f"finished {span}"], pathways),
        Table(["station: pathway", *titles][:columns], [row[:columns] for row in by_pathway]),
    ]
    sections += date_tables.in_details(result)
    for given, station in zip(network.stations, result.stations.values(), strict=True):
        if not given.slots and (given.unit or given.is_unlimited or given.servers > 1):
            sections.append(_occupancy_table(given, station))
        sections.append(_time_table(network, given.name, station))
    return sections


def count(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 or number == round(number) else figure(number)


def _occupancy_table(given: StationSettings, station: StationResult) -> Table:
    shares, delay = np.array(station.occupancy.shares), station.occupancy.delay
    common = np.flatnonzero(shares >= _RARE * shares.max(initial=0))
    rows = [
        [f"{n:,}", percent(shares[n]), percent(shares[: n + 1].sum()), percent(delay[n])]
        for n in (range(common[0], common[-1] + 1) if len(common) else ())
    ]
    header = [f"{given.name}: {given.unit or 'servers'} in use", "share of time", "at most so many"]
    if given.is_unlimited:
        return Table([*header, "chance of delay with so many"], rows)
    return Table(header, [row[:3] for row in rows])


def _time_table(network: Network, name: str, station: StationResult) -> Table:
    rows = [
        [network.units.clock(slot.time, network.period), figure(slot.occupancy.mean)]
        + [figure(slot.waiting.mean), figure(slot.mean_wait.mean)]
        + [figure(slot.wait_percentiles["95"])]
        for slot in station.by_time
        if not math.isnan(slot.occupancy.mean)
    ]
    return Table(
        [f"{name}, from", "mean in use", "mean waiting", "mean wait", "95% wait at most"], rows
    )
