"""A station's settings, read from its node in the graph."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.changes import station_changes
from toolkit.model.components import subclass
from toolkit.model.cycles import Cycle, read_cycle
from toolkit.model.diary import Diary, read_diary
from toolkit.model.discharge import Discharge, read_discharge
from toolkit.model.distributions import Law, resolve
from toolkit.model.schedule import Change
from toolkit.model.shifts import Shifts, entries_as_shifts, read_shifts
from toolkit.model.units import Units


class ByDefault(str):
    """A value that the user left out, which reads like one that they gave."""


UNLIMITED = "unlimited"
DEFAULTS: dict[str, Any] = {
    "speed": 1,
    "servers": 1,
    "shifts": None,
    "unit": None,
    "plan": ByDefault("speed"),
    "cost": 1,
    "increment": None,
    "min": None,
    "max": None,
    "max_utilisation": None,
    "waiting_room": None,
    "blocking": None,
    "turnover": None,
    "reserved": None,
    "preemptive": None,
    "breakdowns": None,
    "overtime": None,
    "changes": None,
    "discharge": None,
    "slots": None,
    "component": None,
}
# What networkx users put on nodes and edges for drawing. It has no effect on any figure.
DRAWING_KEYS = ("pos", "label", "color", "subset", "layer")
_NEED_A_LIMIT = (
    "waiting_room", "reserved", "preemptive", "breakdowns", "increment", "min", "max",
    "max_utilisation",
)  # fmt: skip
_NEED_SERVERS = (
    "shifts", "discharge", "turnover", "breakdowns", "preemptive", "overtime", "blocking",
    "reserved",
)  # fmt: skip
_PLANS = ("speed", "servers", "shifts", "slots", "changes", "fixed")


@dataclass(frozen=True)
class Breakdowns:
    up: Law
    down: Law

    @property
    def availability(self) -> float:
        return self.up.mean / (self.up.mean + self.down.mean)


@dataclass(frozen=True)
class StationSettings:
    """The checked attributes of one node."""

    name: str
    speed: float
    servers: int  # with a roster, those of its largest shift
    is_unlimited: bool  # then `servers` means nothing
    unit: str | None
    roster: Cycle | None
    shifts: Shifts | None  # that make the roster
    changes: tuple[Change, ...]
    waiting_room: float
    blocking: bool
    turnover: Law | None
    reserved: int
    reserved_for: frozenset[str]  # pathways and groups
    preemptive: bool
    breakdowns: Breakdowns | None
    overtime: bool
    discharge: Discharge | None
    slots: Diary | None  # then `servers` means nothing
    plan: str
    is_plan_default: bool
    cost: float
    increment: float | None
    min: float | None
    max: float | None
    max_utilisation: float | None
    component: type | None

    @property
    def is_counted(self) -> bool:
        """Whether to ask how many servers it needs. One person's time is measured in hours."""
        if self.slots:
            return False
        is_kept = self.blocking or self.discharge
        return bool(self.unit or is_kept or self.is_unlimited or self.servers > 1)

    @property
    def size(self) -> str:
        """Such as "12 beds", "up to 3 nurses", "unlimited beds" or "20 places per week"."""
        if self.slots:
            return f"{self.counted(self.slots.places.sum())} per {self.slots.period_in_words}"
        if self.is_unlimited:
            return f"unlimited {self.unit or 'servers'}"
        return "up to " * bool(self.roster) + self.counted(self.servers)

    @property
    def price(self) -> float:
        """Its cost, with that of each shift counted for the hours worked in it."""
        if not (self.shifts and self.roster and self.roster.mean):
            return self.cost
        return self.cost * float(self.shifts.prices @ self.shifts.staff) / self.roster.mean

    def with_shifts(self, shifts: Shifts) -> StationSettings:
        roster = shifts.roster()
        return replace(self, shifts=shifts, roster=roster, servers=int(roster.values.max()))

    def with_places(self, places: np.ndarray) -> StationSettings:
        assert self.slots
        return replace(self, slots=self.slots.with_places(places))

    def with_added(self, change: int, servers: int) -> StationSettings:
        changes = list(self.changes)
        changes[change] = replace(changes[change], add=servers)
        return replace(self, changes=tuple(changes))

    def counted(self, servers: float) -> str:
        return counted(f"{servers:,.0f}", self.unit)


def counted(number: str, unit: str | None) -> str:
    """Such as "12 beds" or "1 bed". Only a plain English plural is made singular."""
    word = unit or "servers"
    one = word[:-1] if word.endswith("s") and not word.endswith(("ss", "ies", "ches")) else word
    return f"{number} {one if number == '1' else word}"


def default_plan(attributes: Mapping[str, Any], assists: bool = False) -> ByDefault:
    """The speed of a station that `assists` in teams changes nothing, so its number is planned."""
    if attributes.get("slots"):
        return ByDefault("slots")
    if _is_unlimited(attributes.get("servers")):
        return ByDefault("fixed")
    if attributes.get("shifts"):
        return ByDefault("shifts")
    return ByDefault("servers" if attributes.get("unit") or assists else "speed")


def read_station(
    name: Any, attributes: Mapping[str, Any], units: Units, assists: bool = False
) -> StationSettings:
    name = checks.name(name, "the name of a station")
    place = f"station {name!r}"
    checks.known_keys(attributes, [*DEFAULTS, *DRAWING_KEYS], place)
    given = {**DEFAULTS, **attributes}
    is_plan_default = isinstance(given["plan"], ByDefault)
    plan = default_plan(given, assists) if is_plan_default else given["plan"]
    plan = checks.known(plan, _PLANS, place, "plan")
    _check_slots(given, plan, place)

    def planned(key: str) -> float | None:
        if given[key] is None:
            return None
        if plan in ("servers", "shifts", "slots", "changes"):
            least = 0 if key == "min" else 1
            most = limits.SERVERS_AT_STATION
            return checks.whole(given[key], f"{place}: {key}", least=least, most=most)
        return checks.number(given[key], f"{place}: {key}", positive=key != "min")

    def optional(key: str, read: Any, *arguments: Any, **options: Any) -> Any:
        value = given[key]
        return None if value is None else read(value, *arguments, f"{place}: {key}", **options)

    least, most = planned("min"), planned("max")
    if least is not None and most is not None and least > most:
        raise ModelError(f"{place}: min ({least:g}) is above max ({most:g})")
    changes = optional("changes", station_changes, units) or ()
    adds = [change.add for change in changes if change.add is not None]
    if plan == "changes" and not adds:
        raise ModelError(f'{place}: plan = "changes" needs one of changes with an add')
    # A ward may be open only for the winter.
    is_opened_by_changes = adds and isinstance(given["servers"], int) and given["servers"] == 0
    is_shut = is_opened_by_changes and given["shifts"] is None and plan != "shifts"
    servers, roster, shifts = (0, None, None) if is_shut else _staffing(given, plan, units, place)
    if is_unlimited := _is_unlimited(given["servers"]):
        _refuse_limits(given, plan, place)
        if adds or any(change.factor == 0 for change in changes):
            raise ModelError(f'{place}: changes can give servers = "unlimited" only another speed')
    room = optional("waiting_room", checks.whole, most=limits.WAITING_ROOM)
    reserved, reserved_for = optional("reserved", _reserved, servers) or (0, frozenset())
    turnover = optional("turnover", resolve, units)
    overtime = bool(optional("overtime", checks.flag))
    if overtime and (roster is None or roster.values.all()):
        raise ModelError(f"{place}: overtime needs a closing time: a roster of servers with a 0")
    return StationSettings(
        name=name,
        speed=checks.number(given["speed"], f"{place}: speed", positive=True),
        servers=servers,
        is_unlimited=is_unlimited,
        unit=optional("unit", checks.name) or (None if given["slots"] is None else "places"),
        roster=roster,
        shifts=shifts,
        changes=changes,
        waiting_room=math.inf if room is None else room,
        blocking=bool(optional("blocking", checks.flag)),
        turnover=turnover if turnover and turnover.mean else None,
        reserved=reserved,
        reserved_for=reserved_for,
        preemptive=bool(optional("preemptive", checks.flag)),
        breakdowns=optional("breakdowns", _breakdowns, units),
        overtime=overtime,
        discharge=optional("discharge", read_discharge, units),
        slots=optional("slots", read_diary, units),
        plan=str(plan),
        is_plan_default=is_plan_default,
        cost=checks.number(given["cost"], f"{place}: cost"),
        increment=planned("increment"),
        min=least,
        max=most,
        max_utilisation=optional("max_utilisation", checks.share),
        component=subclass(given["component"], "Station", f"{place}: component"),
    )


def _is_unlimited(servers: Any) -> bool:
    return isinstance(servers, str) and servers == UNLIMITED


def _stated(given: Mapping[str, Any], keys: Sequence[str]) -> list[str]:
    return [key for key in keys if given[key] is not None and given[key] is not False]


def _check_slots(given: Mapping[str, Any], plan: str, place: str) -> None:
    if given["slots"] is None:
        if plan == "slots":
            raise ModelError(f'{place}: plan = "slots" needs slots')
        return
    if given["servers"] != DEFAULTS["servers"]:
        raise ModelError(
            f"{place}: give either servers or slots, since the slots say how many patients start"
        )
    if keys := _stated(given, _NEED_SERVERS):
        raise ModelError(f"{place}: {keys[0]} has no meaning with slots, which have no servers")
    if plan not in ("slots", "changes", "fixed"):
        raise ModelError(
            f'{place}: plan = "{plan}" has no meaning with slots, whose places are planned with '
            'plan = "slots"'
        )


def _refuse_limits(given: Mapping[str, Any], plan: str, place: str) -> None:
    keys = _stated(given, _NEED_A_LIMIT)
    if keys := keys + [f'plan = "{plan}"'] * (plan != "fixed"):
        raise ModelError(f'{place}: {keys[0]} has no meaning with servers = "unlimited"')


def _staffing(
    given: Mapping[str, Any], plan: str, units: Units, place: str
) -> tuple[int, Cycle | None, Shifts | None]:
    servers, roster = _servers(given["servers"], units, f"{place}: servers")
    if given["shifts"] is None:
        if plan == "shifts" and not roster:
            raise ModelError(f'{place}: plan = "shifts" needs shifts, or a cycle of servers')
        return (
            servers,
            roster,
            entries_as_shifts(given["servers"], units, place)
            if roster and plan == "shifts"
            else None,
        )
    if given["servers"] != DEFAULTS["servers"]:
        raise ModelError(
            f"{place}: give either servers or shifts, since the shifts say who is there"
        )
    if plan == "servers":
        raise ModelError(f'{place}: the staff of shifts are planned with plan = "shifts"')
    shifts = read_shifts(given["shifts"], units, f"{place}: shifts")
    if not shifts.staff.any():
        raise ModelError(
            f"{place}: no shift has any staff, so the station is never open. Give one staff = 1"
        )
    roster = shifts.roster()
    checks.within_limit(
        int(roster.values.max()), limits.SERVERS_AT_STATION, "on duty at once", place
    )
    return int(roster.values.max()), roster, shifts


def _servers(given: Any, units: Units, place: str) -> tuple[int, Cycle | None]:
    most = limits.SERVERS_AT_STATION
    if _is_unlimited(given):
        return 1, None
    if isinstance(given, str):
        raise ModelError(
            f'{place} must be a whole number or "unlimited", not {checks.shown(given)}'
        )
    if not isinstance(given, Mapping):
        return checks.whole(given, place, least=1, most=most), None
    roster = read_cycle(given, units, place, lambda count, at: checks.whole(count, at, most=most))
    if not roster.values.any():
        raise ModelError(f"{place}: every value is 0, so the station is never open")
    return int(roster.values.max()), roster


def _reserved(given: Any, servers: int, place: str) -> tuple[int, frozenset[str]]:
    table = checks.table(given, ("servers", "patients"), (), place)
    count = checks.whole(table["servers"], f"{place}: servers")
    if count > servers:
        raise ModelError(f"{place}: {count} servers are reserved, but there are only {servers}")
    return count, frozenset(checks.names(table["patients"], f"{place}: patients"))


def _breakdowns(given: Any, units: Units, place: str) -> Breakdowns | None:
    table = checks.table(given, ("every", "lasts"), (), place)
    up, down = (resolve(table[key], units, f"{place}: {key}") for key in ("every", "lasts"))
    if not up.mean:
        raise ModelError(f"{place}: every must be above 0, or the station would never work")
    return Breakdowns(up, down) if down.mean else None


def with_peak(servers: Any, peak: int) -> Any:
    """A node's ``servers`` with the same number added to every open shift."""
    if not isinstance(servers, Mapping):
        return servers if _is_unlimited(servers) else peak
    added = peak - max(servers["values"])
    values = [int(count + added) if count else 0 for count in servers["values"]]
    return {**servers, "from": list(servers["from"]), "values": values}
