"""Checks on single values. Each error says where the value is, what it must be, and what it was."""

import difflib
import math
import numbers
import reprlib
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from toolkit.errors import ModelError

# Third moments of numbers within these bounds stay far inside the range of a float.
LARGEST = 1e15
SMALLEST = 1e-15
LONGEST_NAME = 200

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 80


def shown(value: Any) -> str:
    """A value as an error message quotes it: escaped, and cut short if it is huge."""
    if isinstance(value, int) and abs(value) > 10**30:
        return "a number of over 30 digits"
    return _brief.repr(value.item() if hasattr(value, "dtype") and not value.shape else value)


def number(value: Any, place: str, *, positive: bool = False, most: float = LARGEST) -> float:
    """A finite number that is at least zero, or above zero if `positive`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{place} must be a number, not {shown(value)}")
    if value != value or value in (math.inf, -math.inf):
        raise ModelError(f"{place} must be a finite number, not {shown(value)}")
    if value < 0 or (positive and value == 0):
        need = "above 0" if positive else "0 or more"
        raise ModelError(f"{place} must be {need}, not {shown(value)}")
    if not value <= most:
        raise ModelError(f"{place} must be at most {most:g}, not {shown(value)}")
    if 0 < float(value) < SMALLEST:
        raise ModelError(f"{place} must be at least {SMALLEST:g}, not {shown(value)}")
    return float(value)


def within(value: Any, place: str, least: float, most: float) -> float:
    """A number that may be negative."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) <= most
    ):
        raise ModelError(
            f"{place} must be a number from {least:.3g} to {most:.3g}, not {shown(value)}"
        )
    return float(value)


def share(value: Any, place: str) -> float:
    """A number strictly between 0 and 1."""
    result = number(value, place, positive=True)
    if result >= 1:
        raise ModelError(f"{place} must be below 1 (5% is 0.05), not {shown(value)}")
    return result


def whole(value: Any, place: str, *, least: int = 0, most: int = 10**15) -> int:
    """A whole number. A float such as 2.0 is one."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_real and least <= value <= most and value == int(value)):
        limit = f"from {least} to {most:,}" if most < 10**15 else f"of {least} or more"
        raise ModelError(f"{place} must be a whole number {limit}, not {shown(value)}")
    return int(value)


def name(value: Any, place: str, longest: int = LONGEST_NAME) -> str:
    """Text that is fit to label a row or a picture."""
    if not isinstance(value, str) or not value.strip():
        raise ModelError(f"{place} must be a text that is not empty, not {shown(value)}")
    if len(value) > longest:
        raise ModelError(f"{place} must be at most {longest} characters: {shown(value)}")
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in value):
        raise ModelError(f"{place} must not hold control characters: {shown(value)}")
    return "".join(value)  # a plain str: numpy's has another repr, and so would get other patients


def names(value: Any, place: str) -> list[str]:
    """A list of names; a single name stands for a list of one."""
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list | tuple | set | frozenset) or not values:
        raise ModelError(f"{place} must be a list of one or more names, not {shown(value)}")
    checked = [name(item, place) for item in values]
    return sorted(checked) if isinstance(values, set | frozenset) else checked


def listed(value: Any) -> list[str]:
    """Names that have been checked, or that were left out, as a list."""
    return names(value, "names") if value else []


def flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ModelError(f"{place} must be true or false, not {shown(value)}")
    return bool(value)


def table(value: Any, needed: Sequence[str], optional: Sequence[str], place: str) -> Any:
    if not isinstance(value, Mapping):
        raise ModelError(f"{place} must be a table with {' and '.join(needed)}, not {shown(value)}")
    known_keys(value, (*needed, *optional), place)
    for key in needed:
        if key not in value:
            raise ModelError(f"{place} needs {' and '.join(needed)}; {key} is missing")
    return value


def known(value: Any, choices: Collection[str], place: str, kind: str) -> str:
    """One of `choices`; otherwise the error suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    folded = {choice.casefold(): choice for choice in choices}
    typed = str(value)[:LONGEST_NAME].casefold()
    near = difflib.get_close_matches(typed, folded, n=1)
    # A key with a word added, such as rate_per_day, is no slip: its value means something else.
    if near and not (kind == "key" and near[0] in typed and len(typed) > len(near[0]) + 2):
        hint = f"did you mean {folded[near[0]]!r}?"
    elif choices:
        listed = list(choices)
        hint = f"choose from {', '.join(map(repr, listed[:15]))}{', ...' * (len(listed) > 15)}"
    else:
        hint = "there is none yet"
    raise ModelError(f"{place}: unknown {kind} {shown(value)}; {hint}")


def known_keys(keys: Iterable[Any], choices: Collection[str], place: str) -> None:
    for key in keys:
        known(key, choices, place, "key")


def within_limit(count: int, limit: int, what: str, place: str = "the hospital") -> None:
    if count > limit:
        raise ModelError(f"{place} has {count:,} {what}; the limit is {limit:,}")
