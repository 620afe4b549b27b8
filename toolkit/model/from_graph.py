"""Reads stations and pathways from a networkx graph that the user built."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import networkx as nx

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.attributes import as_by
from toolkit.model.distributions import resolve
from toolkit.model.stations import DEFAULTS, DRAWING_KEYS
from toolkit.model.steps import Visit
from toolkit.model.units import Units

_STATION_KEYS = (*DEFAULTS, *DRAWING_KEYS)
_PATHWAY_KEYS = (
    "rate",
    "gaps",
    "group",
    "priority",
    "backlog",
    "season",
    "growth",
    "batch",
    "appointments",
    "uncertainty",
    "attributes",
)
_VISIT_KEYS = ("phase", "patience", "otherwise", "also", "alternatives", "keep", "release")

Options = dict[str, Any]


def read_graph(
    graph: nx.DiGraph, units: Units
) -> tuple[dict[str, Options], Iterator[tuple[str, Options]]]:
    """The options of each station, and of the pathway from each node with outside arrivals."""
    checks.within_limit(len(graph), limits.STATIONS, "nodes", "the graph")
    if len({str(node) for node in graph}) < len(graph):
        raise ModelError("two nodes of the graph have the same name when written as text")
    visits = {node: _visit(graph, node, units) for node in graph}
    entries = [
        node
        for node, given in graph.nodes.data()
        if given.keys() & {"rate", "gaps", "backlog", "appointments"}
    ]
    if not entries:
        raise ModelError("no node of the graph has outside arrivals: give one a rate or gaps")

    def options(node: Any, keys: tuple[str, ...]) -> Options:
        return {key: value for key, value in graph.nodes[node].items() if key in keys}

    ways = graph.copy()
    by_name = {str(node): node for node in graph}
    for node, visit in visits.items():
        if visit.otherwise is not None:
            name = checks.known(visit.otherwise, by_name, f"node {node!r}: otherwise", "node")
            ways.add_edge(node, by_name[name])

    def pathway(entry: Any) -> Options:
        steps = [visits[node] for node in nx.bfs_tree(ways, entry)]
        return {"steps": steps, **options(entry, _PATHWAY_KEYS)}

    stations = {str(node): options(node, _STATION_KEYS) for node in graph}
    return stations, ((str(entry), pathway(entry)) for entry in entries)


def _visit(graph: nx.DiGraph, node: Any, units: Units) -> Visit:
    given, place = graph.nodes[node], f"node {node!r}"
    checks.known_keys(given, ("time", *_VISIT_KEYS, *_PATHWAY_KEYS, *_STATION_KEYS), place)
    if "time" not in given:
        raise ModelError(f"{place} has no service time: give it the attribute time")
    if not as_by(given["time"]):  # which the pathway checks, for each of its values
        resolve(given["time"], units, f"{place}: time")
    shares = {}
    for _, target, edge in graph.out_edges(node, data=True):
        at = f"the edge from {node!r} to {target!r}"
        checks.known_keys(edge, ("probability", *DRAWING_KEYS), at)
        if "probability" not in edge:
            raise ModelError(f"{at} has no probability")
        shares[str(target)] = checks.number(edge["probability"], f"{at}: probability", most=1)
    if (total := math.fsum(shares.values())) > 1 + 1e-9:
        raise ModelError(f"{place}: the probabilities of its edges add up to {total:.10g}, above 1")
    name = str(node)
    labels = {"phase": name, **{key: given[key] for key in _VISIT_KEYS if key in given}}
    if labels.get("otherwise") is not None:
        labels["otherwise"] = str(labels["otherwise"])
    return Visit(name, given["time"], id=name, next=shares, **labels)
