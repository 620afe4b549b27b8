"""The error for patients who wait for each other's servers for ever."""

from __future__ import annotations

from collections.abc import Iterable

import networkx as nx

from toolkit.errors import UnstableError
from toolkit.model.needs import Need
from toolkit.model.network import Network


def deadlock_error(
    network: Network, now: float, stuck: Iterable[tuple[int, Need]]
) -> UnstableError:
    """`stuck` has the station of each server that will never be freed, and its patient's need."""
    pairs = list(stuck)
    held = {station for station, _ in pairs}
    waits = sorted({(at, to) for at, need in pairs for to in need.everywhere if to in held})
    between = nx.DiGraph(pair for pair in waits if pair[0] != pair[1])
    has_circle = not nx.is_directed_acyclic_graph(between)
    circle = [at for at, _ in nx.find_cycle(between)] if has_circle else sorted(held)
    names = [repr(network.stations[at].name) for at in (*circle, circle[0])]
    return UnstableError(
        f"deadlock at time {now:,.6g}: patients who hold servers at {names[0]} wait for "
        f"{', whose patients wait for '.join(names[1:])}. None can ever move: release one of these "
        "earlier in the pathway, or give a visit there a patience or an alternative"
    )
