"""A station's settings, read from its node in the graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits

DEFAULTS: dict[str, Any] = {
    "speed": 1,
    "servers": 1,
    "plan": "speed",
    "cost": 1,
    "increment": None,
    "min": None,
    "max": None,
    "max_utilisation": None,
    "component": None,
}
# What networkx users put on nodes and edges for drawing. It has no effect on any figure.
DRAWING_KEYS = ("pos", "label", "color", "subset", "layer")


@dataclass(frozen=True)
class StationSettings:
    """The checked attributes of one node."""

    name: str
    speed: float
    servers: int
    plan: str
    cost: float
    increment: float | None
    min: float | None
    max: float | None
    max_utilisation: float | None
    component: type | None


def read_station(name: Any, attributes: Mapping[str, Any]) -> StationSettings:
    place = f"station {checks.name(name, 'the name of a station')!r}"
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
    cap = given["max_utilisation"]
    return StationSettings(
        name=name,
        speed=checks.number(given["speed"], f"{place}: speed", positive=True),
        servers=checks.whole(
            given["servers"], f"{place}: servers", least=1, most=limits.SERVERS_AT_STATION
        ),
        plan=plan,
        cost=checks.number(given["cost"], f"{place}: cost"),
        increment=planned("increment"),
        min=least,
        max=most,
        max_utilisation=None if cap is None else checks.share(cap, f"{place}: max_utilisation"),
        component=subclass(given["component"], "Station", f"{place}: component"),
    )


def subclass(value: Any, base: str, place: str) -> type | None:
    """Check a custom component by its ancestry's names: the model cannot import the simulation."""
    ancestry = value.__mro__ if isinstance(value, type) else ()
    if value is None or any(
        parent.__name__ == base and parent.__module__.startswith("toolkit.") for parent in ancestry
    ):
        return value
    raise ModelError(f"{place} must be a subclass of toolkit.{base}, not {checks.shown(value)}")
