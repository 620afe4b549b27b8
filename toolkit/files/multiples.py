"""A value of a model file times a factor, as in ``--set stations.ward.servers=*1.1``."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from toolkit.errors import ModelError
from toolkit.files.model_reader import read_time
from toolkit.files.model_writer import as_table
from toolkit.model import checks
from toolkit.model.attributes import as_by
from toolkit.model.distributions import scaled
from toolkit.model.units import Units, clock_time

_FACTOR = re.compile(r"\*\s*(\d+\.?\d*|\.\d+)")
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+))(?![-\d:.])(.*)", re.DOTALL)
# These count people or beds, so their multiples are rounded.
_WHOLE = ("servers", "staff", "add", "backlog", "census", "patients", "waiting_room", "places")


def factor_in(value: Any) -> float | None:
    match = _FACTOR.fullmatch(value.strip()) if isinstance(value, str) else None
    return float(match[1]) if match else None


def multiple(given: Any, factor: float, key: str, path: str, units: Units) -> Any:
    """Of a number, a text with a unit, a distribution, or each value of a cycle or a `By`."""
    given = as_table(given)
    if by := as_by(given):
        values = by.values.items()
        return {"by": by.attribute} | {v: multiple(x, factor, key, path, units) for v, x in values}
    if isinstance(given, Mapping) and "dist" in given:
        return scaled(read_time(dict(given), path), factor, units)
    if isinstance(given, Mapping):
        inner = next((name for name in ("values", "patients", "places") if name in given), None)
        if inner:
            return {**given, inner: multiple(given[inner], factor, key, path, units)}
    elif isinstance(given, list | tuple):
        return [multiple(item, factor, key, path, units) for item in given]
    elif isinstance(given, str):
        if (amount := _AMOUNT.fullmatch(given)) and not clock_time(given):
            return f"{float(amount[1]) * factor:.12g}{amount[2]}"
    elif hasattr(given, "__float__") and not isinstance(given, bool):
        product = float(f"{given * factor:.12g}")
        return math.floor(product + 0.5) if key in _WHOLE else product
    raise ModelError(f"{path} is {checks.shown(given)}, which cannot be multiplied")
