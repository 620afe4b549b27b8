"""Named shifts, and the roster that they add up to."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import Cycle, read_moments, since_today, weekday_number
from toolkit.model.units import Units, has_weekday

_DIGITS = 9  # a shift that ends as another begins leaves no gap, whatever the rounding


@dataclass(frozen=True)
class Shift:
    name: str
    starts: tuple[float, ...]  # in the period
    length: float
    staff: int
    cost: float = 1.0
    min: int = 0
    max: int = limits.SERVERS_AT_STATION


@dataclass(frozen=True)
class Shifts:
    period: float
    shifts: tuple[Shift, ...]

    @property
    def staff(self) -> np.ndarray:
        return np.array([shift.staff for shift in self.shifts])

    @property
    def prices(self) -> np.ndarray:
        """Of one person on each shift, where one who is always there costs 1."""
        return np.array([s.cost * s.length * len(s.starts) / self.period for s in self.shifts])

    @property
    def changes(self) -> np.ndarray:
        """The moments at which some shift begins or ends, and 0."""
        edges = [start + x for s in self.shifts for start in s.starts for x in (0, s.length)]
        return self.period * np.unique(np.round(np.divide([0, *edges], self.period), _DIGITS) % 1)

    def cover(self, moments: np.ndarray) -> np.ndarray:
        """Moments x shifts: how many times each shift is under way."""
        since = [np.subtract.outer(moments, shift.starts) % self.period for shift in self.shifts]
        return np.transpose(
            [(x < s.length).sum(axis=1) for x, s in zip(since, self.shifts, strict=True)]
        )

    def roster(self) -> Cycle:
        starts = self.changes
        middles = (starts + np.append(starts[1:], self.period)) / 2
        exact = [
            x % self.period
            for s in self.shifts
            for start in s.starts
            for x in (start, start + s.length)
        ]
        nearest = np.array([0, *exact])[
            np.abs(np.subtract.outer(starts, [0, *exact])).argmin(axis=1)
        ]
        return Cycle(self.period, nearest, (self.cover(middles) @ self.staff).astype(float))

    def staffed(self, staff: Sequence[float]) -> Shifts:
        pairs = zip(self.shifts, staff, strict=True)
        return replace(self, shifts=tuple(replace(shift, staff=round(n)) for shift, n in pairs))


def read_shifts(given: Any, units: Units, place: str) -> Shifts:
    if not (isinstance(given, Mapping) and given):
        raise ModelError(
            f"{place} must be a table of shifts by name, each with its from, length and staff, not "
            f"{checks.shown(given)}"
        )
    checks.within_limit(len(given), limits.SHIFTS_AT_STATION, "shifts", place)
    tables = {}
    for name, table in given.items():
        at = f"{place}: {checks.name(name, f'{place}: the name of a shift')!r}"
        tables[name] = (
            checks.table(table, ("from", "length"), ("staff", "days", "cost", "min", "max"), at),
            at,
        )
    is_weekly = any(t.get("days") is not None or has_weekday(t["from"]) for t, _ in tables.values())
    period = units.time("1 week" if is_weekly else "1 day", place)
    return Shifts(period, tuple(_shift(name, *x, period, units) for name, x in tables.items()))


def entries_as_shifts(given: Mapping[str, Any], units: Units, place: str) -> Shifts:
    """Each open entry of a cycle, named by its moment as the user wrote it. It stays open."""
    period, starts, _ = read_moments(given, "from", units, place)
    lengths = np.diff(starts, append=starts[0])
    lengths += period * (lengths <= 0)
    entries = zip(given["from"], starts, lengths.tolist(), given["values"], strict=True)
    shifts = [
        Shift(str(name), (at,), length, int(n), min=1) for name, at, length, n in entries if n
    ]
    return Shifts(period, tuple(shifts))


def _shift(name: str, table: Mapping[str, Any], place: str, period: float, units: Units) -> Shift:
    day, start = units.time("1 day", place), units.moment(table["from"], f"{place}: from")
    days = np.arange(0, period * (1 - 1e-9), day).tolist()
    if has_weekday(table["from"]):
        if table.get("days") is not None:
            raise ModelError(f"{place}: give the weekday either in from or in days")
        days = [0.0]
    elif start >= day * (1 + 1e-9):
        raise ModelError(
            f"{place}: from must lie within the day, not {checks.shown(table['from'])}"
        )
    if table.get("days") is not None:
        days = [
            day * weekday_number(x, units, f"{place}: days")
            for x in checks.names(table["days"], f"{place}: days")
        ]
    length = units.time(table["length"], f"{place}: length", positive=True)
    if length > period * (1 + 1e-9):
        raise ModelError(
            f"{place}: length must be at most {units.words(period)}, after which it repeats"
        )
    counts = {
        key: checks.whole(table[key], f"{place}: {key}", most=limits.SERVERS_AT_STATION)
        for key in ("staff", "min", "max")
        if table.get(key) is not None
    }
    cost = checks.number(table.get("cost", 1), f"{place}: cost")
    starts = {(x + start) % period for x in days}
    if period > day:
        starts = {since_today(moment, period, units) for moment in starts}
    shift = Shift(
        name,
        tuple(sorted(starts)),
        length,
        **{"staff": 1} | counts,
        cost=cost,
    )
    if shift.min > shift.max:
        raise ModelError(f"{place}: min ({shift.min}) is above max ({shift.max})")
    return shift
