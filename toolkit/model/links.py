"""The ways from step to step: a pathway as an absorbing Markov chain."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.steps import Step, Visit

# Shares such as 0.33, 0.56 and 0.11 add up to 1 only within rounding.
_ROUNDING = 1e-9
# The share that is assumed to reach a step by a hook or an `otherwise` alone, until a run or the
# twin has shown it.
_SELDOM = 1e-6
# Visits are divided by, and moments multiply them, so they stay far inside the range of a float.
_RAREST = 1e-14

Links = tuple[tuple[int, float], ...]
FROM_THE_TOP: Links = ((0, 1.0),)


def step_ids(steps: Sequence[Step], places: Sequence[str]) -> dict[str, int]:
    ids: dict[str, int] = {}
    for index, step in enumerate(steps):
        if step.id is not None and ids.setdefault(step.id, index) != index:
            raise ModelError(f"{places[index]}: the id {step.id!r} is used twice in the pathway")
    return ids


def read_links(steps: Sequence[Step], ids: Mapping[str, int], places: Sequence[str]) -> list[Links]:
    onward: list[Links] = [((index, 1.0),) for index in range(1, len(steps))]
    return [
        following if step.next is None else _choice(step.next, ids, place, "next")
        for step, place, following in zip(steps, places, [*onward, ()], strict=True)
    ]


def read_otherwise(
    steps: Sequence[Step], ids: Mapping[str, int], places: Sequence[str]
) -> dict[int, int]:
    return {
        index: ids[checks.known(step.otherwise, ids, f"{places[index]}: otherwise", "id")]
        for index, step in enumerate(steps)
        if isinstance(step, Visit) and step.otherwise is not None
    }


def read_entry(given: Any, ids: Mapping[str, int], place: str) -> Links:
    entry = FROM_THE_TOP if given is None else _choice(given, ids, place, "start")
    if (total := sum(share for _, share in entry)) < 1 - _ROUNDING:
        raise ModelError(f"{place}: the shares in start add up to {total:.10g}, and not to 1")
    return entry


def _choice(given: Any, ids: Mapping[str, int], place: str, key: str) -> Links:
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{place}: {key} must give a share for each id, as in {{'scan': 0.3}}, "
            f"not {checks.shown(given)}"
        )
    shares = {
        ids[checks.known(target, ids, f"{place}: {key}", "id")]: checks.number(
            share, f"{place}: the share for {target!r}", most=1 + _ROUNDING
        )
        for target, share in given.items()
    }
    total = math.fsum(shares.values())
    if total > 1 + _ROUNDING:
        raise ModelError(f"{place}: the shares in {key} add up to {total:.10g}, which is above 1")
    scale = total if total > 1 - _ROUNDING else 1.0
    return tuple((target, shares[target] / scale) for target in sorted(shares))


def taken(links: Sequence[Links]) -> tuple[Links, ...]:
    return tuple(tuple(link for link in row if link[1] > 0) for row in links)


def joined(chains: Sequence[Sequence[Links]]) -> tuple[Links, ...]:
    """Chains of one length as a single one, with their steps laid end to end."""
    return tuple(
        tuple((number * len(chain) + target, share) for target, share in row)
        for number, chain in enumerate(chains)
        for row in chain
    )


def reachable(links: Sequence[Links], entry: Links) -> set[int]:
    """The steps to which some way leads, if only with a share of 0."""
    reached = {step for step, _ in entry}
    ahead = list(reached)
    while ahead:
        new = {target for target, _ in links[ahead.pop()]} - reached
        reached |= new
        ahead += new
    return reached


def with_ways_to_every_id(links: list[Links], entry: Links, steps: Sequence[Step]) -> list[Links]:
    """A custom pathway may send patients to a step that no share leads to."""
    *ways, ways_in = taken([*links, entry])
    reached = reachable(ways, ways_in)
    first = ways_in[0][0]
    hidden = [n for n, step in enumerate(steps) if step.id is not None and n not in reached]
    return [*links[:first], _with_seldom(links[first], hidden), *links[first + 1 :]]


def with_other_ways(links: list[Links], otherwise: Mapping[int, int]) -> list[Links]:
    """How many take an `otherwise` depends on the capacities, but the way is there."""
    return [
        _with_seldom(row, [otherwise[step]]) if step in otherwise else row
        for step, row in enumerate(links)
    ]


def _with_seldom(row: Links, targets: Sequence[int]) -> Links:
    shares = {to: share * (1 - _SELDOM * len(targets)) for to, share in row}
    for target in targets:
        shares[target] = shares.get(target, 0.0) + _SELDOM
    return tuple(sorted(shares.items()))


def is_straight(links: Sequence[Links]) -> bool:
    return not links[-1] and all(row == ((n + 1, 1.0),) for n, row in enumerate(links[:-1]))


def is_in_loop(links: Sequence[Links], steps: Collection[int]) -> bool:
    """Whether some way leads from one of `steps` back to it."""
    if not steps:
        return False
    graph = nx.DiGraph((source, to) for source, row in enumerate(links) for to, _ in row)
    loops = (own for own in nx.strongly_connected_components(graph) if len(own) > 1)
    return bool(set(nx.nodes_with_selfloops(graph)).union(*loops).intersection(steps))


def as_matrix(links: Sequence[Links]) -> np.ndarray:
    return np.array([as_shares(row, len(links)) for row in links])


def as_shares(links: Links, size: int) -> np.ndarray:
    shares = np.zeros(size)
    shares[[target for target, _ in links]] = [share for _, share in links]
    return shares


def checked_visits(
    links: Sequence[Links], entry: Links, places: Sequence[str], place: str
) -> np.ndarray:
    if entry == FROM_THE_TOP and is_straight(links):
        return np.ones(len(links))
    _refuse_traps(links, places)
    visits = expected_visits(links, entry)
    if visits.sum() > limits.MEAN_STEPS_OF_PATIENT:
        raise ModelError(
            f"{place}: its loops keep a patient for {visits.sum():,.0f} steps on average; "
            f"the limit is {limits.MEAN_STEPS_OF_PATIENT:,}"
        )
    return visits


def expected_visits(links: Sequence[Links], entry: Links) -> np.ndarray:
    visits = np.linalg.solve(np.eye(len(links)) - as_matrix(links).T, as_shares(entry, len(links)))
    # Rounding must neither give visits to a step that nobody reaches, nor hide a very rare one.
    *ways, ways_in = taken([*links, entry])
    is_reached = np.isin(np.arange(len(links)), list(reachable(ways, ways_in)))
    return np.where(is_reached, np.maximum(visits, _RAREST), 0.0)


def _refuse_traps(links: Sequence[Links], places: Sequence[str]) -> None:
    outside = -1
    ways_out = nx.DiGraph()
    ways_out.add_node(outside)
    for source, row in enumerate(links):
        ways_out.add_edges_from((source, target) for target, share in row if share > 0)
        if sum(share for _, share in row) < 1 - _ROUNDING:
            ways_out.add_edge(source, outside)
    if trapped := set(range(len(links))) - nx.ancestors(ways_out, outside):
        loop = nx.find_cycle(ways_out.subgraph(trapped))
        raise ModelError(
            f"{places[loop[0][0]]} is in a loop with no way out: make the shares in a step's next "
            "add up to less than 1, so that the rest leave"
        )


def count_covariance(start: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean and covariance of how often an absorbing chain takes each step (Kemeny and Snell)."""
    fundamental = np.linalg.inv(np.eye(len(start)) - transitions)
    mean = start @ fundamental
    ordered = mean[:, None] * fundamental
    return mean, ordered + ordered.T - np.diag(mean) - np.outer(mean, mean)
