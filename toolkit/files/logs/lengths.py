"""The length of a visit as people write it, in hours. What cannot be read is NaN."""

from __future__ import annotations

import contextlib
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.options import STAYS, Account, Options
from toolkit.files.logs.titles import UNIT_OF, Column

_AMOUNT = r"(?:\d+(?:[.,]\d+)?|[.,]\d+)(?:e[-+]?\d+)?"
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?"  # as pandas writes it
    r"(\d{1,4}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?: ?(?:h|u|uur))?"
)
_DATED_CLOCK = re.compile(r"(1899-12-3[01]|1900-\d\d-\d\d)[ t](\d\d:.*)")
_TERM = re.compile(rf"({_AMOUNT}) ?([a-z']*)\.?,? ?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# Bare lengths beyond these are unlikely to be minutes: of an appointment, and of a stay.
_SHORTEST_MINUTES, _LONGEST_MINUTES, _SHORTEST_STAY_MINUTES = 3, 300, 20


def read_lengths(
    cells: pd.Series, column: Column, options: Options, account: Account, by_date: bool = False
) -> np.ndarray:
    """In a log that goes `by_date`, with no times of day, whole lengths of stay are days."""
    texts, codes = [text.lower() for text in cells.cat.categories], cells.cat.codes.to_numpy()
    texts = _dates_as_days(texts, column, account)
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
    typical, is_stay = np.nanmedian(bare[codes]), options.kind == STAYS and column.is_of_wards
    seen = f"the lengths in {column.title!r} are around {typical:g}"
    if not unit and is_stay and re.search("night|dag", column.title.casefold()):
        unit = "day"
    is_whole = not (bare % 1 > 0).any()
    if not unit and is_stay and by_date and is_whole and typical < _SHORTEST_STAY_MINUTES:
        unit = "day"
    if not unit and typical < (_SHORTEST_STAY_MINUTES if is_stay else _SHORTEST_MINUTES):
        raise ModelError(
            f"{seen}, which is short for minutes: say what they count, as in --length-unit "
            f"{'day' if is_stay else 'hour'}"
        )
    if not unit and typical > _LONGEST_MINUTES and not is_stay:
        account.doubts.append(
            f"Check the unit: {seen}, which as minutes is {typical / 60:.3g} hours a visit. If "
            "they are seconds, give --length-unit second."
        )
    unit = unit or "minute"
    account.assumptions.append(f"Lengths without a unit are {unit}s.")
    return np.where(np.isnan(bare), hours, bare * options.units.time(f"1 {unit}", unit))[codes]


def possible_lengths(cells: pd.Series, column: Column, options: Options) -> list[np.ndarray]:
    """In the unit that is stated, or else in each that may be meant."""
    stated = options.length_unit or column.unit
    readings = []
    for unit in [stated] if stated else ["day", "hour", "minute"]:
        with contextlib.suppress(ModelError):  # the model does not need this column
            in_unit = replace(options, length_unit=unit)
            readings.append(read_lengths(cells, column, in_unit, Account()))
    return readings


def _dates_as_days(texts: list[str], column: Column, account: Account) -> list[str]:
    """Programs write a length as a moment after their own day 0, on which they disagree."""
    dated = {text: found for text in texts if (found := _DATED_CLOCK.fullmatch(text))}
    dates = {found[1] for found in dated.values()}
    if not dates:
        return texts
    if "1899-12-30" in dates:  # Access and LibreOffice
        day_zero = "1899-12-30"
    elif dates & {"1899-12-31", "1900-01-00"} or any(map(_CLOCK.fullmatch, texts)):  # Excel
        day_zero = "1899-12-31"
    elif dates == {"1900-01-01"}:  # pandas and SQL Server
        day_zero = "1900-01-01"
        account.warnings.append(
            f"The lengths in {column.title!r} are all dated 1900-01-01, and were read as under a "
            "day. If they are 24 to 48 hours, format them as [h]:mm in Excel."
        )
    else:
        raise ModelError(
            f"the lengths in {column.title!r} are dates, such as {min(dated)}, and 1900-01-01 may "
            "be day 0 or day 1: format them as [h]:mm in Excel, or give them as numbers"
        )

    def as_days(text: str) -> str:
        date, clock = dated[text].groups()
        moment = pd.to_datetime(date.replace("1900-01-00", "1899-12-31"), errors="coerce")
        days = (moment - pd.Timestamp(day_zero)).days
        # Excel counts a 29 February 1900.
        return f"{days + (day_zero == '1899-12-31' and date >= '1900-03')} days {clock}"

    return [as_days(text) if text in dated else text for text in texts]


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
    if (
        not np.isfinite(short_clock[codes]).any()
        or np.nanmedian(short_clock[codes]) < 5
        or column.is_of_wards
    ):
        return hours
    if not (unit := options.length_unit or column.unit):
        raise ModelError(
            f"the lengths in {column.title!r}, such as 15:00, may be hours or minutes: give "
            "--length-unit hour or --length-unit minute"
        )
    return np.where(np.isfinite(short_clock) & (unit == "minute"), hours / 60, hours)
