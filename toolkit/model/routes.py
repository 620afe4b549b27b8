"""A pathway, checked and in numbers; a fixed route is the straight-line case."""

from __future__ import annotations

import inspect
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.arrivals import Arrivals, read_arrivals
from toolkit.model.attributes import (
    PatientType,
    check_dependence,
    for_type,
    patient_types,
    read_attributes,
)
from toolkit.model.components import subclass
from toolkit.model.cycles import Cycle
from toolkit.model.distributions import Empirical, Law, exponential, resolve
from toolkit.model.links import (
    FROM_THE_TOP,
    Links,
    as_matrix,
    as_shares,
    checked_visits,
    expected_visits,
    is_in_loop,
    is_straight,
    joined,
    reachable,
    read_entry,
    read_links,
    read_otherwise,
    step_ids,
    taken,
    with_other_ways,
    with_ways_to_every_id,
)
from toolkit.model.parallel import Fork
from toolkit.model.parts import Listed, Parts, single_steps, with_parts
from toolkit.model.present import census_by_type, read_backlog, read_census
from toolkit.model.steps import Delay, Parallel, PathwaySpec, Step, Visit
from toolkit.model.units import Units

_MOST_PRIORITY = 10**6
_NO_WAY_IN = "no step leads to it, so no patient takes it"
# Stands for work that a function gives, until a pilot run has shown it. It is too little to make
# any station look overloaded, which would stop that pilot.
_UNKNOWN_WORK = exponential(1e-6)


@dataclass(frozen=True, eq=False)
class Route:
    """One pathway in numbers. Parts are written out, and steps are counted from 0.

    Each of its `types` of patient has its own copy of the steps, one copy after the other.
    """

    name: str
    group: str | None
    arrivals: Arrivals
    rate: float  # patients per time unit; with dates, on average over the time studied
    uncertainty: float  # the standard error of that, as a share
    priority: int
    backlog: int
    waited: Law | None  # by those in the backlog, at time 0
    census: Mapping[int, int]  # by step: those who are in the middle of it at time 0
    types: tuple[PatientType, ...]
    given_steps: tuple[Step | Parallel, ...]  # once, as the user gave them
    part_steps: Mapping[str, bool]  # by its place in a part: whether this pathway leads there
    steps: tuple[Step, ...]
    places: tuple[str, ...]  # of the steps, for messages
    forks: Mapping[int, Fork]  # by each step that is a visit of a Parallel
    entry: Links  # where patients begin
    patience: tuple[Law | None, ...]
    laws: tuple[Law, ...]
    stated_links: tuple[Links, ...]  # per step: (next step, share); the rest leave
    otherwise: Mapping[int, int]  # by visit: the step for those who are turned away or give up
    # Those that are taken, also by an `otherwise` or a custom pathway as far as is known.
    links: tuple[Links, ...]
    visits: np.ndarray  # per step: how often one patient takes it, on average
    component: type | None
    patient: type | None

    @property
    def steps_per_type(self) -> int:
        return len(self.steps) // len(self.types)

    def type_at(self, step: int) -> PatientType:
        return self.types[step // self.steps_per_type]

    @cached_property
    def is_fixed(self) -> bool:
        return self.entry == FROM_THE_TOP and is_straight(self.links) and not self.otherwise

    @cached_property
    def has_way_back(self) -> bool:
        """Whether a patient can come to a visit with an `otherwise` more than once."""
        return is_in_loop(self.links, self.otherwise)

    @cached_property
    def drawn_links(self) -> tuple[Links, ...]:
        return taken(self.stated_links)

    @property
    def entry_shares(self) -> np.ndarray:
        return as_shares(self.entry, len(self.steps))

    @property
    def arrival_scv(self) -> float:
        return self.arrivals.dispersion

    @property
    def cycle(self) -> Cycle | None:
        return self.arrivals.schedule.cycle

    @property
    def has_patients(self) -> bool:
        return bool(self.rate or self.backlog or any(self.census.values()))

    @property
    def starts_today(self) -> bool:
        """Whether it says who is there at time 0, so that nobody comes before."""
        return bool(self.backlog or self.census or self.waited)

    def between(self, start: float, end: float) -> Route:
        """With the mean rate of that time."""
        factor = self.arrivals.schedule.mean_factor(start, end)
        return replace(self, rate=self.arrivals.rate * factor)

    @property
    def chooses_steps(self) -> bool:
        """Whether the user's `next_step` may overrule the links."""
        hook = getattr(self.component, "next_step", None)
        return hook is not None and hook.__qualname__ != "Pathway.next_step"

    @cached_property
    def timed_by_function(self) -> tuple[int, ...]:
        return tuple(n for n, step in enumerate(self.steps) if is_function(step.time))

    def transitions(self) -> np.ndarray:
        return as_matrix(self.links)

    def visits_if(self, stays: np.ndarray) -> np.ndarray:
        """How often a patient reaches each step, if only the share `stays` goes on from each."""
        if self.is_fixed:
            return np.cumprod(np.concatenate([[1.0], stays[:-1]]))
        onward = self.transitions() * stays[:, None]
        return np.maximum(np.linalg.solve(np.eye(len(stays)) - onward.T, self.entry_shares), 0)

    @cached_property
    def stated_steps(self) -> tuple[Step | Parallel, ...]:
        """`steps`, with each visit of a Parallel as that whole."""
        forks = self.forks
        return tuple(forks[n].parallel if n in forks else s for n, s in enumerate(self.steps))

    def together(self, step: int) -> range:
        """The steps that begin with this one: itself, or all the visits of its Parallel."""
        return self.forks[step].steps if step in self.forks else range(step, step + 1)

    def station_pairs(self) -> Iterator[tuple[str, str]]:
        """Each pair of stations that a patient can visit one after the other, delays aside."""
        for source, step in enumerate(self.steps):
            if not isinstance(step, Visit):
                continue
            ahead, seen = [self.together(source)[-1]], set()
            while ahead:
                for target in (n for to, _ in self.links[ahead.pop()] for n in self.together(to)):
                    following = self.steps[target]
                    if isinstance(following, Visit):
                        yield step.station, following.station
                    elif target not in seen:
                        seen.add(target)
                        ahead.append(target)

    def moves(self) -> np.ndarray:
        """How often a patient goes from each visit to each, through any delays between.

        The last row and column are the outside. A Parallel is entered and left at all its visits.
        """
        size = len(self.steps)
        onward = np.zeros((size + 1, size + 1))
        onward[:size, :size] = self.transitions()
        onward[:size, size] = np.maximum(1 - onward[:size].sum(axis=1), 0)
        onward[size, :size] = self.entry_shares
        is_delay = np.array([isinstance(step, Delay) for step in self.steps] + [False])
        onward = np.linalg.solve(np.eye(size + 1) - onward * is_delay, onward)
        moves = np.append(self.visits, 1)[:, None] * onward * np.outer(~is_delay, ~is_delay)
        lasts = [self.together(step)[-1] for step in range(size)]
        firsts = [self.together(step)[0] for step in range(size)]
        return moves[np.ix_([*lasts, size], [*firsts, size])]


@dataclass(frozen=True)
class _Copy:
    """A pathway's steps as one type of patient has them, counted from its own first."""

    steps: list[Step]
    places: list[str]
    forks: dict[int, Fork]
    laws: list[tuple[Law, Law | None]]
    ids: dict[str, int]
    entry: Links
    stated_links: list[Links]
    otherwise: dict[int, int]
    links: list[Links]
    visits: np.ndarray


def read_route(
    name: str, spec: PathwaySpec, parts: Parts, stations: Collection[str], units: Units
) -> Route:
    name = checks.name(name, "the name of a pathway")
    place = f"pathway {name!r}"
    backlog, waited = read_backlog(spec.backlog, units, f"{place}: backlog")
    arrivals = read_arrivals(spec, units, place)
    component = subclass(spec.component, "Pathway", f"{place}: component")
    listed = with_parts(spec.steps, parts, place)
    attributes = read_attributes(spec.attributes, f"{place}: attributes")
    for item in listed:
        check_dependence(item.step, attributes, item.place, is_shared=bool(item.in_part))
    types = patient_types(attributes)
    copies = []
    for patient_type in types:
        copies.append(_read_copy(listed, patient_type, spec, stations, units, place))
        what = "steps, counted once for each type of patient" if attributes else "steps"
        checks.within_limit(len(copies[0].steps) * len(types), limits.STEPS_IN_PATHWAY, what, place)
    shares = np.array([patient_type.share for patient_type in types])
    size = len(copies[0].steps)
    placed = list(zip(copies, range(0, size * len(copies), size), strict=True))
    visits = shares[:, None] * np.array([copy.visits for copy in copies])
    laws = [law for copy in copies for law, _ in copy.laws]
    first = copies[0]
    census = read_census(
        spec.census, first.steps, first.ids, first.entry, first.forks, f"{place}: census"
    )
    time_spent = visits * np.reshape([law.mean for law in laws], visits.shape)
    entry = [
        (start + step, share * patient_type.share)
        for (copy, start), patient_type in zip(placed, types, strict=True)
        for step, share in copy.entry
    ]
    return Route(
        name=name,
        group=None if spec.group is None else checks.name(spec.group, f"{place}: group"),
        arrivals=arrivals,
        rate=arrivals.rate,
        uncertainty=_uncertainty(spec.uncertainty, f"{place}: uncertainty"),
        priority=_priority(spec.priority, place),
        backlog=backlog,
        waited=waited,
        census=census_by_type(census, time_spent, shares),
        types=types,
        given_steps=tuple(item.step for item in listed),
        part_steps=_part_steps(listed, copies),
        steps=tuple(step for copy in copies for step in copy.steps),
        laws=tuple(laws),
        patience=tuple(patience for copy in copies for _, patience in copy.laws),
        places=tuple(at for copy in copies for at in copy.places),
        forks={
            start + step: fork.moved(start)
            for copy, start in placed
            for step, fork in copy.forks.items()
        },
        entry=taken([tuple(entry)])[0],
        stated_links=joined([copy.stated_links for copy in copies]),
        otherwise={
            start + visit: start + step
            for copy, start in placed
            for visit, step in copy.otherwise.items()
        },
        links=taken(joined([copy.links for copy in copies])),
        visits=visits.ravel(),
        component=component,
        patient=subclass(spec.patient, "Patient", f"{place}: patient"),
    )


def _read_copy(
    listed: Sequence[Listed],
    patient_type: PatientType,
    spec: PathwaySpec,
    stations: Collection[str],
    units: Units,
    place: str,
) -> _Copy:
    steps, places, forks = _written_out(listed, patient_type, place)
    laws = [read_step(s, stations, units, at) for s, at in zip(steps, places, strict=True)]
    ids = step_ids(steps, places)
    stated = read_links(steps, ids, places)
    entry = read_entry(spec.start, ids, place)
    otherwise = read_otherwise(steps, ids, places)
    links = with_other_ways(stated, otherwise)
    if spec.component:
        links = with_ways_to_every_id(links, entry, steps)
    visits = checked_visits(links, entry, places, place)
    return _Copy(steps, places, forks, laws, ids, entry, stated, otherwise, links, visits)


def _written_out(
    listed: Sequence[Listed], patient_type: PatientType, place: str
) -> tuple[list[Step], list[str], dict[int, Fork]]:
    steps: list[Step] = []
    places: list[str] = []
    forks: dict[int, Fork] = {}
    for item in listed:
        own = for_type(item.step, patient_type, item.place)
        if isinstance(own, Parallel):
            together = range(len(steps), len(steps) + len(own.visits))
            forks |= dict.fromkeys(together, Fork(own, together))
        at = item.place if own is item.step else f"{item.place} (for {patient_type})"
        for step, step_place in single_steps(own, at):
            steps.append(step)
            places.append(step_place)
        checks.within_limit(len(steps), limits.STEPS_IN_PATHWAY, "steps", place)
    return steps, places, forks


def _part_steps(listed: Sequence[Listed], copies: Sequence[_Copy]) -> dict[str, bool]:
    """Refuses a step of the pathway's own to which nothing leads, for any type of patient."""
    reached = set().union(*(reachable(copy.links, copy.entry) for copy in copies))
    part_steps: dict[str, bool] = {}
    step = 0
    for item in listed:
        if item.in_part:
            part_steps[item.in_part] = part_steps.get(item.in_part, False) or step in reached
        elif step not in reached:
            raise ModelError(f"{item.place}: {_NO_WAY_IN}")
        step += len(item.step.visits) if isinstance(item.step, Parallel) else 1
    return part_steps


def refuse_idle_part_steps(routes: Sequence[Route]) -> None:
    """A pathway may pass by some steps of a part, but only if another takes them."""
    taken_steps = {at for route in routes for at, is_taken in route.part_steps.items() if is_taken}
    for route in routes:
        for at in route.part_steps:
            if at not in taken_steps:
                raise ModelError(f"pathway {route.name!r}, {at}: {_NO_WAY_IN}")


def read_step(
    step: Any, stations: Collection[str], units: Units, place: str
) -> tuple[Law, Law | None]:
    """Check one step on its own, and give the laws of its time and of its patience."""
    if not isinstance(step, Visit | Delay):
        raise ModelError(
            f"{place} must be a Visit or a Delay, or a Parallel, not {checks.shown(step)}"
        )
    if isinstance(step, Visit):
        checks.known(step.station, stations, place, "station")
    for key, label in (("phase", step.phase), ("id", step.id)):
        if label is not None:
            checks.name(label, f"{place}: {key}")
    released = _stations_named(step.release, stations, f"{place}: release")
    if isinstance(step, Delay):
        return _work(step.time, units, f"{place}: delay"), None
    _check_sharing(step, stations, place)
    if checks.flag(step.keep, f"{place}: keep") and step.station in released:
        raise ModelError(f"{place}: it both keeps and releases {step.station!r}")
    if step.priority is not None:
        _priority(step.priority, place)
    time = _work(step.time, units, f"{place}: time")
    return time, None if step.patience is None else resolve(
        step.patience, units, f"{place}: patience"
    )


def is_function(time: Any) -> bool:
    """Classes of distributions, and scipy's families, can be called too."""
    return callable(time) and not isinstance(time, type) and not hasattr(time, "rvs")


def _work(time: Any, units: Units, place: str) -> Law:
    if not is_function(time):
        return resolve(time, units, place)
    try:
        inspect.signature(time).bind("patient")
    except (TypeError, ValueError):
        raise ModelError(
            f"{place}: a function must take the patient, as in: lambda patient: patient.age / 4"
        ) from None
    return _UNKNOWN_WORK


def team_of(visit: Visit) -> dict[str, int]:
    """How many servers the visit needs of each other station."""
    if isinstance(visit.also, Mapping):
        return {name: int(count) for name, count in visit.also.items()}
    return dict(Counter(checks.listed(visit.also)))


def _check_sharing(visit: Visit, stations: Collection[str], place: str) -> None:
    also: Any = visit.also
    if isinstance(also, Mapping):
        for name, count in also.items():
            checks.whole(count, f"{place}: also: {name}", least=1)
        also = list(also)
    team = _stations_named(also, stations, f"{place}: also")
    alternatives = _stations_named(visit.alternatives, stations, f"{place}: alternatives")
    if visit.station in alternatives:
        raise ModelError(f"{place}: station {visit.station!r} cannot be its own alternative")
    if visit.station in team:
        raise ModelError(f"{place}: also is for other stations than its own, {visit.station!r}")
    for position, name in enumerate(alternatives):
        if name in team:
            raise ModelError(f"{place}: {name!r} cannot be both in also and an alternative")
        if name in alternatives[:position]:
            raise ModelError(f"{place}: alternatives has {name!r} twice")


def _stations_named(given: Any, stations: Collection[str], place: str) -> list[str]:
    if given is None or isinstance(given, list | tuple) and not given:
        return []
    return [checks.known(name, stations, place, "station") for name in checks.names(given, place)]


def _uncertainty(given: Any, place: str) -> float:
    return 0.0 if given is None or not checks.number(given, place) else checks.share(given, place)


def _priority(given: Any, place: str) -> int:
    return checks.whole(given, f"{place}: priority", least=-_MOST_PRIORITY, most=_MOST_PRIORITY)


def with_observed_moves(route: Route, moves: np.ndarray) -> Route:
    """`moves[a, b]` patients were seen to go from step a to b; the last column is home.

    What the model says counts as one more patient, so that no step is left without a way on.
    """
    shares = (moves[:, :-1] + route.transitions()) / (moves.sum(axis=1, keepdims=True) + 1)
    links = taken([tuple(enumerate(row)) for row in shares.tolist()])
    return replace(route, links=links, visits=expected_visits(links, route.entry))


def with_observed_work(route: Route, work: Mapping[int, np.ndarray], units: Units) -> Route:
    """`work` has what a step's function was seen to give, by step."""
    laws = list(route.laws)
    for step, seen in work.items():
        if len(seen):
            values = seen[: limits.EMPIRICAL_VALUES].tolist()
            laws[step] = resolve(Empirical(values), units, route.places[step])
    return replace(route, laws=tuple(laws))
