"""Checks one step on its own, and reads its times."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.distributions import Law, exponential, resolve
from toolkit.model.routes import is_function
from toolkit.model.steps import Delay, Visit
from toolkit.model.units import Units

_MOST_PRIORITY = 10**6
# Stands for work that a function gives, until a pilot run has shown it. It is too little to make
# any station look overloaded, which would stop that pilot.
_UNKNOWN_WORK = exponential(1e-6)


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
        read_priority(step.priority, place)
    time = _work(step.time, units, f"{place}: time")
    return time, None if step.patience is None else resolve(
        step.patience, units, f"{place}: patience"
    )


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


def read_priority(given: Any, place: str) -> int:
    return checks.whole(given, f"{place}: priority", least=-_MOST_PRIORITY, most=_MOST_PRIORITY)
