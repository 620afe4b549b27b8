"""Attributes of patients, and values of a step that depend on them.

Each combination of a pathway's attributes is a type of patient. The pathway's steps are laid out
once for each type, with every `By` replaced by its value, and patients enter each copy in its
type's share. So the engines and the twin see only a longer pathway, and need know nothing of this.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.steps import Delay, Parallel, Visit

# By attribute: the share of each of its values.
Attributes = Mapping[str, Mapping[str, float]]

_MAY_DEPEND = ("time", "patience", "priority", "next")
# Shares that were written to three decimals, such as thirds, may miss 1 by this much.
_ROUNDING = 0.0015


@dataclass(frozen=True, init=False)
class By:
    """A step's ``time``, ``patience``, ``priority`` or ``next``, for each value of an attribute.

    As in ``By("kind", frail="9 days", fit="3 days")``. Values that are no Python names go in a
    dict, as in ``By("age", {"under 80": 3, "80+": 9})``. A value may be another `By`, and a
    patience of ``math.inf`` never runs out.
    """

    attribute: str
    values: Mapping[str, Any]

    def __init__(
        self, attribute: str, values: Mapping[Any, Any] | None = None, /, **named: Any
    ) -> None:
        place = f"By({checks.shown(attribute)})"
        if not isinstance(values, Mapping | None):
            raise ModelError(f"{place} needs a value for each name, not {checks.shown(values)}")
        by_value = _by_name([*(values or {}).items(), *named.items()], place)
        vars(self).update(attribute=checks.name(attribute, place), values=by_value)

    def __hash__(self) -> int:
        return hash(self.attribute)


@dataclass(frozen=True)
class PatientType:
    values: Mapping[str, str]  # by attribute
    share: float  # of the pathway's patients

    def matches(self, where: Mapping[str, Collection[str]]) -> bool:
        return all(self.values.get(name) in values for name, values in where.items())

    def __str__(self) -> str:
        return ", ".join(f"{name} = {value!r}" for name, value in self.values.items())


def value_name(value: Any, place: str) -> str:
    """A file's keys are text, so the value 1 of an attribute is the same as "1"."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return str(value) if isinstance(value, numbers.Integral) else checks.name(value, place)


def read_attributes(given: Any, place: str) -> Attributes:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{place} must be as in {{ kind = {{ frail = 0.2, fit = 0.8 }} }}, not "
            f"{checks.shown(given)}"
        )
    checks.within_limit(len(given), limits.ATTRIBUTES, "attributes", place)
    attributes = {
        checks.name(name, f"{place}: a name"): _shares(shares, f"{place}: {name}")
        for name, shares in given.items()
    }
    combinations = math.prod(map(len, attributes.values()))
    checks.within_limit(combinations, limits.PATIENT_TYPES, "combinations of values", place)
    return attributes


def patient_types(attributes: Attributes) -> tuple[PatientType, ...]:
    """Attributes are drawn independently. Without any there is one type."""
    return tuple(
        PatientType(
            dict(zip(attributes, values, strict=True)),
            math.prod(shares[v] for shares, v in zip(attributes.values(), values, strict=True)),
        )
        for values in itertools.product(*attributes.values())
    )


def for_type(step: Any, patient_type: PatientType, place: str) -> Any:
    """The step as such patients have it: itself, if nothing in it depends on them."""
    return _with_values(step, lambda by: by.values[patient_type.values[by.attribute]], place)


def check_dependence(step: Any, attributes: Attributes, place: str, is_shared: bool) -> None:
    """A step that `is_shared` may also have values for other pathways' patients."""
    for by, at in _all_by(step, place):
        if not attributes:
            raise ModelError(f"{at} goes by {by.attribute!r}, but the pathway has no attributes")
        values = attributes[checks.known(by.attribute, attributes, at, "attribute")]
        if not is_shared:
            for value in by.values:
                checks.known(value, values, f"{at}, by {by.attribute!r}", "value")
        if lacking := [value for value in values if value not in by.values]:
            raise ModelError(f"{at} goes by {by.attribute!r}, but lacks a value for {lacking[0]!r}")


def with_each_value(step: Any, place: str) -> Iterator[Any]:
    """Versions of a step that between them have each of its values, for checking them."""
    most = max((len(by.values) for by, _ in _all_by(step, place)), default=1)
    for number in range(most):

        def pick(by: By, number: int = number) -> Any:
            return list(by.values.values())[number % len(by.values)]

        yield _with_values(step, pick, place)


def as_by(given: Any) -> By | None:
    """A file's form counts too. In a ``next``, "by" with a number is a step's id."""
    if isinstance(given, Mapping) and isinstance(given.get("by"), str):
        return By(given["by"], {name: value for name, value in given.items() if name != "by"})
    return given if isinstance(given, By) else None


def _with_values(step: Any, pick: Callable[[By], Any], place: str) -> Any:
    if not any(_all_by(step, place)):
        return step

    def value_of(given: Any, key: str) -> Any:
        if not (by := as_by(given)):
            return given
        value = value_of(pick(by), key)
        is_endless = key == "patience" and isinstance(value, float) and value == math.inf
        return None if is_endless else value

    if isinstance(step, Parallel):
        visits = [_with_values(visit, pick, place) for visit in step.visits]
        onward = value_of(step.next, "next")
        return Parallel(*visits, phase=step.phase, id=step.id, next=onward, release=step.release)
    keys = [key for key in _MAY_DEPEND if hasattr(step, key)]
    return replace(step, **{key: value_of(getattr(step, key), key) for key in keys})


def _all_by(step: Any, place: str) -> Iterator[tuple[By, str]]:
    if not isinstance(step, Visit | Delay | Parallel):
        return
    for key in _MAY_DEPEND:
        yield from _within(getattr(step, key, None), f"{place}: {key}", ())
    for number, visit in enumerate(step.visits if isinstance(step, Parallel) else (), 1):
        yield from _all_by(visit, f"{place}, visit {number}")


def _within(given: Any, place: str, around: tuple[str, ...]) -> Iterator[tuple[By, str]]:
    if not (by := as_by(given)):
        return
    if by.attribute in around:
        raise ModelError(f"{place} goes by {by.attribute!r} twice")
    if not by.values:
        raise ModelError(f"{place} goes by {by.attribute!r}, but has no values")
    checks.within_limit(len(around) + 1, limits.ATTRIBUTES, "attributes", place)
    yield by, place
    for name, value in by.values.items():
        if value is None:
            raise ModelError(
                f"{place} goes by {by.attribute!r}, but lacks a value for {name!r}. A patience "
                "that never runs out is inf, and a next by which all leave is {}"
            )
        yield from _within(value, f"{place}: {name}", (*around, by.attribute))


def _shares(given: Any, place: str) -> dict[str, float]:
    if not (isinstance(given, Mapping) and given):
        raise ModelError(
            f"{place} must give a share for each value, as in {{ frail = 0.2, fit = 0.8 }}, not "
            f"{checks.shown(given)}"
        )
    checks.within_limit(len(given), limits.PATIENT_TYPES, "values", place)
    shares = {
        name: checks.number(share, f"{place}: the share of {name!r}")
        for name, share in _by_name(list(given.items()), place).items()
    }
    total = math.fsum(shares.values())
    if abs(total - 1) > _ROUNDING:
        raise ModelError(f"{place}: the shares add up to {total:.10g}, and not to 1")
    return {name: share / total for name, share in shares.items()}


def _by_name(pairs: list[tuple[Any, Any]], place: str) -> dict[str, Any]:
    by_name: dict[str, Any] = {}
    for given, value in pairs:
        name = value_name(given, f"{place}: a value")
        if name in by_name:
            raise ModelError(f"{place} has the value {name!r} twice")
        if name == "by":
            raise ModelError(f"{place}: a value cannot be called 'by', which names the attribute")
        by_name[name] = value
    return by_name
