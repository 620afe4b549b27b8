"""A station's settings, read from its node in the graph."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.cycles import Cycle, read_cycle
from toolkit.model.units import Units


class ByDefault(str):
    """A value that the user left out, which reads like one that they gave."""


DEFAULTS: dict[str, Any] = {
    "speed": 1,
    "servers": 1,
    "plan": ByDefault("speed"),
    "cost": 1,
    "increment": None,
    "min": None,
    "max": None,
    "max_utilisation": None,
    "waiting_room": None,
    "component": None,
}
# What networkx users put on nodes and edges for drawing. It has no effect on any figure.
DRAWING_KEYS = ("pos", "label", "color", "subset", "layer")


@dataclass(frozen=True)
class StationSettings:
    """The checked attributes of one node."""

    name: str
    speed: float
    servers: int  # with a roster, those of its largest shift
    roster: Cycle | None
    waiting_room: float
    plan: str
    is_plan_default: bool
    cost: float
    increment: float | None
    min: float | None
    max: float | None
    max_utilisation: float | None
    component: type | None


def read_station(name: Any, attributes: Mapping[str, Any], units: Units) -> StationSettings:
    name = checks.name(name, "the name of a station")
    place = f"station {name!r}"
    checks.known_keys(attributes, [*DEFAULTS, *DRAWING_KEYS], place)
    given = {**DEFAULTS, **attributes}
    plan = checks.known(given["plan"], ("speed", "servers", "fixed"), place, "plan")

    def planned(key: str) -> float | None:
        if given[key] is None:
            return None
        if plan == "servers":
            least = 0 if key == "min" else 1
            most = limits.SERVERS_AT_STATION
            return checks.whole(given[key], f"{place}: {key}", least=least, most=most)
        return checks.number(given[key], f"{place}: {key}", positive=key != "min")

    least, most = planned("min"), planned("max")
    if least is not None and most is not None and least > most:
        raise ModelError(f"{place}: min ({least:g}) is above max ({most:g})")
    cap, room = given["max_utilisation"], given["waiting_room"]
    if room is not None:
        room = checks.whole(room, f"{place}: waiting_room", most=limits.WAITING_ROOM)
    servers, roster = _servers(given["servers"], units, f"{place}: servers")
    return StationSettings(
        name=name,
        speed=checks.number(given["speed"], f"{place}: speed", positive=True),
        servers=servers,
        roster=roster,
        waiting_room=math.inf if room is None else room,
        plan=str(plan),
        is_plan_default=isinstance(given["plan"], ByDefault),
        cost=checks.number(given["cost"], f"{place}: cost"),
        increment=planned("increment"),
        min=least,
        max=most,
        max_utilisation=None if cap is None else checks.share(cap, f"{place}: max_utilisation"),
        component=subclass(given["component"], "Station", f"{place}: component"),
    )


def _servers(given: Any, units: Units, place: str) -> tuple[int, Cycle | None]:
    most = limits.SERVERS_AT_STATION
    if not isinstance(given, Mapping):
        return checks.whole(given, place, least=1, most=most), None
    roster = read_cycle(given, units, place, lambda count, at: checks.whole(count, at, most=most))
    if not roster.values.any():
        raise ModelError(f"{place}: every value is 0, so the station is never open")
    return int(roster.values.max()), roster


def with_peak(servers: Any, peak: int) -> Any:
    """A node's ``servers`` with the same number added to every open shift."""
    if not isinstance(servers, Mapping):
        return peak
    added = peak - max(servers["values"])
    values = [int(count + added) if count else 0 for count in servers["values"]]
    return {**servers, "from": list(servers["from"]), "values": values}


def subclass(value: Any, base: str, place: str) -> type | None:
    """Check a custom component by its ancestry's names: the model cannot import the simulation."""
    ancestry = value.__mro__ if isinstance(value, type) else ()
    if value is None or any(
        parent.__name__ == base and parent.__module__.startswith("toolkit.") for parent in ancestry
    ):
        return value
    raise ModelError(f"{place} must be a subclass of toolkit.{base}, not {checks.shown(value)}")
