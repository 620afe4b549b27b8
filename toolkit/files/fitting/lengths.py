"""The length of an appointment as people write it, in hours. What cannot be read is NaN."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.fitting.columns import UNIT_OF, Column
from toolkit.files.fitting.options import Account, Options

_AMOUNT = r"(?:\d+(?:[.,]\d+)?|[.,]\d+)(?:e[-+]?\d+)?"
_CLOCK = re.compile(
    r"(?:(\d+) days?,? |(?:1899-12-3[01]|1900-01-01) (?=\d\d:))?"  # as pandas and Excel write it
    r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?(?:h|u|uur))?"
)
_TERM = re.compile(rf"({_AMOUNT}) ?([a-z']*)\.?,? ?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def read_lengths(
    cells: pd.Series, column: Column, options: Options, account: Account
) -> np.ndarray:
    texts, codes = [text.lower() for text in cells.cat.categories], cells.cat.codes.to_numpy()
    unit = options.length_unit or column.unit
    per_unit = {name: options.units.time(f"1 {name}", name) for name in set(UNIT_OF.values())}
    hours, bare, short_clock = np.full((3, len(texts)), np.nan)
    for index, text in enumerate(texts):
        if re.fullmatch(_AMOUNT, text):
            bare[index] = _number(text)
        elif found := _CLOCK.fullmatch(text):
            days, hour, minute, second = (_number(part or "0") for part in found.groups())
            hours[index] = 24 * days + hour + minute / 60 + second / 3600
            short_clock[index] = hours[index] if found[4] is None else np.nan
        elif len(text) < 40:
            hours[index] = _with_units(text.removeprefix("pt"), per_unit)
    hours = _as_minutes_if_so(hours, short_clock, codes, column, options)
    # Among whole numbers, an odd "1.500" may be one and a half or fifteen hundred.
    is_odd = np.array([bool(_THOUSANDS.fullmatch(text)) for text in texts])
    if not (bare % 1 > 0)[~is_odd].any() and is_odd[codes].mean() < 0.2:
        bare[is_odd] = np.nan
    if not np.isfinite(bare[codes]).any():
        return hours[codes]
    if not unit and (typical := np.nanmedian(bare[codes])) < 3:
        raise ModelError(
            f"the lengths in {column.title!r} are around {typical:g}, which is short for minutes: "
            "say what they count with --length-unit"
        )
    unit = unit or "minute"
    account.assumptions.append(f"Lengths without a unit are {unit}s.")
    return np.where(np.isnan(bare), hours, bare * options.units.time(f"1 {unit}", unit))[codes]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _with_units(text: str, per_unit: dict[str, float]) -> float:
    """Such as "15 min", "1,5 uur", "1 h 30 min" and "1h30"."""
    terms = _TERM.findall(text)
    if not terms or _TERM.sub("", text):
        return np.nan
    units = [UNIT_OF.get(word) for _, word in terms]
    if units == ["hour", None] and not terms[1][1]:
        units[1] = "minute"
    return sum(
        _number(n) * per_unit.get(u or "", np.nan) for (n, _), u in zip(terms, units, strict=True)
    )


def _as_minutes_if_so(
    hours: np.ndarray, short_clock: np.ndarray, codes: np.ndarray, column: Column, options: Options
) -> np.ndarray:
    """ "0:15" is hours and minutes, but "15:00" may well be minutes and seconds."""
    if not np.isfinite(short_clock[codes]).any() or np.nanmedian(short_clock[codes]) < 5:
        return hours
    if not (unit := options.length_unit or column.unit):
        raise ModelError(
            f"the lengths in {column.title!r}, such as 15:00, may be hours or minutes: give "
            "--length-unit hour or --length-unit minute"
        )
    return np.where(np.isfinite(short_clock) & (unit == "minute"), hours / 60, hours)
