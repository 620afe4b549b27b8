"""A pathway, checked and in numbers; a fixed route is the straight-line case."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from toolkit.model import checks, limits
from toolkit.model.arrivals import Arrivals
from toolkit.model.attributes import (
    PatientType,
)
from toolkit.model.cycles import Cycle
from toolkit.model.distributions import Empirical, Law, resolve
from toolkit.model.links import (
    FROM_THE_TOP,
    Links,
    as_matrix,
    as_shares,
    expected_visits,
    is_in_loop,
    is_straight,
    taken,
)
from toolkit.model.parallel import Fork
from toolkit.model.steps import Delay, Parallel, Step, Visit
from toolkit.model.units import Units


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


def is_function(time: Any) -> bool:
    """Classes of distributions, and scipy's families, can be called too."""
    return callable(time) and not isinstance(time, type) and not hasattr(time, "rvs")


def team_of(visit: Visit) -> dict[str, int]:
    """How many servers the visit needs of each other station."""
    if isinstance(visit.also, Mapping):
        return {name: int(count) for name, count in visit.also.items()}
    return dict(Counter(checks.listed(visit.also)))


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
