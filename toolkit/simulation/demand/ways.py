"""Itineraries that divide, at visits with an `otherwise`.

Which way a patient takes depends on the capacities, so both are drawn in advance. Ways that meet
again share their rows from there on, since only one of them is ever taken. A patient therefore has
one row for each step that they could reach, besides the rounds of a loop, however many ways lead
there. The steps are drawn in an order in which every way runs forward, and each row says how many
rows further on its two ways continue.

A visit to which a patient can come back has no such order. In that pathway only the usual way is
drawn here, and `components.router` draws another when it is taken.
"""

from __future__ import annotations

from typing import NamedTuple

import networkx as nx
import numpy as np

from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.simulation.jit import inlined, record

LEAVE = -1
_NEXT_ROW = -2
_STEP = record(
    ("rank", "i8"),  # in the order of drawing; the steps of a loop share one
    ("otherwise", "i8"),  # a step, or LEAVE
    ("row", "i8"),  # at which the patient at hand enters it from a lower rank
)


class Ways(NamedTuple):
    steps: np.ndarray
    pending: np.ndarray  # the steps that the patient at hand can reach, and has no row for yet
    pending_count: np.ndarray  # of one element


def divides(route: Route) -> bool:
    """Whether both ways are drawn in advance."""
    return bool(route.otherwise) and not route.has_way_back


def lay_out_ways(network: Network) -> Ways | None:
    """None if no itinerary divides, for which the drawing is compiled without any of this."""
    if not any(map(divides, network.routes)):
        return None
    size = len(network.step_station)
    steps = np.zeros(size, _STEP)
    steps["otherwise"] = LEAVE
    for route, first in zip(network.routes, network.first_step, strict=False):
        if divides(route):
            steps["rank"][first : first + len(route.steps)] = _ranks(route)
            for visit, target in route.otherwise.items():
                steps["otherwise"][first + visit] = first + target
    return Ways(steps, np.zeros(size, np.int64), np.zeros(1, np.int64))


def _ranks(route: Route) -> list[int]:
    graph = nx.empty_graph(len(route.steps), nx.DiGraph)
    graph.add_edges_from((step, to) for step, row in enumerate(route.drawn_links) for to, _ in row)
    graph.add_edges_from(route.otherwise.items())
    loops = nx.condensation(graph)
    rank = {loop: number for number, loop in enumerate(nx.topological_sort(loops))}
    return [rank[loops.graph["mapping"][step]] for step in range(len(route.steps))]


@inlined
def step_to_draw(
    ways: Ways, offsets: np.ndarray, first: int, row: int, step: int, onward: int
) -> int:
    """The one after `row`, or LEAVE if the patient is complete. Their rows begin at `first`.

    Until then, their `offsets` hold the steps to which the ways lead.
    """
    otherwise = ways.steps[step].otherwise
    offsets[row].otherwise = otherwise
    if onward != LEAVE and ways.steps[onward].rank == ways.steps[step].rank:
        offsets[row].onward = _NEXT_ROW
        return onward
    offsets[row].onward = onward
    _add_pending(ways, onward)
    _add_pending(ways, otherwise)
    if ways.pending_count[0]:
        following = _take_lowest(ways)
        ways.steps[following].row = row + 1
        return following
    for own in range(first, row + 1):
        offsets[own].onward = _offset(ways, own, offsets[own].onward)
        offsets[own].otherwise = _offset(ways, own, offsets[own].otherwise)
    return LEAVE


@inlined
def _add_pending(ways: Ways, step: int) -> None:
    count = ways.pending_count[0]
    is_new = step != LEAVE
    for place in range(count):
        is_new &= ways.pending[place] != step
    if is_new:
        ways.pending[count] = step
        ways.pending_count[0] += 1


@inlined
def _take_lowest(ways: Ways) -> int:
    ways.pending_count[0] -= 1
    last = lowest = ways.pending_count[0]
    for place in range(last):
        if ways.steps[ways.pending[place]].rank < ways.steps[ways.pending[lowest]].rank:
            lowest = place
    step = ways.pending[lowest]
    ways.pending[lowest] = ways.pending[last]
    return step


@inlined
def _offset(ways: Ways, row: int, target: int) -> int:
    if target == LEAVE:
        return 0
    return 1 if target == _NEXT_ROW else ways.steps[target].row - row
