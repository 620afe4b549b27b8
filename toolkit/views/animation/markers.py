"""Which marker each patient gets: by pathway, by group, or by something of their own.

The legend must be known before the film starts, so the values of a recorded name or an attribute
are taken from a short run.
"""

from __future__ import annotations

import bisect
import itertools
import numbers
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.network import Network
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.engine import SalabimRun
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.pilots import pilot_horizon
from toolkit.simulation.run import RunControl, RunSpec
from toolkit.views import palette

_ROOM = len(palette.SERIES)
# Enough to meet a value that one patient in a hundred has.
_SAMPLE_STEPS = 3000
_BANDS = 4


@dataclass(frozen=True)
class Markers:
    labels: list[str]
    kind_of: Callable[[Attendance], int]  # an index of `labels`


def markers_by_value(network: Network, seed: Seed, colour_by: Any) -> Markers:
    name = checks.name(colour_by, "colour_by")
    if any(name in own.values for route in network.routes for own in route.types):
        return _by_attribute(network, name)
    values = _sample(network, seed, name) if network.is_custom else []
    if not values:
        raise ModelError(
            f"colour_by: no patient has recorded {name!r}, or has it as an attribute. The other "
            "choices are 'pathway' and 'group'"
        )
    is_numeric = all(isinstance(value, numbers.Real) for value in values)
    if is_numeric and len(set(values)) >= _ROOM:
        return _by_band(name, values)
    return _by_value(name, values, is_numeric)


def markers_by_route(network: Network, colour_by: str | None) -> Markers:
    """By default by group, if there are any. The rarest share the last marker."""
    by_group = colour_by == "group" if colour_by else any(route.group for route in network.routes)
    labels = [route.group or "" if by_group else route.name for route in network.routes]
    rates: dict[str, float] = defaultdict(float)
    for label, route in zip(labels, network.routes, strict=True):
        rates[label] += route.rate
    named = [label for label in rates if label]
    if len(rates) > _ROOM:
        named = sorted(named, key=lambda label: -rates[label])[: _ROOM - 1]
    kinds = [named.index(label) if label in named else len(named) for label in labels]
    if len(named) in kinds:
        named.append("other")
    return Markers(named, lambda patient: kinds[patient.router.index])


def _by_attribute(network: Network, name: str) -> Markers:
    """One of a pathway's `attributes`, in the order in which its values are given."""
    values = [own.values.get(name) for own in network.step_types]
    named = list(dict.fromkeys(value for value in values if value is not None))
    if len(set(values)) > _ROOM:
        named = named[: _ROOM - 1]
    kinds = [named.index(value) if value in named else len(named) for value in values]
    labels = [f"{name}: {value}" for value in named]
    if len(named) in kinds:
        labels.append("other")
    return Markers(labels, lambda patient: kinds[patient.itinerary[0].step])


def _by_value(name: str, values: list[Any], is_numeric: bool) -> Markers:
    common = [text for text, _ in Counter(map(_text, values)).most_common(_ROOM - 1)]
    in_order = sorted(values) if is_numeric else sorted(values, key=_text)
    texts = [text for text in dict.fromkeys(map(_text, in_order)) if text in common]
    kinds = {text: kind for kind, text in enumerate(texts)}

    def kind_of(patient: Attendance) -> int:
        return kinds.get(_text(_value(patient, name)), len(kinds))

    return Markers([*(f"{name}: {text}" for text in texts), "other, or not yet known"], kind_of)


def _by_band(name: str, values: list[Any]) -> Markers:
    quartiles = np.quantile(values, np.arange(1, _BANDS) / _BANDS)
    edges = sorted({float(f"{edge:.2g}") for edge in quartiles})
    between = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(edges)]
    bands = [f"under {edges[0]:g}", *between, f"{edges[-1]:g} or more"]

    def kind_of(patient: Attendance) -> int:
        value = _value(patient, name)
        return bisect.bisect(edges, float(value)) if isinstance(value, numbers.Real) else len(bands)

    return Markers([*(f"{name}: {band}" for band in bands), "not yet known"], kind_of)


def _sample(network: Network, seed: Seed, name: str) -> list[Any]:
    horizon = pilot_horizon(network, _SAMPLE_STEPS)
    pilot = RunSpec(network, "salabim", seed.child("markers"), 0.0, horizon)
    run = SalabimRun(RunControl(pilot))
    latest: dict[int, Any] = {}

    def see(patient: Attendance, is_leaving: bool) -> None:
        latest[patient.number] = _value(patient, name)

    run.watcher = see
    run.advance(horizon)
    return [value for value in latest.values() if value is not None]


def _value(patient: Attendance, name: str) -> Any:
    """None if they have none. The methods that every component has are no attributes of theirs."""
    if name in patient.own_records:
        return patient.own_records[name]
    value = getattr(patient.patient, name, None)
    return None if callable(value) else value


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
