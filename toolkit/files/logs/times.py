"""When each row's visit began and how long it took, from whichever columns tell that."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs import zones
from toolkit.files.logs.lengths import possible_lengths, read_lengths
from toolkit.files.logs.moments import MomentReader, Moments, clock_numbers, rough_hours
from toolkit.files.logs.options import STAYS, Account, Options
from toolkit.files.logs.titles import Column
from toolkit.model import checks

_ROLES, _ENDS = ("date", "start", "end_date", "end", "requested"), ("end_date", "end")
_NO_END = {"", "null", "na", "n/a", "nat", "nan", "none", "-", "\\n", "open", "still in"}
# Some systems write a date such as 9999-12-31 for a patient who has not left.
NEVER = 24 * 365 * 50
_NOON, _DAY = 12, 24
# A length column may differ from the dates by this share, as for leave; and more in so few rows.
_LEEWAY, _FEW = 0.1, 0.02


@dataclass(frozen=True)
class Times:
    """Per row, in hours. What cannot be read is NaN, as is the length of a row that `is_open`."""

    start: np.ndarray  # by the clock on the wall
    zone: np.ndarray  # of the start
    length: np.ndarray
    requested: np.ndarray
    is_open: np.ndarray
    is_calendar: bool


class TimeReader:
    """Appointments go by their booked length if there is one, and stays by their end."""

    def __init__(
        self, table: pd.DataFrame, columns: dict[str, Column], options: Options, account: Account
    ) -> None:
        self._table, self._columns = table, columns
        self._moments = MomentReader([table[r] for r in self.roles(options)], options, account)
        if "starts_on" in columns and "start" in columns and columns["start"].unit == "hour":
            self._moments.time_0 = _time_0(table["start"], table["starts_on"])

    def roles(self, options: Options) -> list[str]:
        """Those of the columns of moments that are used."""
        prefers_end = options.kind in (STAYS, None) and "length" not in options.columns
        skips_end = options.length or "length" in self._columns and not prefers_end
        return [r for r in _ROLES if r in self._columns and not (skips_end and r in _ENDS)]

    def read(self, options: Options, account: Account) -> Times:
        columns = self._columns
        read: dict[str, Moments] = {}
        for role in self.roles(options):
            is_clock = role == "end" or role == "start" and self._has_clock_and_date(options)
            cells = self._table[role]
            as_clock = None
            if role in ("start", "end") and "date" in read and self._moments.is_calendar:
                as_clock = clock_numbers(cells, columns[role], options, account)
            read[role] = as_clock or self._moments.read(
                cells, columns[role], is_clock, options, account
            )
        for date, clock in (("date", "start"), ("end_date", "end")):
            if date in read and clock in read:
                read[date] = _local_dates(read[date], read[clock], columns[date], account)
        ends = [role for role in _ENDS if role in read]
        start, zone = self._start(read, bool(ends), options)
        if not has_dates_only(start):
            title = (columns.get("date") or columns["start"]).title
            zones.doubt_hours_of_day(zone, title, account)
        is_open = np.zeros(len(start), bool)
        if ends:
            length = self._until_end(read, start, zone, options, account)
            is_open = np.all([is_blank(self._table[role]) for role in ends], axis=0) | (
                length > NEVER
            )
            is_work = self._moments.time_0 is not None  # our own log's length has no waits in it
            has_both = "length" in columns and self._moments.is_calendar and not is_work
            if has_both and options.kind == STAYS:
                self._compare_lengths(np.where(is_open, np.nan, length), options, account)
        elif options.length:
            length = np.full(len(start), _given_length(options, account))
        elif "length" in columns:
            by_date = self._moments.is_calendar and has_dates_only(start)
            cells = self._table["length"]
            length = read_lengths(cells, columns["length"], options, account, by_date)
            is_open = is_blank(self._table["length"])
        else:
            length = np.zeros(len(start))
        requested = np.full(len(start), np.nan)
        if "requested" in read:
            requested = _on_clock_of(zone, read["requested"])
        length = np.where(is_open, np.nan, length)
        return Times(start, zone, length, requested, is_open, self._moments.is_calendar)

    def period(self, options: Options, account: Account) -> tuple[float, float] | None:
        """The one that the user states. A last date counts in full."""
        if options.period is None:
            return None
        texts = [str(bound).strip() for bound in options.period]
        unit = (
            None
            if self._moments.is_calendar
            else (self._columns.get("date") or self._columns["start"]).unit
        )
        cells, was_calendar = pd.Series(texts, dtype="category"), self._moments.is_calendar
        first, last = self._moments.read(
            cells, Column(-1, "period", unit), False, options, account
        ).hours
        last += _DAY * (was_calendar and ":" not in texts[1])
        if not first < last or self._moments.is_calendar != was_calendar:
            raise ModelError(
                "period must be a first and a later date, as in --period 2025-01-06 2025-03-02, or "
                f"numbers if the log has those; not {' and '.join(map(checks.shown, texts))}"
            )
        return float(first), float(last)

    def _has_clock_and_date(self, options: Options) -> bool:
        has_clock = any(":" in text for text in self._table["start"].cat.categories[:10])
        return "date" in self._columns and (has_clock or not options.time_unit)

    def _compare_lengths(self, length: np.ndarray, options: Options, account: Account) -> None:
        """A length column that goes unused still shows whether the dates were read rightly."""
        column = self._columns["length"]
        readings = possible_lengths(self._table["length"], column, options)
        if not readings:
            return
        stated = min(readings, key=lambda reading: _differ(reading, length).sum())
        differs = _differ(stated, length)
        if differs.mean() > _FEW:
            account.doubts.append(
                f"The dates and the column {column.title!r} disagree in {differs.sum():,} of "
                f"{len(differs):,} rows. The model follows the dates, though by that column a stay "
                f"takes {np.nanmean(stated) / _DAY:.3g} days on average. Look whether day and "
                "month are swapped in some dates, or whether the column measures something else."
            )

    def _start(
        self, read: dict[str, Moments], has_end: bool, options: Options
    ) -> tuple[np.ndarray, np.ndarray]:
        if "date" not in read:
            self._require_dates(read["start"])
        if not ("date" in read and "start" in read):
            only = read.get("date") or read["start"]
            return only.hours, only.zone
        date, clock = read["date"].hours, read["start"]
        on_date = clock.hours + (date // _DAY * _DAY if self._moments.is_calendar else date)
        if not self._moments.is_calendar and options.kind != STAYS:  # from the first of the day
            on_date -= np.nanmin(clock.hours, initial=_DAY)
        start = np.where(clock.is_time_of_day, on_date, clock.hours)
        start = np.where(is_blank(self._table["start"]) & (not has_end), date, start)
        return start, _zone_of(clock, read["date"])

    def _require_dates(self, start: Moments) -> None:
        example = next(filter(None, self._table["start"].cat.categories), "")
        if np.isnan(start.hours).all() and re.match(r"\d\d?:\d\d", example):
            raise ModelError(
                f"the column {self._columns['start'].title!r} holds times of day such as "
                f"{checks.shown(example)}, and no column has their date. Name it with --column "
                "date=TITLE, and add --time-unit day if that column only numbers the days"
            )

    def _until_end(
        self,
        read: dict[str, Moments],
        start: np.ndarray,
        start_zone: np.ndarray,
        options: Options,
        account: Account,
    ) -> np.ndarray:
        end = read.get("end") or read["end_date"]
        day = read["end_date"].hours if "end_date" in read else start
        length = np.where(end.is_time_of_day, day // _DAY * _DAY + end.hours, end.hours) - start
        end_zone = _zone_of(end, read.get("end_date", end))
        if not has_dates_only(start) and not has_dates_only(end.hours):
            length -= zones.clock_change(start_zone, end_zone)
            zones.doubt_lengths(start_zone, end_zone, account)
        # A visit may run past midnight, but an end just before its start is a mistake.
        longest_overnight = _DAY - 1 if options.kind == STAYS else _NOON
        length += _DAY * (
            end.is_time_of_day & ("end_date" not in read) & (length < longest_overnight - _DAY)
        )
        if not self._moments.is_calendar:
            return length
        if options.kind == STAYS and has_dates_only(end.hours) and not has_dates_only(start):
            account.assume("The ends have no time of day, so patients are taken to leave at noon.")
            length = np.where(length > -_DAY, np.maximum(length + _NOON, 1), length)
        return np.round(length * 3_600_000) / 3_600_000


def _time_0(hours: pd.Series, dates: pd.Series) -> float | None:
    """In the event log of a dated model. Futures that follow each other have no one time 0."""
    starts = pd.to_numeric(hours.cat.categories.str.replace(",", "."), errors="coerce")
    days = np.asarray(starts, float)[hours.cat.codes] // _DAY
    origins = rough_hours(list(dates.cat.categories))[0][dates.cat.codes] - _DAY * days
    origins = origins[np.isfinite(origins)]
    if not len(origins) or np.mean(origins != np.median(origins)) > _FEW:
        return None
    return float(np.median(origins))


def _local_dates(dates: Moments, clock: Moments, column: Column, account: Account) -> Moments:
    """Dates beside a time of day, back on the local calendar if they were converted to UTC."""
    if not (zones.is_utc(dates.zone) and clock.is_time_of_day.any()):
        return dates
    times_of_day = np.where(clock.is_time_of_day, clock.hours, np.nan)
    ahead = zones.zones_before_conversion(dates.hours, times_of_day)
    if ahead.any():
        account.assume(f"The dates in {column.title!r} are local ones that were converted to UTC.")
    return replace(dates, hours=dates.hours + ahead, zone=dates.zone + ahead)


def _on_clock_of(zone: np.ndarray, moments: Moments) -> np.ndarray:
    if has_dates_only(moments.hours):
        return moments.hours
    return moments.hours + zones.clock_change(moments.zone, zone)


def _zone_of(clock: Moments, date: Moments) -> np.ndarray:
    """A time of day without a zone of its own is in that of its date."""
    return np.where(clock.is_time_of_day & np.isnan(clock.zone), date.zone, clock.zone)


def _differ(stated: np.ndarray, by_dates: np.ndarray) -> np.ndarray:
    """Per row: by more than rounding. What is unknown does not differ."""
    rounding = _DAY if has_dates_only(stated) or has_dates_only(by_dates) else 1
    return np.asarray(np.abs(stated - by_dates) > rounding + _LEEWAY * stated)


def is_blank(cells: pd.Series) -> np.ndarray:
    """Whether each cell says that there is no such moment."""
    return np.array([text.lower() in _NO_END for text in cells.cat.categories])[cells.cat.codes]


def has_dates_only(hours: np.ndarray) -> bool:
    return not (hours % _DAY > 0).any()


def _given_length(options: Options, account: Account) -> float:
    text = str(options.length).strip()
    text += f" {options.length_unit or 'minute'}s" * (text[-1].isdigit())
    account.assume(f"Every visit takes {text}, as given.")
    return options.units.time(text, "length", positive=True)
