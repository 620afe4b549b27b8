"""The tables of a dated result: stations by month, and how far one future may be from the mean."""

from __future__ import annotations

import datetime
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from toolkit.simulation.statistics.by_date import by_date
from toolkit.simulation.statistics.futures import FEWEST_FUTURES
from toolkit.tables import Table, figure, percent

# Each takes a dozen lines. The details have the other stations.
MOST_IN_SUMMARY = 3
_RANGE = "9 in 10 futures"


def stations_by_interest(result: Any) -> list[str]:
    """Those whose capacity changes come first, and then those with the longest queues."""
    network = result._network

    def interest(at: int) -> tuple[bool, float, float]:
        dates = result.stations[network.stations[at].name].by_date
        return (
            bool(network.stations[at].changes),
            max(dated.waiting.mean for dated in dates),
            max(dated.occupancy.mean for dated in dates),
        )

    if not network.units.calendar:
        return []
    ranked = sorted(range(len(network.stations)), key=interest, reverse=True)
    return [network.stations[at].name for at in ranked]


def in_summary(result: Any) -> list[str | Table]:
    if not (names := stations_by_interest(result)):
        return []
    unit = result._estimator.tallies.details.dates.coarse.unit
    note = (
        f'"{_RANGE}" is the range of a {unit}\'s mean from one future to another. Single days go '
        "higher and lower."
    )
    if result.replications < FEWEST_FUTURES:
        note = f"The range from one future to another takes {FEWEST_FUTURES} replications or more."
    if len(names) > MOST_IN_SUMMARY:
        note += " The details have the other stations."
    return [*_station_tables(result, names[:MOST_IN_SUMMARY]), note]


def in_details(result: Any) -> list[Table]:
    return _station_tables(result, stations_by_interest(result)[MOST_IN_SUMMARY:])


def norms_in_futures(result: Any) -> list[str | Table]:
    if not result.futures:
        return []
    apart = {norm.name for norm in result._network.norms if norm.holds_apart}
    rows = []
    for name, futures in result.futures.items():
        is_share = math.isnan(result.norms[name].max_mean)
        spread = _between(futures.percentiles, percent if is_share else figure)
        what = "{} miss it" if is_share else "mean {}"
        missed = futures.missed.in_words("{:.0%}".format, unseen="nobody came")
        label = f"{name}, at its worst" if name in apart else name
        rows.append([label, spread if spread == "-" else what.format(spread), missed])
    return [
        Table(["norm, in a single future", _RANGE, "futures that miss the norm"], rows),
        "A norm is judged on all futures together. The one that comes can miss a norm that is met.",
    ]


def _station_tables(result: Any, names: Sequence[str]) -> list[Table]:
    return [_station_table(result, result._network.station_names.index(name)) for name in names]


def _station_table(result: Any, at: int) -> Table:
    network = result._network
    station = network.stations[at]
    sums = result._estimator.tallies.details.dates
    unit = sums.coarse.unit
    dates = by_date(network, sums, at, sums.coarse, 1 - result.confidence)
    end = network.units.calendar.datetime_of(result.horizon).date()
    firsts = [dated.date for dated in dates]
    labels = [_label(first, beyond, unit) for first, beyond in itertools.pairwise([*firsts, end])]

    columns = [(f"{station.name}, by {unit}", labels)]
    if not (station.is_unlimited or station.slots):
        title = f"{station.unit or 'servers'}{', on average' if station.roster else ''}"
        columns.append((title, [_servers(d.servers) for d in dates]))
    columns.append(("mean in use", [_number(d.occupancy.mean) for d in dates]))
    columns.append((_RANGE, [_between(d.occupancy_futures, _number) for d in dates]))
    if any(d.waiting.mean for d in dates):
        columns.append(("mean waiting", [_number(d.waiting.mean) for d in dates]))
        columns.append((_RANGE, [_between(d.waiting_futures, _number) for d in dates]))
        columns.append(("mean wait", [figure(d.mean_wait.mean) for d in dates]))
    if result.replications < FEWEST_FUTURES:
        columns = [column for column in columns if column[0] != _RANGE]
    rows = zip(*(cells for _, cells in columns), strict=True)
    return Table([title for title, _ in columns], list(rows))


def _label(first: datetime.date, beyond: datetime.date, unit: str) -> str:
    """A part says so, since its mean varies more and may lack a season's peak."""
    if unit == "week":
        label = f"{first.day} {first:%b %Y}"
        is_whole = first.weekday() == beyond.weekday() == 0
    elif unit == "month":
        label = f"{first:%b %Y}"
        is_whole = first.day == beyond.day == 1
    else:
        label = str(first.year)
        is_whole = all((date.month, date.day) == (1, 1) for date in (first, beyond))
    return label if is_whole and first < beyond else f"{label}, part"


def _servers(mean: float) -> str:
    return f"{mean:,.0f}" if mean.is_integer() else _number(mean)


def _number(mean: float) -> str:
    """A thousandth of a patient or a bed is of no use to a reader."""
    return f"{mean:.2f}" if mean < 1 else figure(mean)


def _between(percentiles: dict[str, float], show: Callable[[float], str]) -> str:
    low, high = percentiles["5"], percentiles["95"]
    return "-" if math.isnan(low) else f"{show(low)} to {show(high)}"
