"""A pathway as a checked Markov chain of steps; a fixed route is the straight-line case."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import Cycle, read_cycle
from toolkit.model.distributions import Exponential, Law, exponential, resolve
from toolkit.model.stations import subclass
from toolkit.model.steps import Delay, PathwaySpec, Step, Visit
from toolkit.model.units import Units

# Shares such as 0.33, 0.56 and 0.11 add up to 1 only within rounding.
_ROUNDING = 1e-9
# The share that is assumed to reach a step by a hook alone, until a run has shown it.
_SELDOM = 1e-6

Links = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class Route:
    """One pathway in numbers. Parts are written out, and steps are counted from 0."""

    name: str
    group: str | None
    rate: float
    gaps: Law | None  # None: nobody arrives
    is_poisson: bool
    cycle: Cycle | None  # of the rate; `rate` is then its mean
    priority: int
    backlog: int
    steps: tuple[Step, ...]
    patience: tuple[Law | None, ...]
    laws: tuple[Law, ...]
    drawn_links: tuple[Links, ...]  # per step: (next step, share); the rest leave
    links: tuple[Links, ...]  # the same, as far as is known after a custom pathway has rerouted
    visits: np.ndarray  # per step: how often one patient takes it, on average
    component: type | None
    patient: type | None

    @cached_property
    def is_fixed(self) -> bool:
        return _is_straight(self.links)

    @property
    def arrival_scv(self) -> float:
        return self.gaps.scv if self.gaps else 1.0

    @property
    def has_patients(self) -> bool:
        return bool(self.rate or self.backlog)

    def transitions(self) -> np.ndarray:
        return _matrix(self.links)

    def visits_if(self, stays: np.ndarray) -> np.ndarray:
        """How often a patient reaches each step, if only the share `stays` goes on from each."""
        if self.is_fixed:
            return np.cumprod(np.concatenate([[1.0], stays[:-1]]))
        onward = self.transitions() * stays[:, None]
        return np.maximum(
            np.linalg.solve(np.eye(len(stays)) - onward.T, np.eye(1, len(stays))[0]), 0
        )

    def station_pairs(self) -> Iterator[tuple[str, str]]:
        """Each pair of stations that a patient can visit one after the other, delays aside."""
        for source, step in enumerate(self.steps):
            if not isinstance(step, Visit):
                continue
            ahead, seen = [source], set()
            while ahead:
                for target, _ in self.links[ahead.pop()]:
                    following = self.steps[target]
                    if isinstance(following, Visit):
                        yield step.station, following.station
                    elif target not in seen:
                        seen.add(target)
                        ahead.append(target)


def read_route(
    name: str,
    spec: PathwaySpec,
    parts: Mapping[str, Sequence[Step]],
    stations: Collection[str],
    units: Units,
) -> Route:
    name = checks.name(name, "the name of a pathway")
    place = f"pathway {name!r}"
    backlog = checks.whole(spec.backlog, f"{place}: backlog", most=limits.BACKLOG)
    rate, gaps, cycle = _arrivals(spec, units, place)
    steps, places = _written_out(spec.steps, parts, place)
    laws = [read_step(s, stations, units, at) for s, at in zip(steps, places, strict=True)]
    component = subclass(spec.component, "Pathway", f"{place}: component")
    drawn = _links(steps, places)
    links = _with_ways_to_every_id(drawn, steps) if component else drawn
    return Route(
        name=name,
        group=None if spec.group is None else checks.name(spec.group, f"{place}: group"),
        rate=rate,
        gaps=gaps,
        is_poisson=spec.gaps is None or isinstance(spec.gaps, Exponential),
        cycle=cycle,
        priority=checks.whole(spec.priority, f"{place}: priority", least=-(10**6), most=10**6),
        backlog=backlog,
        steps=tuple(steps),
        laws=tuple(law for law, _ in laws),
        patience=tuple(patience for _, patience in laws),
        drawn_links=_taken(drawn),
        links=_taken(links),
        visits=_expected_visits(links, places, place),
        component=component,
        patient=subclass(spec.patient, "Patient", f"{place}: patient"),
    )


def read_step(
    step: Any, stations: Collection[str], units: Units, place: str
) -> tuple[Law, Law | None]:
    """Check one step on its own, and give the laws of its time and of its patience."""
    if not isinstance(step, Visit | Delay):
        raise ModelError(f"{place} must be a Visit or a Delay, not {checks.shown(step)}")
    if isinstance(step, Visit):
        checks.known(step.station, stations, place, "station")
    for key, label in (("phase", step.phase), ("id", step.id)):
        if label is not None:
            checks.name(label, f"{place}: {key}")
    if isinstance(step, Delay):
        return resolve(step.time, units, f"{place}: delay"), None
    time = resolve(step.time, units, f"{place}: time")
    return time, None if step.patience is None else resolve(
        step.patience, units, f"{place}: patience"
    )


def step_list(steps: Any, place: str) -> list[Any]:
    if not isinstance(steps, list | tuple) or not steps:
        raise ModelError(
            f"{place}: steps must be a list of one or more steps, not {checks.shown(steps)}"
        )
    checks.within_limit(len(steps), limits.STEPS_IN_PATHWAY, "steps", place)
    return list(steps)


def count_covariance(start: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of how often an absorbing chain takes each step (Kemeny and Snell)."""
    fundamental = np.linalg.inv(np.eye(len(start)) - transitions)
    mean = start @ fundamental
    ordered = mean[:, None] * fundamental
    return mean, ordered + ordered.T - np.diag(mean) - np.outer(mean, mean)


def _arrivals(
    spec: PathwaySpec, units: Units, place: str
) -> tuple[float, Law | None, Cycle | None]:
    if spec.backlog and spec.rate is None and spec.gaps is None:
        return 0.0, None, None
    if (spec.rate is None) == (spec.gaps is None):
        raise ModelError(f"{place}: give either rate or gaps (the time between arrivals)")
    if spec.gaps is None:
        is_cycle = isinstance(spec.rate, Mapping)
        cycle = read_cycle(spec.rate, units, f"{place}: rate", checks.number) if is_cycle else None
        rate = cycle.mean if cycle else checks.number(spec.rate, f"{place}: rate")
        return (rate, exponential(1 / rate), cycle) if rate else (0.0, None, None)
    gaps = resolve(spec.gaps, units, f"{place}: gaps")
    if gaps.mean == 0:
        raise ModelError(f"{place}: gaps must be above 0, or arrivals would never end")
    return 1 / gaps.mean, gaps, None


def _written_out(
    given: Any, parts: Mapping[str, Sequence[Step]], place: str
) -> tuple[list[Step], list[str]]:
    steps: list[Step] = []
    places: list[str] = []
    for position, item in enumerate(step_list(given, place), 1):
        if isinstance(item, str):
            part = parts[checks.known(item, parts, f"{place}, step {position}", "part")]
            steps += part
            places += [f"{place}, part {item!r}, step {n + 1}" for n in range(len(part))]
        else:
            steps.append(item)
            places.append(f"{place}, step {position}")
        checks.within_limit(len(steps), limits.STEPS_IN_PATHWAY, "steps", place)
    return steps, places


def _links(steps: Sequence[Step], places: Sequence[str]) -> list[Links]:
    ids: dict[str, int] = {}
    for index, step in enumerate(steps):
        if step.id is not None and ids.setdefault(step.id, index) != index:
            raise ModelError(f"{places[index]}: the id {step.id!r} is used twice in the pathway")
    links: list[Links] = []
    for index, (step, place) in enumerate(zip(steps, places, strict=True)):
        if step.next is None:
            links.append(((index + 1, 1.0),) if index + 1 < len(steps) else ())
            continue
        if not isinstance(step.next, Mapping):
            raise ModelError(
                f"{place}: next must give a share for each id, as in {{'scan': 0.3}}, "
                f"not {checks.shown(step.next)}"
            )
        shares = {
            ids[checks.known(target, ids, f"{place}: next", "id")]: checks.number(
                share, f"{place}: the share for {target!r}", most=1 + _ROUNDING
            )
            for target, share in step.next.items()
        }
        total = math.fsum(shares.values())
        if total > 1 + _ROUNDING:
            raise ModelError(
                f"{place}: the shares in next add up to {total:.10g}, which is above 1"
            )
        scale = total if total > 1 - _ROUNDING else 1.0
        links.append(tuple((target, shares[target] / scale) for target in sorted(shares)))
    return links


def _taken(links: Sequence[Links]) -> tuple[Links, ...]:
    return tuple(tuple(link for link in row if link[1] > 0) for row in links)


def _with_ways_to_every_id(links: list[Links], steps: Sequence[Step]) -> list[Links]:
    """A custom pathway may send patients to a step that no share leads to."""
    graph = nx.DiGraph((source, to) for source, row in enumerate(_taken(links)) for to, _ in row)
    graph.add_node(0)
    reached = nx.descendants(graph, 0) | {0}
    hidden = [n for n, step in enumerate(steps) if step.id is not None and n not in reached]
    shares = {to: share * (1 - _SELDOM * len(hidden)) for to, share in links[0]}
    return [tuple(sorted((shares | dict.fromkeys(hidden, _SELDOM)).items())), *links[1:]]


def with_observed_moves(route: Route, moves: np.ndarray) -> Route:
    """`moves[a, b]` patients were seen to go from step a to b; the last column is home.

    What the model says counts as one more patient, so that no step is left without a way on.
    """
    shares = (moves[:, :-1] + route.transitions()) / (moves.sum(axis=1, keepdims=True) + 1)
    links = _taken([tuple(enumerate(row)) for row in shares.tolist()])
    return replace(route, links=links, visits=_visits(links))


def _is_straight(links: Sequence[Links]) -> bool:
    return not links[-1] and all(row == ((n + 1, 1.0),) for n, row in enumerate(links[:-1]))


def _matrix(links: Sequence[Links]) -> np.ndarray:
    matrix = np.zeros((len(links), len(links)))
    for source, row in enumerate(links):
        for target, share in row:
            matrix[source, target] = share
    return matrix


def _expected_visits(links: Sequence[Links], places: Sequence[str], place: str) -> np.ndarray:
    if _is_straight(links):
        return np.ones(len(links))
    _check_connected(links, places)
    visits = _visits(links)
    if visits.sum() > limits.MEAN_STEPS_OF_PATIENT:
        raise ModelError(
            f"{place}: its loops keep a patient for {visits.sum():,.0f} steps on average; "
            f"the limit is {limits.MEAN_STEPS_OF_PATIENT:,}"
        )
    return visits


def _visits(links: Sequence[Links]) -> np.ndarray:
    visits = np.linalg.solve(np.eye(len(links)) - _matrix(links).T, np.eye(1, len(links))[0])
    return np.where(visits > 1e-14, visits, 0.0)


def _check_connected(links: Sequence[Links], places: Sequence[str]) -> None:
    """Every step has a way in, if only with a share of 0, and a real way out."""
    outside = -1
    ways_in, ways_out = nx.DiGraph([(outside, 0)]), nx.DiGraph()
    ways_out.add_node(outside)
    for source, row in enumerate(links):
        ways_in.add_edges_from((source, target) for target, _ in row)
        ways_out.add_edges_from((source, target) for target, share in row if share > 0)
        if sum(share for _, share in row) < 1 - _ROUNDING:
            ways_out.add_edge(source, outside)
    steps = set(range(len(links)))
    if unreached := steps - nx.descendants(ways_in, outside):
        raise ModelError(f"{places[min(unreached)]}: no step leads to it, so no patient takes it")
    if trapped := steps - nx.ancestors(ways_out, outside):
        loop = nx.find_cycle(ways_out.subgraph(trapped))
        raise ModelError(
            f"{places[loop[0][0]]} is in a loop with no way out: make the shares in a step's next "
            "add up to less than 1, so that the rest leave"
        )
