"""From a log's cells to its visits: who was seen where, when, and for how long."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.cells import Cells, tidy_text
from toolkit.files.logs.lengths import read_lengths
from toolkit.files.logs.moments import MomentReader
from toolkit.files.logs.options import Account, Options, some_lines
from toolkit.model import checks, limits

_CANCELLED = re.compile(
    r"lost|gave up|(?!not |niet ).*"
    r"(cancel|annul|afgezegd|vervallen|verzet|verplaatst|reschedul|deleted|verwijderd).*"
)
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_YES = {"1", "true", "yes", "y", "ja", "j", "x", "waar"}
_NO = {"", "0", "false", "no", "n", "nee", "onwaar", "-"}
_STARTS, _COMPLETES = {"start", "started", "begin"}, {"complete", "completed", "end", "einde"}
_MOST_BAD = 0.2
_MOST_CODES = 60
_LONGEST_HOURS = 24 * 366 * 2


@dataclass(frozen=True)
class Visits:
    """By line: patient (a number), station, phase, group; time, requested and length in hours."""

    table: pd.DataFrame
    is_calendar: bool


def read_visits(cells: Cells, options: Options, account: Account) -> Visits:
    return _Reader(cells, options, account).visits()


def folded(cells: pd.Series) -> pd.Series:
    """Spellings that differ in case become one: the commonest."""
    counts = cells.value_counts()
    spelling: dict[str, str] = {}
    for text in sorted(counts.index, key=lambda text: (-counts[text], text)):
        spelling.setdefault(text.casefold(), text)
    return _renamed(cells, [spelling[text.casefold()] for text in cells.cat.categories])


def _renamed(cells: pd.Series, names: list[str]) -> pd.Series:
    codes, distinct = pd.factorize(np.array(names, object), sort=True)
    categories = pd.Categorical.from_codes(codes[cells.cat.codes], pd.Index(distinct, object))
    return pd.Series(categories, cells.index).cat.remove_unused_categories()


def _where(cells: pd.Series, test: set[str] | Callable[[str], object]) -> np.ndarray:
    """`test` is a set of texts in lower case, or a function of one."""
    holds = test.__contains__ if isinstance(test, set) else test
    found = [bool(holds(text.casefold())) for text in cells.cat.categories]
    return np.array(found, np.bool_)[cells.cat.codes]


class _Reader:
    def __init__(self, cells: Cells, options: Options, account: Account) -> None:
        self.table, self.columns = cells.table, dict(cells.columns)
        self.options, self.account = options, account

    def visits(self) -> Visits:
        self._find_lifecycle()
        self._drop_cancelled()
        station, phase = self._station_and_phase()
        used = [
            r
            for r in self.columns
            if r not in ("station", "staff", "activity", "code") or r in (station, phase)
        ]
        labels = {station: "station", phase: "phase"}
        listed = ", ".join(
            f"{labels.get(role, role)} = {self.columns[role].title!r}" for role in used
        )
        self.account.assumptions.insert(0, f"Columns: {listed}.")
        is_calendar = self._read_times()
        self._drop("no patient", _where(self.table["patient"], {""}))
        self._drop("no staff or station", _where(self.table[station], {""}))
        self._drop("a name that is too long", _where(self.table[station], lambda t: len(t) > 150))
        self._drop(
            "a name with unreadable characters",
            _where(self.table[station], _CONTROL.search),
        )
        patients = self.table["patient"].cat
        ids = pd.factorize(np.array([text.casefold() for text in patients.categories], object))[0]
        self.table = self.table.assign(
            patient=ids[patients.codes],
            station=self._mapped(station, self.options.professions, "professions", keeps=True),
            phase=self._phases(phase),
            group=self._labels("group") if "group" in self.columns else self._blank(),
        )
        if "lifecycle" in self.columns:
            self._pair_rows()
        self._drop(
            "a length that is negative or over two years",
            ~self.table["length"].between(0, _LONGEST_HOURS),
        )
        self._drop_stray_dates()
        self._require_enough()
        self._warn_of_oddities()
        table = self.table[["patient", "station", "phase", "group", "time", "requested", "length"]]
        table = table.assign(length=table["length"].round(7))  # however it was written
        return Visits(self._with_joint(table), is_calendar)

    def _drop(self, reason: str, rows: np.ndarray | pd.Series, is_fault: bool = True) -> None:
        self.account.leave_out(reason, self.table.index[rows], is_fault)
        if rows.any():
            self.table = self.table[~rows]

    def _blank(self) -> pd.Series:
        return pd.Series("", self.table.index, "category")

    def _find_lifecycle(self) -> None:
        """Start and complete rows are known by their values, under either title."""
        has_lengths = bool(self.columns.keys() & {"length", "end", "end_date"})
        for role in ("lifecycle", "status"):
            if role not in self.columns or has_lengths:
                continue
            if (
                _where(self.table[role], _STARTS).any()
                and _where(self.table[role], _COMPLETES).any()
            ):
                self.columns["lifecycle"] = self.columns.pop(role)
                self.table = self.table.assign(lifecycle=self.table[role])
                return
        self.columns.pop("lifecycle", None)
        if not has_lengths:
            raise ModelError(
                "nothing tells how long a visit took: it needs a length, an end time, or start and "
                "complete rows. Name the column with --column length=TITLE"
            )

    def _drop_cancelled(self) -> None:
        if "cancelled" in self.columns:
            is_cancelled = _where(
                self.table["cancelled"], lambda t: t in _YES or _CANCELLED.fullmatch(t)
            )
            self._drop("cancelled", is_cancelled, is_fault=False)
            self._drop("neither yes nor no for cancelled", ~_where(self.table["cancelled"], _NO))
        if "status" in self.columns:
            self._drop("cancelled", _where(self.table["status"], _CANCELLED.fullmatch), False)
            kept = sorted({text.casefold() for text in self.table["status"].unique() if text})
            listed = ", ".join(map(checks.shown, kept[:12])) or "none"
            self.account.assumptions.append(f"Rows with these statuses took time: {listed}.")

    def _station_and_phase(self) -> tuple[str, str]:
        """In an event log an activity is a station; in a list of appointments the staff are."""
        is_appointments = "length" in self.columns or bool(self.options.professions)
        order = (
            ["station", "staff", "activity"]
            if is_appointments
            else ["station", "activity", "staff"]
        )
        order = ["staff", *order] if self.options.professions else order
        order = [role for role in order if role in self.options.columns] + order
        station = next(role for role in order if role in self.columns)
        phases = ["code", "activity"] if station != "activity" else ["code"]
        return station, next((role for role in phases if role in self.columns), "")

    def _read_times(self) -> bool:
        roles = [
            role
            for role in ("date", "start", "end_date", "end", "requested")
            if role in self.columns
        ]
        if "length" in self.columns:
            roles = [role for role in roles if not role.startswith("end")]
        reader = MomentReader([self.table[role] for role in roles], self.options, self.account)
        is_clock = "date" in roles and not self.options.time_unit
        read = {
            role: reader.read(
                self.table[role], self.columns[role], role == "end" or role == "start" and is_clock
            )
            for role in roles
        }
        if "date" in read and "start" in read:
            on_date = read["date"].hours // 24 * 24 + read["start"].hours
            start = np.where(read["start"].is_time_of_day, on_date, read["start"].hours)
            start = np.where(
                _where(self.table["start"], {""}) & ("length" in self.columns),
                read["date"].hours,
                start,
            )
        else:
            start = read[roles[0]].hours
        length = np.zeros(len(start))
        if "length" in self.columns:
            length = read_lengths(
                self.table["length"], self.columns["length"], self.options, self.account
            )
        elif "end" in read:
            day = read["end_date"].hours if "end_date" in read else start
            end = np.where(
                read["end"].is_time_of_day, day // 24 * 24 + read["end"].hours, read["end"].hours
            )
            # A visit may run past midnight, but an end just before its start is a mistake.
            length = (
                end
                - start
                + 24 * (read["end"].is_time_of_day & ("end_date" not in read) & (end < start - 12))
            )
        elif "end_date" in read:
            length = read["end_date"].hours - start
        if "length" not in self.columns and "lifecycle" not in self.columns and reader.is_calendar:
            length = np.round(length * 3_600_000) / 3_600_000
        requested = read["requested"].hours if "requested" in read else np.nan
        self.table = self.table.assign(time=start, length=length, requested=requested)
        self.table = self.table.drop(columns=[r for r in roles if r != "requested"])
        self._drop("a date or time that cannot be read", ~np.isfinite(self.table["time"]))
        self._drop("a length or end that cannot be read", self.table["length"].isna())
        return reader.is_calendar

    def _mapped(self, role: str, mapping: Mapping[str, str], what: str, keeps: bool) -> pd.Series:
        cells = folded(self.table[role].cat.remove_unused_categories())
        if not mapping:
            return cells
        targets = {tidy_text(str(key)).casefold(): tidy_text(name) for key, name in mapping.items()}
        texts = list(cells.cat.categories)
        if unused := sorted(targets.keys() - {text.casefold() for text in texts}):
            self.account.warnings.append(
                f"{what} has names that the log does not: {_some(unused)}."
            )
        if keeps and (others := [text for text in texts if text.casefold() not in targets]):
            self.account.warnings.append(
                f"{what} does not have {_some(others)}, so each is a station."
            )
        return folded(
            _renamed(cells, [targets.get(t.casefold(), t if keeps else "") for t in texts])
        )

    def _phases(self, role: str) -> pd.Series:
        if self.options.phases and not role:
            raise ModelError("phases needs a column of codes: name it with --column code=TITLE")
        if self.options.phases:
            return self._mapped(role, self.options.phases, "phases", keeps=False)
        return self._labels(role) if role else self._blank()

    def _labels(self, role: str) -> pd.Series:
        """Free text could hold what identifies a patient, so only a few short labels are kept."""
        cells = folded(self.table[role].cat.remove_unused_categories())
        labels = cells.cat.categories
        if len(labels) <= _MOST_CODES and all(
            len(t) <= 60 and not _CONTROL.search(t) for t in labels
        ):
            return cells
        self.account.warnings.append(
            f"The column {self.columns[role].title!r} has {len(labels):,} different values, or "
            "long ones, so it is not used. A mapping can turn codes into a few phases."
        )
        return self._blank()

    def _pair_rows(self) -> None:
        """Each complete row ends the latest open start of its patient and activity."""
        is_known = _where(self.table["lifecycle"], _STARTS | _COMPLETES)
        self._drop("neither a start nor a complete row", ~is_known, is_fault=False)
        keys = [
            "patient",
            "station",
            "phase",
            *(["instance"] if "instance" in self.columns else []),
        ]
        rows = self.table.assign(
            key=self.table.groupby(keys, observed=True).ngroup(),
            is_start=_where(self.table["lifecycle"], _STARTS),
        ).sort_values(["key", "time", "is_start"])
        times, lengths = rows["time"].tolist(), np.full(len(rows), np.nan)
        is_paired, opened, current, loose = np.zeros(len(rows), bool), [], None, []  # type: ignore[var-annotated]
        for index, (key, is_start) in enumerate(
            zip(rows["key"].tolist(), rows["is_start"].tolist(), strict=True)
        ):
            if key != current:
                opened, current, loose = [], key, []
            if is_start and loose and times[loose[-1]] == times[index]:
                start, end = index, loose.pop()  # a visit of no length
            elif not is_start and opened:
                start, end = opened.pop(), index
            else:
                (opened if is_start else loose).append(index)
                continue
            lengths[start], is_paired[[start, end]] = (
                round((times[end] - times[start]) * 3_600_000) / 3_600_000,
                True,
            )
        self.table = rows.assign(length=lengths)
        self._drop("a start or complete row without its partner", ~is_paired)
        self.table = self.table[self.table["is_start"]]

    def _drop_stray_dates(self) -> None:
        """One mistyped year would stretch the period, and so thin out every rate."""
        times = np.sort(self.table["time"].to_numpy())
        if len(times) < 20:
            return
        few = max(len(times) // 100, 1)
        gap = max((times[-few - 1] - times[few]) / 4, 24 * 21)
        gaps = np.flatnonzero(np.diff(times) > gap)
        first = max((times[n + 1] for n in gaps if n < few), default=times[0])
        last = min((times[n] for n in gaps if n >= len(times) - few - 1), default=times[-1])
        self._drop("a date far from all the others", ~self.table["time"].between(first, last))

    def _require_enough(self) -> None:
        account = self.account
        bad = sum(len(account.left_out[reason]) for reason in account.faults)
        if bad > max(_MOST_BAD * account.rows_read, 1) or not len(self.table):
            causes = "; ".join(account.described_faults()) or "all are cancelled, or there are none"
            raise ModelError(f"too few of its {account.rows_read:,} rows can be used: {causes}")
        checks.within_limit(self.table["station"].nunique(), limits.STATIONS, "stations", "the log")

    def _warn_of_oddities(self) -> None:
        table = self.table
        typical = table.groupby("station", observed=True)["length"].transform("median")
        if (is_long := (table["length"] > 50 * typical) & (typical > 0)).any():
            self.account.warnings.append(
                "Some visits are over 50 times as long as is usual at their station. They were "
                f"kept, so check {some_lines(list(table.index[is_long]))}."
            )
        if (is_twice := table.duplicated(["patient", "station", "phase", "time", "length"])).any():
            self.account.assumptions.append(
                "A row that repeats a patient's visit at the same date or time is another visit: "
                f"{some_lines(list(table.index[is_twice]), 5)}."
            )

    def _with_joint(self, table: pd.DataFrame) -> pd.DataFrame:
        """A joint appointment is a visit to one station and then, as long, to the other."""
        names = {name.casefold(): name for name in table["station"].unique()}
        parts = [table.assign(leader=table["station"].astype(object), is_added=False)]
        for first, second in self.options.joint.items():
            leader = names[checks.known(tidy_text(first).casefold(), names, "joint", "station")]
            joiner = names.get(tidy_text(second).casefold(), tidy_text(second))
            parts.append(parts[0][table["station"] == leader].assign(station=joiner, is_added=True))
        return pd.concat(parts).astype({"station": "category", "leader": "category"})


def _some(names: list[str]) -> str:
    return ", ".join(map(checks.shown, names[:8])) + ", ..." * (len(names) > 8)
