"""The table of a waiting list from month to month."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from toolkit.model.network import Network
from toolkit.model.norms import Norm
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.simulation.statistics.waiting_list import ListAtDate
from toolkit.tables import Table, figure

_RANGE = "9 in 10 futures"


def list_tables(
    network: Network, results: Mapping[str, NormResult], proviso: str = ""
) -> list[Table]:
    """One for each norm whose list was followed from time 0. A `proviso` goes in the title."""
    return [
        _table(network, norm, results[norm.name].by_date, proviso)
        for norm in network.norms
        if results[norm.name].by_date
    ]


def _table(network: Network, norm: Norm, dates: list[ListAtDate], proviso: str) -> Table:
    units = network.units
    when = "on" if units.calendar else f"at {units.time_unit}"
    columns = [
        (f"{norm.name}{proviso}, {when}", [_label(dated) for dated in dates]),
        ("on the list", [dated.size.in_words(_patients) for dated in dates]),
        (_RANGE, [_between(dated.size_futures, "{:,.0f}".format) for dated in dates]),
    ]
    if norm.is_of_mean:
        columns.append(("mean wait so far", [dated.mean.in_words() for dated in dates]))
        columns.append((_RANGE, [_between(dated.mean_futures, figure) for dated in dates]))
    else:
        title = f"waited {units.words(norm.within)} or more"
        columns.append((title, [format(dated.breach, ".1%") for dated in dates]))
        columns.append((_RANGE, [_between(d.breach_futures, "{:.0%}".format) for d in dates]))
    if math.isnan(dates[0].size_futures["5"]):  # too few futures
        columns = [column for column in columns if column[0] != _RANGE]
    rows = zip(*(cells for _, cells in columns), strict=True)
    return Table([title for title, _ in columns], list(rows))


def _label(dated: ListAtDate) -> str:
    return f"{dated.date.day} {dated.date:%b %Y}" if dated.date else figure(dated.time)


def _patients(mean: float) -> str:
    return f"{mean:.1f}" if mean < 10 else f"{mean:,.0f}"


def _between(percentiles: dict[str, float], show: Callable[[float], str]) -> str:
    return f"{show(percentiles['5'])} to {show(percentiles['95'])}"
