"""Where stations and the roads between them go: a grid that reads from left to right.

Roads keep to the gaps between the stations' cards, so that none runs behind one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
from scipy.optimize import linear_sum_assignment

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.hospital import Hospital
from toolkit.model.links import reachable
from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.twin.flows import aggregate

OUTSIDE = -1
MOST_STATIONS = 400
GUTTER, CORRIDOR = 62, 58
_THINNEST = 1e-9  # of the heaviest flow
_DASH, _GAP = 7, 5  # pixels


@dataclass(frozen=True, eq=False)
class Layout:
    """In pixels, with y running down."""

    cells: np.ndarray  # per station: column and row
    card: tuple[int, int]
    flows: dict[tuple[int, int], float]  # patients per time unit; OUTSIDE comes and goes
    other_ways: frozenset[tuple[int, int]]  # the roads that only an `otherwise` takes

    @property
    def size(self) -> tuple[int, int]:
        columns, rows = (self.cells.max(axis=0) + 1).tolist()
        return columns * (self.card[0] + GUTTER) + GUTTER, rows * (
            self.card[1] + CORRIDOR
        ) + CORRIDOR

    def is_minor(self, pair: tuple[int, int]) -> bool:
        """In a crowded picture, the lighter roads are drawn faintly."""
        is_between = OUTSIDE not in pair and pair not in self.other_ways
        return is_between and self.flows[pair] < self._least_major

    @cached_property
    def _least_major(self) -> float:
        return list(self.flows.values())[-(4 * len(self.cells) + 10) :][0]

    def corner(self, station: int) -> tuple[int, int]:
        column, row = self.cells[station].tolist()
        return GUTTER + column * (self.card[0] + GUTTER), CORRIDOR + row * (self.card[1] + CORRIDOR)

    def road(self, source: int, target: int) -> np.ndarray:
        """Points from the right side of one card to the left side of another."""
        width, height = self.card
        if source == OUTSIDE:
            x, y = self.corner(target)
            return np.array([(x + 22, y - 17), (x + 22, y)], float)
        x, y = self.corner(source)
        if target == OUTSIDE:
            return np.array(
                [(x + width - 22, y + height), (x + width - 22, y + height + 17)], float
            )
        if source == target:
            turn = [(-66, 0), (-66, 16), (-104, 16), (-104, 0)]
            return _rounded(np.array(turn, float) + (x + width, y + height))
        to_x, to_y = self.corner(target)
        start, end = (x + width, y + height / 2), (to_x, to_y + height / 2)
        lane = (source * 2 + target) % 3 - 1
        out, back = start[0] + 20 + 6 * lane, end[0] - 26 + 6 * lane
        if self.cells[target, 0] == self.cells[source, 0] + 1:
            return _rounded(np.array([start, (out, start[1]), (back, end[1]), end], float))
        level = (to_y - CORRIDOR / 2 if to_y >= y else to_y + height + CORRIDOR / 2) + 5 * lane
        bends = [(out, start[1]), (out, level), (back, level), (back, end[1])]
        return _rounded(np.array([start, *bends, end], float))


def lay_out(
    hospital: Hospital, network: Network, card: tuple[int, int], positions: Any = None
) -> Layout:
    """`positions` and the nodes' ``pos`` give (x, y) with y up, which snap to the grid."""
    checks.within_limit(len(network.stations), MOST_STATIONS, "stations to draw")
    flows = _flows(network)
    usual, other = _roads_by_kind(network)
    # How many take these depends on the capacities, and the model only knows that some may.
    least = _THINNEST * max(flows.values(), default=1.0)
    flows = dict.fromkeys(sorted((usual | other) - flows.keys()) if other else (), least) | flows
    cells = _by_flow(len(network.stations), flows)
    given = {name: pos for name, pos in hospital.graph.nodes(data="pos") if pos is not None}
    if positions is not None and not isinstance(positions, Mapping):
        raise ModelError(f"positions must give (x, y) by station, not {checks.shown(positions)}")
    if given := {**given, **(positions or {})}:
        cells = _snapped(cells, given, network.station_names)
    return Layout(cells, card, flows, frozenset(other - usual))


def _flows(network: Network) -> dict[tuple[int, int], float]:
    if network.has_backlog:  # its patients need roads too, even if no others come
        rate = 0.01 * (network.visit_rate.max() or 100)
        routes = tuple(replace(r, rate=r.rate or rate * bool(r.backlog)) for r in network.routes)
        flow = np.concatenate([route.rate * route.visits for route in routes])
        network = replace(network, routes=routes, step_flow=flow)
    flows = _flows_by_step(network) if network.step_is_parallel.any() else _merged_flows(network)
    lightest_first = sorted(flows, key=flows.__getitem__)
    negligible = 1e-9 * network.visit_rate.max()
    return {pair: float(flows[pair]) for pair in lightest_first if flows[pair] > negligible}


def _roads_by_kind(network: Network) -> tuple[set[tuple[int, int]], set[tuple[int, int]]]:
    """Those taken after a visit, and after missing one. Both are empty without an `otherwise`."""
    usual: set[tuple[int, int]] = set()
    other: set[tuple[int, int]] = set()
    if not network.has_other_ways.any():
        return usual, other
    for route, first in zip(network.routes, network.first_step, strict=False):
        at = network.step_station[first : first + len(route.steps)].tolist()
        for step in reachable(route.links, route.entry) if route.has_patients else ():
            if at[step] == OUTSIDE:
                continue
            following = _ways_on(route, route.together(step)[-1])
            usual |= {(at[step], to) for to in _first_stations(route, at, following)}
            if step in route.otherwise:
                following = [route.otherwise[step]]
                other |= {(at[step], to) for to in _first_stations(route, at, following)}
    return usual, other


def _ways_on(route: Route, step: int) -> list[int]:
    """The steps that may follow one that is done, with OUTSIDE if some leave."""
    links = route.drawn_links[step]
    targets = [target for target, _ in links]
    return targets if sum(share for _, share in links) > 1 - 1e-9 else [*targets, OUTSIDE]


def _first_stations(route: Route, at: list[int], steps: list[int]) -> Iterator[int]:
    """Where those who go to any of `steps` are seen first, through any delays."""
    ahead = list(steps)
    seen = set(steps)
    while ahead:
        step = ahead.pop()
        if step == OUTSIDE:
            yield OUTSIDE
        elif at[step] != OUTSIDE:
            yield from (at[visit] for visit in route.together(step))
        else:
            ahead += [target for target in _ways_on(route, step) if target not in seen]
            seen.update(ahead)


def _flows_by_step(network: Network) -> dict[tuple[int, int], float]:
    """The twin's flows take visits in parallel one after the other, which no patient does."""
    flows: dict[tuple[int, int], float] = {}
    for route, first in zip(network.routes, network.first_step, strict=False):
        at = [*network.step_station[first : first + len(route.steps)].tolist(), OUTSIDE]
        for (source, target), count in np.ndenumerate(route.moves()):
            if count and (pair := (at[source], at[target])) != (OUTSIDE, OUTSIDE):
                flows[pair] = flows.get(pair, 0.0) + route.rate * count
    return flows


def _merged_flows(network: Network) -> dict[tuple[int, int], float]:
    merged = aggregate(network)
    between = merged.between
    flows = dict(
        zip(
            zip(between.row.tolist(), between.col.tolist(), strict=True),
            between.data.tolist(),
            strict=True,
        )
    )
    leaving = network.visit_rate * (1 - merged.feedback) - between.sum(axis=1)
    for station, rate in enumerate(network.visit_rate):
        again = flows.get((station, station), 0.0) + rate * merged.feedback[station]
        flows[station, station] = again
        flows[OUTSIDE, station], flows[station, OUTSIDE] = merged.outside[station], leaving[station]
    return flows


def _by_flow(size: int, flows: dict[tuple[int, int], float]) -> np.ndarray:
    """Keep the heaviest flows that make no cycle, and let those run from left to right."""
    forward = nx.DiGraph()
    forward.add_nodes_from(range(size))
    for source, target in sorted(flows, key=lambda pair: -flows[pair])[: 6 * size]:
        if OUTSIDE not in (source, target) and not nx.has_path(forward, target, source):
            forward.add_edge(source, target)
    layers = [sorted(layer) for layer in nx.topological_generations(forward)]
    most_columns = max(4, math.ceil(math.sqrt(size)))
    most_rows = max(3, math.ceil(size / most_columns))
    if len(layers) > most_columns or max(map(len, layers)) > most_rows:
        order = np.argsort(_levels(size, flows), kind="stable").tolist()
        rows = math.ceil(size / most_columns)
        layers = [order[start : start + rows] for start in range(0, size, rows)]
    height = max(map(len, layers))
    cells = np.zeros((size, 2), int)
    for column, layer in enumerate(layers):
        # Each station goes as near as it can to the rows that send it patients.
        wanted = [
            np.mean(
                [cells[s, 1] for s in forward.predecessors(n) if s not in layer]
                or [(height - 1) / 2]
            )
            for n in layer
        ]
        _, chosen = linear_sum_assignment(np.subtract.outer(wanted, np.arange(height)) ** 2)
        cells[layer] = [(column, row) for row in chosen]
    return cells


def _levels(size: int, flows: dict[tuple[int, int], float]) -> np.ndarray:
    """How far along each station lies: every flow pulls its target one level past its source."""
    pull = np.zeros((size, size))
    for (source, target), rate in flows.items():
        if OUTSIDE not in (source, target) and source != target:
            pull[source, target] = rate
    springs = np.diag((pull + pull.T).sum(axis=1)) - pull - pull.T
    return np.linalg.lstsq(springs, pull.sum(axis=0) - pull.sum(axis=1))[0].round(9)


def _snapped(cells: np.ndarray, given: Mapping[str, Any], names: list[str]) -> np.ndarray:
    points = cells * (1.0, -1.0)
    for name, position in given.items():
        station = names.index(checks.known(name, names, "positions", "station"))
        try:
            x, y = map(float, position)
        except (TypeError, ValueError):
            x = y = math.nan
        if not math.isfinite(x + y):
            raise ModelError(
                f"the position of {name!r} must be (x, y), not {checks.shown(position)}"
            )
        points[station] = x, y
    points[:, 1] *= -1
    most = max(6, 2 * math.ceil(math.sqrt(len(names))))
    wanted = np.transpose([_ranks(axis, most) for axis in points.T])
    columns = int(wanted[:, 0].max()) + 1
    rows = max(int(wanted[:, 1].max()) + 1, math.ceil(len(names) / columns))
    grid = np.array(list(itertools.product(range(columns), range(rows))))
    _, chosen = linear_sum_assignment(((wanted[:, None] - grid) ** 2).sum(axis=2))
    return grid[chosen] - grid[chosen].min(axis=0)


def _ranks(values: np.ndarray, most: int) -> np.ndarray:
    distinct, ranks = np.unique(values.round(6), return_inverse=True)
    return ranks * min(1.0, (most - 1) / max(len(distinct) - 1, 1))


def _rounded(points: np.ndarray, radius: float = 10) -> np.ndarray:
    result = [points[0]]
    for before, corner, after in zip(points, points[1:], points[2:], strict=False):
        a, b = (
            corner + (side - corner) * min(0.5, radius / max(np.hypot(*(side - corner)), 1e-9))
            for side in (before, after)
        )
        result += [
            (1 - t) ** 2 * a + 2 * t * (1 - t) * corner + t**2 * b for t in np.linspace(0, 1, 5)
        ]
    return np.array([*result, points[-1]])


def dashes(road: np.ndarray) -> list[np.ndarray]:
    """The short lines that make it a dashed one."""
    distances = np.cumsum([0, *np.hypot(*np.diff(road, axis=0).T)])
    return [
        np.transpose([np.interp([start, start + _DASH], distances, axis) for axis in road.T])
        for start in np.arange(0, distances[-1], _DASH + _GAP)
    ]


def arrow_head(road: np.ndarray, size: float = 8) -> np.ndarray:
    tip = road[-1]
    along = (tip - road[-2]) / np.hypot(*(tip - road[-2]))
    across = np.array([-along[1], along[0]]) * 0.6 * size
    return np.array([tip, tip - size * along + across, tip - size * along - across])
