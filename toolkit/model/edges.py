"""The edges of a hospital's graph, which follow from its pathways.

An edge has the `flow` of patients who go from one station to the next in a time unit, and the
`probability` that a visit at the first is followed by one at the second. Both are as the pathways
state them, before any losses. An edit to an edge would have no effect, so it is refused.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence

import networkx as nx

from toolkit.errors import ModelError
from toolkit.model.routes import Route
from toolkit.model.stations import DRAWING_KEYS
from toolkit.model.steps import Visit

Pair = tuple[str, str]


class Edges:
    """Remembers what it has written on the graph."""

    def __init__(self) -> None:
        self._written: dict[Pair, dict[str, float]] = {}
        self._visit_rates: dict[str, float] = {}

    def add(self, graph: nx.DiGraph, route: Route) -> None:
        visited: defaultdict[str, float] = defaultdict(float)
        for step, visits in zip(route.steps, route.visits.tolist(), strict=True):
            if isinstance(step, Visit):
                visited[step.station] += route.rate * visits
        for station, rate in visited.items():
            self._visit_rates[station] = self._visit_rates.get(station, 0.0) + rate
        flows = _flows(route)
        for pair in route.station_pairs():
            self._written.setdefault(pair, {"flow": 0.0})["flow"] += flows.pop(pair, 0.0)
            graph.add_edge(*pair)
        for pair in graph.out_edges(visited):
            if figures := self._written.get(pair):
                rate = self._visit_rates[pair[0]]
                figures["probability"] = figures["flow"] / rate if rate else 0.0
                graph.edges[pair].update(figures)

    def renew(self, graph: nx.DiGraph, routes: Sequence[Route]) -> None:
        self._refuse_edits(graph)
        former, self._written, self._visit_rates = self._written, {}, {}
        for route in routes:
            self.add(graph, route)
        graph.remove_edges_from(former.keys() - self._written.keys())

    def _refuse_edits(self, graph: nx.DiGraph) -> None:
        for pair in sorted(self._written.keys() | set(graph.edges)):
            if not all(station in graph for station in pair):
                continue
            figures = None
            if graph.has_edge(*pair):
                figures = {k: v for k, v in graph.edges[pair].items() if k not in DRAWING_KEYS}
            if figures != self._written.get(pair):
                raise ModelError(
                    f"the edge from {pair[0]!r} to {pair[1]!r} was edited, but edges follow from "
                    "the pathways: change a step's next, or call Hospital.from_graph again"
                )


def _flows(route: Route) -> dict[Pair, float]:
    visits = [(n, step.station) for n, step in enumerate(route.steps) if isinstance(step, Visit)]
    flows: dict[Pair, float] = {}
    if route.is_fixed and not route.forks:  # which spares solving for the moves
        moves = [((a, b), 1.0) for (_, a), (_, b) in itertools.pairwise(visits)]
    else:
        counts, station = route.moves()[:-1, :-1], dict(visits)
        taken = zip(*counts.nonzero(), strict=True)
        moves = [((station[a], station[b]), float(counts[a, b])) for a, b in taken]
    for pair, count in moves:
        flows[pair] = flows.get(pair, 0.0) + route.rate * count
    return flows
