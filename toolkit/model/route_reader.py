"""Reads a pathway into a `Route`.

Its parts are written out, its steps are read once for each type of patient, and those copies are
laid end to end.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.arrivals import read_arrivals
from toolkit.model.attributes import (
    PatientType,
    check_dependence,
    for_type,
    patient_types,
    read_attributes,
)
from toolkit.model.components import subclass
from toolkit.model.distributions import Law
from toolkit.model.links import (
    Links,
    checked_visits,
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
from toolkit.model.routes import Route
from toolkit.model.step_checks import read_priority, read_step
from toolkit.model.steps import Parallel, PathwaySpec, Step
from toolkit.model.units import Units

_NO_WAY_IN = "no step leads to it, so no patient takes it"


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
        priority=read_priority(spec.priority, place),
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


def _uncertainty(given: Any, place: str) -> float:
    return 0.0 if given is None or not checks.number(given, place) else checks.share(given, place)
