"""Dates and times as people write them, as hours on one axis. What cannot be read is NaN."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.options import STAYS, Account, Options
from toolkit.files.logs.titles import Column
from toolkit.files.logs.zones import ZONE, hours_ahead
from toolkit.model import checks

_DUTCH = "januari februari maart april mei juni juli augustus september oktober november december"
_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for names in (_DUTCH, _ENGLISH)
    for number, name in enumerate(names.split(), 1)
    for spelling in (name, name[:3])
} | {"mrt": 3, "sept": 9}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun|ma|di|wo|do|vr|za|zo)(?:[a-z]*da[gy])?\.?,? )?"
_CLOCK = rf"(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))? ?([ap])?(?:\.?m\.?)? ?(?P<zone>{ZONE})?"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(
    rf"{_WEEKDAY}{_PART}[-/., ]{{1,2}}{_PART}[-/., ]{{1,2}}{_PART}(?:(?:t|,? ){_CLOCK})?"
)
_DAY_AND_MONTH = re.compile(rf"{_WEEKDAY}(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d\d")
_TIME_OF_DAY = re.compile(_CLOCK)
_NUMBER = re.compile(r"-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?")
_WHOLE = re.compile(r"([0-9]{1,5}|[0-9]{1,2}[ ,.][0-9]{3})(?:[.,]00?)?")
_COMPACT_DATE = re.compile(r"(19|2[0-2])\d{6}(?:[.,]00?)?")
# Of minutes since midnight, only 60% would read as a time such as 935.
_NEARLY_ALL = 0.95
_COMPACT_DATES = 19_000_101, 23_000_101
_EXCEL_DAYS, _EXCEL_1970 = (20_000, 80_000), 25_569


@dataclass(frozen=True)
class Moments:
    """Per row, as written. A dated moment counts from 1970; a time of day from midnight."""

    hours: np.ndarray
    is_time_of_day: np.ndarray
    zone: np.ndarray  # in hours ahead of UTC, or NaN


class MomentReader:
    """Reads a log's columns of moments, with one order of day and month for all of them."""

    def __init__(self, columns: list[pd.Series], options: Options, account: Account) -> None:
        self.is_calendar = True
        self.time_0: float | None = None  # on the calendar, for moments that are bare numbers
        self._is_day_first = _order(columns, options, account) == "day-first"
        self._parsed: dict[tuple[Column, bool], tuple[np.ndarray, ...]] = {}

    def read(
        self,
        cells: pd.Series,
        column: Column,
        may_be_time_of_day: bool,
        options: Options,
        account: Account,
    ) -> Moments:
        codes, key = cells.cat.codes.to_numpy(), (column, may_be_time_of_day)
        if key not in self._parsed:
            texts = cells.cat.categories
            self._parsed[key] = _parsed(
                texts, self._is_day_first, bool(column.unit), may_be_time_of_day
            )
        hours, of_day, zone, numbers = self._parsed[key]
        if np.isfinite(numbers[codes]).any():
            is_stray = np.isfinite(numbers[codes]).sum() < np.isfinite(hours[codes]).sum()
            of_day = of_day | may_be_time_of_day & (numbers >= 0) & (numbers < 1) & (
                not column.unit
            )
            bare = self._numbers(numbers, codes[~of_day[codes]], column, is_stray, options, account)
            hours = np.where(np.isnan(numbers), hours, np.where(of_day, 24 * numbers, bare))
            if self.is_calendar:
                zone = np.where(_is_unix_time(numbers), 0.0, zone)
        return Moments(hours[codes], of_day[codes], zone[codes])

    def _numbers(
        self,
        numbers: np.ndarray,
        codes: np.ndarray,
        column: Column,
        is_stray: bool,
        options: Options,
        account: Account,
    ) -> np.ndarray:
        """Bare numbers: Excel's days, Unix seconds, or working time in a unit that is named.

        `codes` are those of the rows that are not a time of day.
        """
        if (unit := options.time_unit or column.unit) and not is_stray:
            if self.time_0 is not None:
                return self.time_0 + numbers * options.units.time(f"1 {unit}", "time_unit")
            self.is_calendar = False
            account.assume(_counted_in(unit, options))
            return numbers * options.units.time(f"1 {unit}", "time_unit")
        is_excel = (numbers >= _EXCEL_DAYS[0]) & (numbers < _EXCEL_DAYS[1])
        is_unix = _is_unix_time(numbers)
        rest = codes[np.isfinite(numbers[codes])]
        if (
            len(rest)
            and ((numbers >= _COMPACT_DATES[0]) & (numbers < _COMPACT_DATES[1]))[rest].all()
            and not is_stray
        ):
            raise ModelError(
                f"the column {column.title!r} seems to hold dates that were written as numbers, "
                f"such as {numbers[rest[0]]:g}: export them as text, as in 2024-01-31"
            )
        if len(rest) and (is_excel | is_unix)[rest].mean() < 0.9 and not is_stray:
            raise ModelError(
                f"the column {column.title!r} holds bare numbers such as {numbers[rest[0]]:g}, "
                "which are not Excel dates: say what they count with --time-unit"
            )
        for applies, meaning in ((is_excel, "Excel dates"), (is_unix, "seconds since 1970")):
            if applies.any():
                account.assume(f"The numbers in {column.title!r} are {meaning}.")
        seconds = np.where(is_excel, np.round((numbers - _EXCEL_1970) * 86_400), numbers)
        return np.where(is_excel | is_unix, seconds / 3600, np.nan)


def clock_numbers(
    cells: pd.Series, column: Column, options: Options, account: Account
) -> Moments | None:
    """Whole numbers beside a date, as times of day: 935, or hours or minutes since midnight."""
    matches = map(_WHOLE.fullmatch, cells.cat.categories)
    by_text = [float(re.sub(r"\D", "", found[1])) if found else np.nan for found in matches]
    numbers = np.array(by_text)[cells.cat.codes]
    given = numbers[np.isfinite(numbers)]
    if len(given) <= _NEARLY_ALL * (cells != "").sum():
        return None
    unit = options.time_unit or column.unit
    per_unit = {"second": 1 / 3600, "minute": 1 / 60, "hour": 1.0}.get(unit or "")
    is_clock = (numbers % 100 < 60) & (numbers <= 2400)
    if per_unit and given.max() * per_unit <= 24:
        account.assume(f"The numbers in {column.title!r} are {unit}s since midnight.")
        hours = numbers * per_unit
    elif is_clock.sum() > _NEARLY_ALL * len(given) and np.median(given) >= 100:
        account.assume(f"The numbers in {column.title!r} are times of day, as 935 for 09:35.")
        hours = np.where(is_clock, numbers // 100 + numbers % 100 / 60, np.nan)
    else:
        return None
    return Moments(hours, np.isfinite(hours), np.full(len(hours), np.nan))


def _is_unix_time(numbers: np.ndarray) -> np.ndarray:
    """Seconds since 1970 in UTC, from 1989 to 2096."""
    return (numbers >= 6e8) & (numbers < 4e9)


def is_dated(text: str) -> bool:
    found = _DATE.fullmatch(text.strip().lower()) if len(text) < 60 else None
    return bool(found and all(_ymd(found[1], found[2], found[3], True)))


def rough_hours(texts: Sequence[str]) -> np.ndarray:
    """Two rows: as read with the day first, and with the month first."""
    readings = (_parsed(texts, is_day_first, True, False) for is_day_first in (True, False))
    return np.array([hours - np.nan_to_num(zone) for hours, _, zone, _ in readings])


def _parsed(
    texts: Sequence[str], is_day_first: bool, has_unit: bool, may_be_time_of_day: bool
) -> tuple[np.ndarray, ...]:
    """Per text: its hours, whether it is a time of day, its zone, and itself if it is a number."""
    hours, zone, numbers = np.full((3, len(texts)), np.nan)
    of_day = np.zeros(len(texts), bool)
    dates = np.zeros((len(texts), 3), np.int32)
    for index, text in enumerate(map(str.lower, texts)):
        is_number = _NUMBER.fullmatch(text)
        if may_be_time_of_day and not has_unit and (found := _TIME_OF_DAY.fullmatch(text)):
            hours[index] = _clock(*found.groups()[:-1])
            zone[index] = hours_ahead(found["zone"])
            of_day[index] = True
        elif is_number and (has_unit or not _COMPACT_DATE.fullmatch(text)):
            numbers[index] = float(text.replace(",", "."))
        elif is_number:
            dates[index], hours[index] = (int(text[:4]), int(text[4:6]), int(text[6:8])), 0
        elif found := _DATE.fullmatch(text):
            dates[index] = _ymd(found[1], found[2], found[3], is_day_first)
            hours[index] = _clock(*found.groups()[3:-1])
            zone[index] = hours_ahead(found["zone"])
    return np.where(of_day, hours, hours + 24 * _days(*dates.T)), of_day, zone, numbers


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Since 1970. pandas would stop at the year 2262, which anonymised dates pass."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    exists = (
        (year >= 1900) & (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    )
    return np.where(exists, dates.astype(np.int64), np.nan)


def _ymd(first: str, second: str, third: str, is_day_first: bool) -> tuple[int, int, int]:
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third
    elif first.isalpha() or second.isdigit() and not is_day_first:
        month, day, year = first, second, third
    else:
        day, month, year = first, second, third
    if not (year.isdigit() and day.isdigit()):
        return 0, 0, 0
    century = (2000 if int(year) < 70 else 1900) if len(year) == 2 else 0
    return (
        century + int(year),
        int(month) if month.isdigit() else _MONTHS.get(month, 0),
        int(day),
    )


def _order(columns: list[pd.Series], options: Options, account: Account) -> str:
    """Settled by the dates that can be read in one way only."""
    votes, example = {"day-first": 0, "month-first": 0, "either": 0}, None
    for cells in columns:
        counts = np.bincount(cells.cat.codes, minlength=len(cells.cat.categories))
        for text, count in zip(cells.cat.categories, counts.tolist(), strict=True):
            if not (count and (found := _DAY_AND_MONTH.match(text.lower()))):
                continue
            a, b = int(found[1]), int(found[2])
            if a != b and 0 < min(a, b) <= 12 and max(a, b) <= 31 and _DATE.fullmatch(text.lower()):
                kind = "day-first" if a > 12 else "month-first" if b > 12 else "either"
                votes[kind] += count
                example = example or (text if kind == "either" else None)
    given, clear = options.date_order, votes["day-first"] + votes["month-first"]
    order = given or max(("day-first", "month-first"), key=votes.__getitem__)
    if not given and votes["either"] and clear < 0.02 * votes["either"]:
        raise ModelError(
            f"the dates are ambiguous: in {checks.shown(example)} and the like, both day and "
            "month are 12 or less. Give --date-order day-first or --date-order month-first"
        )
    if not given and votes[order] < 0.98 * clear:
        raise ModelError(
            f"the dates are mixed: {votes['day-first']:,} can only be day-first and "
            f"{votes['month-first']:,} only month-first. Mend the file, or give --date-order "
            "to leave the others out"
        )
    if any(votes.values()):
        account.assume(
            f"Dates are {order}, {'as given' if given else 'as the days above 12 show'}."
        )
    return order


def _clock(hour: str | None, minute: str, second: str | None, half: str | None) -> float:
    if hour is None:
        return 0.0
    hours, seconds = int(hour), float((second or "0").replace(",", "."))
    if hours > (12 if half else 24) or int(minute) > 59 or seconds > 60:
        return np.nan
    if half:
        hours = hours % 12 + 12 * (half == "p")
    return hours + int(minute) / 60 + seconds / 3600


def _counted_in(unit: str, options: Options) -> str:
    if options.kind == STAYS:
        return f"Times are {unit}s, and time 0 is taken as Monday 00:00."
    return f"Times are working {unit}s, counted from any start."
