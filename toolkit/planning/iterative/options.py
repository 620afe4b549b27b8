"""The iterative method's parameters: tables 4.4 and B.4 of Gerards (2021)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks

# The user gives at most one of each pair.
ALTERNATIVES = (("initial_step", "initial_factor"), ("departures", "departures_per_pathway"))
_WHOLE = {
    "restarts": (1, 1_000),
    "initial_steps": (0, 10_000),
    "window": (1, 100_000),
    "look_back": (1, 100_000),
    "batches": (2, 1_000),
    "departures": (10, 10**11),
    "departures_per_pathway": (10, 10**11),
    "max_rounds": (1, 10_000),
}


@dataclass(frozen=True)
class ThesisOptions:
    """None stands for a default that is scaled to the hospital."""

    initial_step: float | None = None  # δ̂, added to a station
    initial_factor: float | None = None  # δ̂, as a factor on a station's stable capacity
    restarts: int = 8  # M
    initial_steps: int = 3  # h
    step: float | None = None  # δ
    step_factor: float = 2  # η
    min_step: float | None = None  # δ_min
    warmup_rule: str = "mser"
    window: int = 10  # q
    look_back: int = 3  # z
    warmup_tolerance: float = 0.05  # ω
    batches: int = 25  # r
    alpha: float = 0.05  # α
    departures: int | None = None
    departures_per_pathway: int | None = None
    max_rounds: int = 60

    @classmethod
    def checked(cls, given: Mapping[str, Any], place: str) -> ThesisOptions:
        checks.known_keys(given, [field.name for field in fields(cls)], place)
        options = {k: _value(k, v, f"{place}: {k}") for k, v in given.items() if v is not None}
        for pair in ALTERNATIVES:
            if options.keys() >= set(pair):
                raise ModelError(f"{place}: give {pair[0]} or {pair[1]}, not both")
        return cls(**options)


def merged(of_hospital: Mapping[str, Any], of_call: Mapping[str, Any]) -> ThesisOptions:
    """The call's options over the hospital's own."""
    ThesisOptions.checked(of_hospital, "hospital.iterative")
    replaced = {key for pair in ALTERNATIVES if of_call.keys() & set(pair) for key in pair}
    kept = {key: value for key, value in of_hospital.items() if key not in replaced}
    return ThesisOptions.checked({**kept, **of_call}, "Optimiser")


def _value(key: str, value: Any, place: str) -> Any:
    if key in _WHOLE:
        return checks.whole(value, place, least=_WHOLE[key][0], most=_WHOLE[key][1])
    if key == "warmup_rule":
        return checks.known(value, ("mser", "moving average"), place, "rule")
    if key in ("alpha", "warmup_tolerance"):
        return checks.share(value, place)
    number = checks.number(value, place, positive=True)
    if key in ("initial_factor", "step_factor") and number <= 1:
        raise ModelError(f"{place} must be above 1, not {checks.shown(value)}")
    return number
