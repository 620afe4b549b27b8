"""Which servers each visit needs, and which the patient may still hold from earlier steps."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.links import as_shares
from toolkit.model.routes import Route, team_of
from toolkit.model.stations import StationSettings
from toolkit.model.steps import Visit

# At least this share is taken to go by an `otherwise`, and to go the usual way. What they hold then
# still shows at the end of a chain of ten such visits, whatever the capacities.
_LEAST_ON_A_WAY = 0.05


@dataclass(frozen=True)
class Need:
    """Visits with the same need can all start or none, unless a patient holds a server already."""

    stations: tuple[int, ...]  # its own, and then the alternatives
    team: tuple[tuple[int, int], ...]  # other stations, and how many servers of each
    priority: int
    privileged: frozenset[int]  # of all these, where the patient may use reserved servers

    @property
    def everywhere(self) -> tuple[int, ...]:
        return (*self.stations, *(station for station, _ in self.team))


@dataclass(frozen=True, eq=False)
class Needs:
    """Steps are counted through all routes, and a delay needs None."""

    of_step: tuple[Need | None, ...]
    keeps: np.ndarray  # per step
    releases: tuple[tuple[int, ...], ...]  # per step: stations
    # Stations x steps: the share of those who reach the step with a server there, and the number
    # of servers that assist at it.
    kept: sparse.csr_array
    blocked: sparse.csr_array
    team: sparse.csr_array
    alternatives: sparse.csr_array  # stations x steps: 1 where it may do the visit instead
    # Per station. Those of one group can hold each other up, and with `may_circle` for ever.
    group: np.ndarray
    may_circle: np.ndarray

    @cached_property
    def held(self) -> sparse.csr_array:
        return self.kept + self.blocked

    @cached_property
    def is_held(self) -> np.ndarray:
        """Per station: whether its servers can outlast a visit."""
        return self.held.sum(axis=1) > 0

    @cached_property
    def waits_in_servers(self) -> tuple[np.ndarray, ...]:
        """For each visit elsewhere that is reached with a server: both stations, step and share."""
        held = self.held.tocoo()
        own = np.array([need.stations[0] if need else -1 for need in self.of_step])[held.col]
        counts = (own >= 0) & (own != held.row)
        return held.row[counts], own[counts], held.col[counts], held.data[counts]

    @cached_property
    def teams_of_steps(self) -> sparse.csr_array:
        """Steps x stations: 1 where the station assists."""
        return sparse.csr_array((self.team > 0).T, dtype=float)

    @cached_property
    def new_in_team(self) -> sparse.csr_array:
        """The part of `team` that the patient does not hold already."""
        return self.team - self.team.minimum(self.held)

    @cached_property
    def taken_besides(self) -> sparse.csr_array:
        """Stations x steps: the servers that the step keeps in use, besides its own."""
        own = np.array([need.stations[0] if need else -1 for need in self.of_step])
        kept = self.kept.tocoo()
        elsewhere = sparse.csr_array(
            (kept.data * (own[kept.col] != kept.row), kept.coords), kept.shape
        )
        return self.team.maximum(elsewhere) + sparse.csr_array(self.blocked.multiply(own < 0))

    @cached_property
    def overflow_pairs(self) -> list[tuple[int, int]]:
        """Each station with each alternative that some visit there has, in order."""
        places = {need.stations for need in self.of_step if need}
        return sorted({(own, other) for own, *others in places for other in others})

    @cached_property
    def is_coupled(self) -> np.ndarray:
        return (np.bincount(self.group)[self.group] > 1) | self.may_circle


def read_needs(stations: Sequence[StationSettings], routes: Sequence[Route]) -> Needs:
    index = {station.name: n for n, station in enumerate(stations)}
    _check_reserved(stations, routes)
    needs: list[Need | None] = []
    releases: list[tuple[int, ...]] = []
    kept, blocked = [], []
    holds_up = nx.DiGraph()  # from where a server is held to where another is waited for
    for route in routes:
        own = [_need(route, n, stations, index) for n in range(len(route.steps))]
        _check_other_ways(route, own, stations)
        freed = [tuple(index[name] for name in checks.listed(s.release)) for s in route.steps]
        for holder, places, as_kept, as_blocked in _holdings(route, own, freed, stations):
            for step in np.flatnonzero(as_kept + as_blocked).tolist():
                if step in route.forks:
                    is_wanted = bool(places.intersection(own[step].everywhere))  # type: ignore[union-attr]
                    _check_held_in_fork(route, step, stations[holder], as_blocked[step], is_wanted)
                # Through a Parallel, a server is kept for at least as long as its longest visit.
                if step == max(route.together(step), key=lambda n: route.laws[n].mean):
                    kept.append((as_kept[step], holder, len(needs) + step))
                blocked.append((as_blocked[step], holder, len(needs) + step))
                holds_up.add_edges_from(_waits(places, own[step]))
        _check_releases(route, own, freed, stations)
        needs += own
        releases += freed
    team = [(count, at, n) for n, need in enumerate(needs) if need for at, count in need.team]
    steps = (step for route in routes for step in route.steps)
    keeps = np.array([isinstance(step, Visit) and bool(step.keep) for step in steps])
    others = [(1, at, n) for n, need in enumerate(needs) if need for at in need.stations[1:]]
    shape = len(stations), len(needs)
    group, may_circle = _groups(len(stations), needs, holds_up)
    _check_forks(routes, needs, stations, may_circle)
    return Needs(
        of_step=tuple(needs),
        keeps=keeps,
        releases=tuple(releases),
        kept=_table(kept, shape),
        blocked=_table(blocked, shape),
        team=_table(team, shape),
        alternatives=_table(others, shape),
        group=group,
        may_circle=may_circle,
    )


def _need(
    route: Route, position: int, stations: Sequence[StationSettings], index: Mapping[str, int]
) -> Need | None:
    visit = route.steps[position]
    if not isinstance(visit, Visit):
        return None
    places = tuple(index[name] for name in (visit.station, *checks.listed(visit.alternatives)))
    team = tuple(sorted((index[name], count) for name, count in team_of(visit).items()))
    privileged = frozenset(
        at for at in (*places, *dict(team)) if {route.name, route.group} & stations[at].reserved_for
    )
    for at, count in team:
        open_to_them = stations[at].servers - stations[at].reserved * (at not in privileged)
        if count > open_to_them and not stations[at].is_unlimited:
            raise ModelError(
                f"{route.places[position]}: also needs {count} of station {stations[at].name!r}, "
                f"which has only {open_to_them}"
                + " that are not reserved"
                * (open_to_them < stations[at].servers)
            )
    priority = route.priority if visit.priority is None else int(visit.priority)
    return Need(places, team, priority, privileged)


def _holdings(
    route: Route,
    needs: Sequence[Need | None],
    releases: Sequence[tuple[int, ...]],
    stations: Sequence[StationSettings],
) -> Iterator[tuple[int, set[int], np.ndarray, np.ndarray]]:
    """For each station whose server can outlast a visit: where that server may really be, and the
    share of the patients at each step who keep it, and who block it.
    """
    keeps = np.array([isinstance(step, Visit) and bool(step.keep) for step in route.steps])
    blocks = np.array(
        [any(stations[at].blocking for at in n.stations) if n else False for n in needs]
    )
    home = np.array([need.stations[0] if need else -1 for need in needs])
    if not (keeps | blocks).any():
        return
    identity = np.eye(len(needs))
    onward, aside, visits = _ways(route)
    for holder in np.unique(home[keeps | blocks]).tolist():
        is_here = home == holder
        places = {
            at for need in needs if need and need.stations[0] == holder for at in need.stations
        }
        begins = is_here & keeps
        passes = ~begins & [not places & set(freed) for freed in releases]
        # Whoever misses a visit neither takes a server there nor gives one up.
        kept = np.linalg.solve(identity - onward * passes - aside, onward @ (begins * visits))
        unkept = (is_here & blocks & ~keeps) * (visits - passes * kept)
        blocked = np.linalg.solve(identity - onward * (home < 0) - aside, onward @ unkept)
        shares = np.array([kept, blocked]) / np.maximum(visits, 1e-300)
        shares = np.where(shares > 1e-12, np.minimum(shares, 1), 0.0)
        yield holder, places, shares[0], shares[1]


def _ways(route: Route) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Targets x steps: the shares who go there after the step, and after missing it; and how often
    a patient then reaches each step.
    """
    onward = route.transitions().T
    aside = np.zeros_like(onward)
    if not route.otherwise:
        return onward, aside, route.visits
    for step, target in route.otherwise.items():
        usual = as_shares(route.drawn_links[step], len(onward))
        # The twin writes how many miss the visit into the links.
        missed = (onward[target, step] - usual[target]) / max(1 - usual[target], _LEAST_ON_A_WAY)
        aside[target, step] = np.clip(missed, _LEAST_ON_A_WAY, 1 - _LEAST_ON_A_WAY)
        if not route.component:  # whose hooks may take any link
            onward[:, step] = usual
        onward[:, step] *= 1 - aside[target, step]
    visits = np.linalg.solve(np.eye(len(onward)) - onward - aside, route.entry_shares)
    return onward, aside, np.where(visits > 1e-14, visits, 0.0)


def _waits(held: set[int], need: Need | None) -> Iterator[tuple[int, int]]:
    """A patient never waits for the one server that they hold."""
    if need:
        for at in held:
            main = () if at in need.stations else need.stations
            team = (other for other, count in need.team if other != at or count > 1)
            yield from ((at, other) for other in (*main, *team))


def _groups(size: int, needs: Sequence[Need | None], holds_up: nx.DiGraph) -> Any:
    linked = nx.empty_graph(size)
    linked.add_edges_from(holds_up.edges)
    for need in set(needs):
        nx.add_star(linked, need.everywhere if need else ())
    group, may_circle = np.zeros(size, int), np.zeros(size, bool)
    for number, members in enumerate(sorted(nx.connected_components(linked), key=min)):
        group[list(members)] = number
        if any(member in holds_up for member in members):
            may_circle[list(members)] = not nx.is_directed_acyclic_graph(holds_up.subgraph(members))
    return group, may_circle


def _table(entries: list[Any], shape: tuple[int, int]) -> sparse.csr_array:
    values, *places = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, np.array(places, int)), shape=shape)


def _check_reserved(stations: Sequence[StationSettings], routes: Sequence[Route]) -> None:
    labels = dict.fromkeys(label for r in routes for label in (r.name, r.group) if label)
    for station in stations:
        for label in sorted(station.reserved_for):
            checks.known(label, labels, f"station {station.name!r}: reserved", "pathway or group")


def _check_other_ways(
    route: Route, needs: Sequence[Need | None], stations: Sequence[StationSettings]
) -> None:
    """Each `otherwise` can be taken, and none can keep a patient going round at one moment."""
    at_once = {}
    # It is enough that one type of patient has a patience there.
    impatient = {n % route.steps_per_type for n, law in enumerate(route.patience) if law}
    for step, target in route.otherwise.items():
        need, patience = needs[step], route.patience[step]
        assert need
        station = stations[need.stations[0]]
        can_turn_away = math.isfinite(station.waiting_room)
        if not (can_turn_away or step % route.steps_per_type in impatient):
            raise ModelError(
                f"{route.places[step]}: otherwise is never taken, since nobody is turned away or "
                f"gives up. Give the visit a patience, or station {station.name!r} a waiting_room"
            )
        if can_turn_away or patience and not patience.mean:
            at_once[step] = target
    if not (at_once and route.has_way_back):
        return
    for step, links in enumerate(route.drawn_links):
        is_certain = len(links) == 1 and links[0][1] == 1
        if is_certain and not (needs[step] or route.laws[step].mean):
            at_once[step] = links[0][0]
    for loop in nx.simple_cycles(nx.DiGraph(at_once.items())):
        raise ModelError(
            f"{route.places[min(route.otherwise.keys() & loop)]}: otherwise leads back to it "
            "without any time passing, so a patient who is not seen at once would go round for "
            "ever. Put a delay on the way back"
        )


def _check_held_in_fork(
    route: Route, step: int, held: StationSettings, blocked: float, is_wanted: bool
) -> None:
    """A server that a patient holds cannot be handed to one of several visits."""
    if blocked or is_wanted:
        cause = "block a server" if blocked else "keep a server that it needs"
        raise ModelError(
            f"{route.places[step]}: patients cannot start a parallel step while they {cause}, at "
            f"{held.name!r}"
        )


def _check_forks(
    routes: Sequence[Route],
    needs: Sequence[Need | None],
    stations: Sequence[StationSettings],
    may_circle: np.ndarray,
) -> None:
    places = [place for route in routes for place in route.places]
    in_fork = [step in route.forks for route in routes for step in range(len(route.steps))]
    for place, need in compress(zip(places, needs, strict=True), in_fork):
        for at in need.stations if need else ():
            if stations[at].blocking or may_circle[at]:
                cause = (
                    "has blocking" if stations[at].blocking else "is in a circle of held servers"
                )
                raise ModelError(
                    f"{place}: station {stations[at].name!r} {cause}, so it cannot be in a "
                    "parallel step"
                )


def _check_releases(
    route: Route,
    needs: Sequence[Need | None],
    releases: Sequence[tuple[int, ...]],
    stations: Sequence[StationSettings],
) -> None:
    """Some way to a release, if only with a share of 0, must have kept that station."""
    for step, station in ((n, at) for n, freed in enumerate(releases) for at in freed):
        earlier = nx.DiGraph(
            (target, source)
            for source, row in enumerate(route.stated_links)
            for target, _ in row
            if target == step or station not in releases[target]
        )
        earlier.add_edges_from((target, source) for source, target in route.otherwise.items())
        before = nx.descendants(earlier, step) if step in earlier else set()
        keepers = [
            n
            for n, need in enumerate(needs)
            if need and station in need.stations and getattr(route.steps[n], "keep", False)
        ]
        if not (before & set(keepers) or keepers and route.component):
            raise ModelError(
                f"{route.places[step]}: release names {stations[station].name!r}, but the patient "
                "does not keep a server there: give an earlier visit there keep = true"
            )
