"""Reads what goes by the date: a pathway's season, growth and changes, and a station's changes."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.dates import MONTHS, month_named
from toolkit.model.schedule import Change, Schedule
from toolkit.model.steps import PathwaySpec
from toolkit.model.units import Units

DATED_DEMAND = ("season", "growth", "changes")
_PERCENT = re.compile(r"([-+]?\d{1,9}(?:\.\d*)?)\s*%(?:\s*(?:/|per |an? |each |every )\s*(\w+))?")
_MOST_FACTOR = 1000
# Demand that doubles in a year, for years on end, is a misread percentage.
_MOST_GROWTH = 1.0


def with_dates(schedule: Schedule, spec: PathwaySpec, units: Units, place: str) -> Schedule:
    given = [key for key in DATED_DEMAND if getattr(spec, key) is not None]
    if not given:
        return schedule
    units.require_today(f"{place}: {given[0]}")
    return replace(
        schedule,
        calendar=units.calendar,
        season=() if spec.season is None else _season(spec.season, f"{place}: season"),
        growth=0.0 if spec.growth is None else _growth(spec.growth, units, f"{place}: growth"),
        changes=()
        if spec.changes is None
        else _of_demand(spec.changes, units, f"{place}: changes"),
    )


def _season(given: Any, place: str) -> tuple[float, ...]:
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{place} must give a factor by month, as in {{ Dec = 1.2 }}, not {checks.shown(given)}"
        )
    factors: dict[int, float] = {}
    for name, factor in given.items():
        month = month_named(name, place)
        if month in factors:
            raise ModelError(f"{place} has {MONTHS[month]} twice")
        factors[month] = checks.number(factor, f"{place}: {name}", most=_MOST_FACTOR)
    return tuple(factors.get(month, 1.0) for month in range(12))


def _growth(given: Any, units: Units, place: str) -> float:
    growth = given
    if isinstance(given, str) and (match := _PERCENT.fullmatch(" ".join(given.lower().split()))):
        times_a_year = units.time("1 year", place) / units.time(f"1 {match[2] or 'year'}", place)
        factor = 1 + float(match[1]) / 100
        growth = math.expm1(min(times_a_year * math.log(factor), 1.0)) if factor > 0 else -1
    is_number = not isinstance(growth, bool | str) and hasattr(growth, "__float__")
    if not (is_number and -1 < growth < _MOST_GROWTH):
        raise ModelError(
            f'{place} must be as in 0.02 or "2% per year", and between -100% and 100% a year, not '
            f"{checks.shown(given)}"
        )
    return float(growth)


def _of_demand(given: Any, units: Units, place: str) -> tuple[Change, ...]:
    changes = []
    for change, table, at in _entries(given, ("factor",), units, place):
        factor = checks.number(table["factor"], f"{at}: factor", most=_MOST_FACTOR)
        changes.append(replace(change, factor=factor))
    return tuple(changes)


def station_changes(given: Any, units: Units, place: str) -> tuple[Change, ...]:
    units.require_today(place)
    changes = []
    most = limits.SERVERS_AT_STATION
    for change, table, at in _entries(given, ("add", "closed", "speed"), units, place):
        if table.get("add") is not None:
            change = replace(
                change, add=checks.whole(table["add"], f"{at}: add", least=-most, most=most)
            )
        if table.get("speed") is not None:
            change = replace(
                change, speed=checks.number(table["speed"], f"{at}: speed", positive=True)
            )
        if table.get("closed") is not None and checks.flag(table["closed"], f"{at}: closed"):
            if change.add is not None or change.speed is not None:
                raise ModelError(f"{at}: a station that is closed has no add and no speed")
            change = replace(change, factor=0.0)
        changes.append(change)
    speeds = sorted((change for change in changes if change.speed), key=lambda change: change.start)
    for earlier, later in itertools.pairwise(speeds):
        if later.start < earlier.end:
            raise ModelError(
                f"{place}: {earlier.name!r} and {later.name!r} each set the speed from "
                f"{units.date_words(later.start)}: give the first an until"
            )
    return tuple(changes)


def _entries(
    given: Any, effects: tuple[str, ...], units: Units, place: str
) -> Iterator[tuple[Change, Mapping[str, Any], str]]:
    """Each change with only its name and its time, its table, and its place."""
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise ModelError(
            f"{place} must be a table of changes by name, as in changes.winter = {{ from = "
            f"2026-12-01, until = 2027-03-01, {effects[0]} = 2 }}, not {checks.shown(given)}"
        )
    checks.within_limit(len(given), limits.CHANGES, "changes", place)
    for name, table in given.items():
        at = f"{place}: {checks.name(name, f'{place}: the name of a change')!r}"
        checks.table(table, ("from",), ("until", *effects), at)
        if all(table.get(key) is None for key in effects):
            raise ModelError(f"{at} changes nothing: give it {' or '.join(effects)}")
        start = units.instant(table["from"], f"{at}: from")
        end = (
            math.inf
            if table.get("until") is None
            else units.instant(table["until"], f"{at}: until")
        )
        if end <= start:
            raise ModelError(
                f"{at} must end after it starts, but it is from {table['from']} until "
                f"{table['until']}. It ends at 00:00 on the day of until"
            )
        yield Change(name, start, end), table, at
