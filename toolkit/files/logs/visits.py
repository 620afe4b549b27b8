"""From a log's cells to its visits: who was seen where, when, and for how long."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs import zones
from toolkit.files.logs.cells import Cells, tidy_text
from toolkit.files.logs.columns import COMPLETES, STARTS, missing
from toolkit.files.logs.counts import as_patients, doubt_single_rows, read_counts
from toolkit.files.logs.kinds import kind_of
from toolkit.files.logs.labels import CONTROL, Labeller, where
from toolkit.files.logs.lifecycle import paired
from toolkit.files.logs.options import APPOINTMENTS, STAYS, Account, Options, some_lines
from toolkit.files.logs.times import TimeReader, Times, has_dates_only
from toolkit.model import checks, limits

_CANCELLED = re.compile(
    r"lost|gave up|(?!not |niet ).*"
    r"(cancel|annul|afgezegd|vervallen|verzet|verplaatst|reschedul|deleted|verwijderd).*"
)
_YES = {"1", "true", "yes", "y", "ja", "j", "x", "waar"}
_NO = {"", "0", "false", "no", "n", "nee", "onwaar", "-"}
_UNSERVED = {"lost", "gave up"}
MOST_BAD = 0.2
_LONGEST_HOURS = 24 * 366 * 2
_LONGEST_IN_USUAL_STAYS = 100  # which lets a nursing home's stays be longer than that
_LATEST = 24 * 365.25 * (2900 - 1970)  # later dates are fillers, not anonymised ones
# A stay with no end is a lost discharge if it is so many times as long as any that has ended.
_LONGER_THAN_ANY = 2
# A log was made when nearly all of its ends had passed. The rest are planned, or mistyped.
_PASSED = 0.998
_MARKER = "only marks a discharge or an instant"


@dataclass(frozen=True)
class Visits:
    """By line: patient (a number), station, phase, group and specialty; and times in hours.

    Those are time, requested and length. The time is that on the wall, in its `zone`.
    A stay that `is_open` had not ended when the log was made, and its length is that so far.
    """

    table: pd.DataFrame
    is_calendar: bool
    options: Options  # with the kind settled
    period: tuple[float, float] | None  # as the user states it


def read_visits(cells: Cells, options: Options, account: Account) -> Visits:
    return _Reader(cells, options, account).visits()


class _Reader:
    def __init__(self, cells: Cells, options: Options, account: Account) -> None:
        self.table, self.columns = cells.table, dict(cells.columns)
        self.cells, self.options, self.account = cells, options, account

    @property
    def _is_stays(self) -> bool:
        return self.options.kind == STAYS

    def visits(self) -> Visits:
        self._find_lifecycle()
        self._drop_cancelled()
        reader = TimeReader(self.table, self.columns, self.options, self.account)
        self._settle_kind(reader)
        station, phase, group = self._station(self._is_stays), self._phase(), self._group()
        names = {"specialty": "specialty"} if self._is_stays else {}
        self._say_columns(reader, names | {station: "station", phase: "phase", group: "group"})
        times = reader.read(self.options, self.account)
        period = reader.period(self.options, self.account)
        self._take(times)
        self._take_counts()
        self._drop_unnamed(station)
        self._label(station, phase, group)
        if "lifecycle" in self.columns:
            self._pair_rows()
        self._drop_implausible()
        if self._is_stays:
            self._close_open_stays()
        self._require_enough()
        self._warn_of_oddities()
        labels = ["patient", "station", "phase", "group", "specialty"]
        kept = [*labels, "time", "zone", "requested", "length", "is_open"]
        table = self.table[kept].assign(length=self.table["length"].round(7))  # however written
        if "count" in self.columns:
            table, covered = as_patients(table.assign(count=self.table["count"]), self.account)
            period = period or covered
        elif self.options.length and "patient" not in self.columns:
            doubt_single_rows(table, self.account)
        table = table if self._is_stays else self._with_joint(table)
        return Visits(table, times.is_calendar, self.options, period)

    def _drop(self, reason: str, rows: np.ndarray | pd.Series, *blamed: str) -> None:
        """With the roles of the columns that are `blamed`, the rows are bad ones."""
        lines = self.table.index[rows]
        if not len(lines):
            return
        columns, first = self.cells.columns, self.cells.table.loc[lines.min()]
        example = " and ".join(
            f"{columns[r].title!r} has {checks.shown(first[r])}" for r in blamed if r in columns
        )
        self.account.leave_out(reason, lines, bool(blamed), example)
        self.table = self.table[~rows]

    def _missing(self, what: str, hint: str) -> ModelError:
        return missing(self.cells.header[1], self.cells.header[0], what, hint)

    def _find_lifecycle(self) -> None:
        """Start and complete rows are known by their values, under either title."""
        has_lengths = self.options.length or self.columns.keys() & {"length", "end", "end_date"}
        for role in ("lifecycle", "status"):
            if role not in self.columns or has_lengths:
                continue
            if where(self.table[role], STARTS).any() and where(self.table[role], COMPLETES).any():
                self.columns["lifecycle"] = self.columns.pop(role)
                self.table = self.table.assign(lifecycle=self.table[role])
                return
        self.columns.pop("lifecycle", None)
        if not has_lengths:
            hint = '--column length=TITLE or --column end=TITLE, or one for all: --length "15 min"'
            raise self._missing("how long it took", hint)

    def _settle_kind(self, reader: TimeReader) -> None:
        kind, why = self.options.kind, ""
        if kind is None and "count" in self.columns:
            kind, why = STAYS, "counts do not show who saw the patients"
        if kind is None:
            place, as_stays = self._station(True), self.options.of_kind(STAYS)
            stations = self.table[place] if place else pd.Series("", self.table.index, "category")
            if place == "activity" and "staff" in self.columns:
                staff = self.table["staff"].groupby(stations, observed=True).nunique()
                place = "staff" if (staff == 1).all() else place  # each is one person's agenda
            kind, why = kind_of(
                self.columns,
                place,
                stations,
                lambda: self._paired(reader.read(as_stays, Account()), place),
            )
        self.options = self.options.of_kind(kind)
        other = APPOINTMENTS if self._is_stays else STAYS
        self.account.assumptions.insert(
            0,
            f"The rows are taken as {kind}, since {why}. If they are {other}, give --kind {other}."
            if why
            else f"The rows are {kind}, as given.",
        )
        needs_patient = not self._is_stays or "lifecycle" in self.columns
        if needs_patient and not self.columns.keys() & {"patient", "count"}:
            raise self._missing("the patient", "--column patient=TITLE")
        if self._is_stays and "status" in self.columns:
            self._warn_of_unserved()

    def _warn_of_unserved(self) -> None:
        if count := where(self.cells.table["status"], _UNSERVED).sum():
            self.account.doubts.append(
                f"{count:,} of the log's {len(self.cells.table):,} rows are of patients who were "
                "turned away or gave up. They are not in the rates, so a plan would be too small: "
                "raise the rates to include them."
            )

    def _drop_cancelled(self) -> None:
        if "cancelled" in self.columns:
            is_cancelled = where(
                self.table["cancelled"], lambda t: t in _YES or _CANCELLED.fullmatch(t)
            )
            self._drop("cancelled", is_cancelled)
            self._drop(
                "neither yes nor no for cancelled",
                ~where(self.table["cancelled"], _NO),
                "cancelled",
            )
        if "status" in self.columns:
            self._drop("cancelled", where(self.table["status"], _CANCELLED.fullmatch))
            kept = sorted({text.casefold() for text in self.table["status"].unique() if text})
            listed = ", ".join(map(checks.shown, kept[:12])) or "none"
            self.account.assumptions.append(f"Rows with these statuses took time: {listed}.")

    def _station(self, of_stays: bool) -> str:
        """In an event log an activity is a station; in a list of appointments the staff are."""
        is_booked = "length" in self.columns or self.options.length or self.options.professions
        order = ["station", "staff", "activity"] if is_booked else ["station", "activity", "staff"]
        order = ["staff", *order] if self.options.professions else order
        order = ["ward", *order] if of_stays else [*order, "ward"]
        order = [role for role in order if role in self.options.columns] + order
        # Who is in charge of a stay says nothing about the beds.
        is_ward = of_stays and any(column.is_of_wards for column in self.columns.values())
        unfit = {"staff"} - set(self.options.columns) if is_ward else set()
        unfit |= {r for r in order if r in self.columns and not any(self.table[r].cat.categories)}
        return next((role for role in order if role in self.columns.keys() - unfit), "")

    def _phase(self) -> str:
        roles = ["code"] + ["activity"] * (self._station(self._is_stays) != "activity")
        role = next((role for role in roles if role in self.columns), "")
        is_named = role and self.columns[role].title.casefold() in ("phase", "fase")
        is_wanted = self.options.phases or role in self.options.columns
        return role if not self._is_stays or is_named or is_wanted else ""

    def _group(self) -> str:
        of_stays = ("patient_type", "specialty")
        roles = ["group", *(r for r in of_stays if self._is_stays or r in self.options.columns)]
        return next(
            (r for r in roles if r in self.columns and any(self.table[r].cat.categories)), ""
        )

    def _say_columns(self, reader: TimeReader, names: dict[str, str]) -> None:
        used = {
            *names,
            *reader.roles(self.options),
            "patient",
            "count",
            "starts_on",
            "status",
            "cancelled",
            "lifecycle",
            "instance",
        }
        used |= set() if used & {"end", "end_date"} or self.options.length else {"length"}
        listed = (f"{names.get(r, r)} = {c.title!r}" for r, c in self.columns.items() if r in used)
        self.account.assumptions.insert(0, f"Columns: {', '.join(listed)}.")
        self.account.name_unused(self.cells.titles_besides(used))

    def _take(self, times: Times) -> None:
        self.table = self.table.assign(
            time=times.start,
            zone=times.zone,
            length=times.length,
            requested=times.requested,
            is_open=times.is_open & self._is_stays,
        )
        self._drop("a date or time that cannot be read", ~(times.start < _LATEST), "date", "start")
        is_unread = self.table["length"].isna() & ~self.table["is_open"]
        self._drop("a length or end that cannot be read", is_unread, "length", "end_date", "end")

    def _take_counts(self) -> None:
        if "count" in self.columns:
            self.table = self.table.assign(count=read_counts(self.table["count"]))
            self._drop("a count that is no whole number", self.table["count"].isna(), "count")

    def _drop_unnamed(self, station: str) -> None:
        if not self._is_stays and "patient" in self.columns:
            self._drop("no patient", where(self.table["patient"], {""}), "patient")
        elif self._is_stays and "lifecycle" not in self.columns:
            self._drop_markers(station)
        if station:
            self._drop("no staff or station", where(self.table[station], {""}), station)
            is_long = where(self.table[station], lambda text: len(text) > 150)
            self._drop("a name that is too long", is_long, station)
            is_damaged = where(self.table[station], CONTROL.search)
            self._drop("a name with unreadable characters", is_damaged, station)

    def _drop_markers(self, station: str) -> None:
        """Where the log has dates only, a stay of no length is a day case."""
        table = self.table
        is_marker = (table["length"] == 0) & (not has_dates_only(table["time"].to_numpy()))
        takes_time = table["length"] > 0
        if station:
            is_place = takes_time.groupby(table[station], observed=True).transform("any")
            is_marker |= ~takes_time & (~is_place | where(table[station], {""})) & takes_time.any()
        if "lifecycle" in self.cells.columns:
            is_marker |= ~takes_time & where(table["lifecycle"], {"discharge", "ontslag"})
        self._drop(_MARKER, is_marker)

    def _label(self, station: str, phase: str, group: str) -> None:
        names = Labeller(self.table, self.columns, self.options, self.account)
        if station:
            stations = names.mapped(station, self.options.professions, "professions", keeps=True)
        else:
            stations = pd.Series(
                "ward" if self._is_stays else "clinic", self.table.index, "category"
            )
            self.account.assume("No column names a ward or staff, so there is one station.")
        has_specialty = self._is_stays and "specialty" in self.columns
        self.table = self.table.assign(
            patient=self._patients(),
            station=stations,
            phase=names.phases(phase),
            group=names.labels(group) if group else names.blank(),
            specialty=names.labels("specialty") if has_specialty else names.blank(),
        )

    def _patients(self) -> np.ndarray:
        """A stay with no patient is that of a patient of its own."""
        own = -2 - np.arange(len(self.table))
        if "patient" not in self.columns:
            self.account.assume("No column names the patient, so transfers cannot be followed.")
            return own
        cells = self.table["patient"]
        ids = pd.factorize(np.array([text.casefold() for text in cells.cat.categories], object))[0]
        return np.where(cells == "", own, ids[cells.cat.codes])

    def _paired(self, times: Times, place: str) -> Times:
        """With the lengths of an event log, roughly: before any row is left out."""
        if "lifecycle" not in self.columns:
            return times
        keys = [role for role in ("patient", place, "activity", "instance") if role in self.columns]
        groups = self.table.groupby(
            list(dict.fromkeys(keys)) or "lifecycle", observed=True
        ).ngroup()
        is_start = where(self.table["lifecycle"], STARTS)
        return replace(
            times, length=paired(groups, zones.on_one_clock(times.start, times.zone), is_start)[0]
        )

    def _pair_rows(self) -> None:
        is_known = where(self.table["lifecycle"], STARTS | COMPLETES)
        self._drop("neither a start nor a complete row", ~is_known)
        self.table = self.table.assign(is_start=where(self.table["lifecycle"], STARTS))
        of_activity = self.table.groupby(["station", "phase"], observed=True)["is_start"]
        self._drop(_MARKER, ~of_activity.transform("any"))
        table, keys = (
            self.table,
            ["patient", "station", "phase", *self.columns.keys() & {"instance"}],
        )
        is_start, groups = table["is_start"].to_numpy(), table.groupby(keys, observed=True).ngroup()
        moments = zones.on_one_clock(table["time"].to_numpy(), table["zone"].to_numpy())
        lengths, is_paired = paired(groups, moments, is_start)
        is_open = is_start & ~is_paired & self._is_stays
        self.table = table.assign(length=lengths, is_open=is_open)
        reason = "a start or complete row without its partner"
        self._drop(reason, ~(is_paired | is_open), "lifecycle", "status")
        self.table = self.table[self.table["is_start"]]

    def _drop_implausible(self) -> None:
        length, longest = self.table["length"], _LONGEST_HOURS
        if self._is_stays and length.notna().any():
            longest = max(longest, _LONGEST_IN_USUAL_STAYS * length.median())
        reason, of_length = (
            "a length that is negative or over two years",
            ("length", "end_date", "end"),
        )
        self._drop(reason, (length < 0) | (length > longest), *of_length)
        # One mistyped year would stretch the period, and so thin out every rate.
        start = self.table["time"]
        end = (start + self.table["length"]).fillna(start.max()) if self._is_stays else start
        is_stray = (end < bulk(end)[0]) | (start > bulk(start)[1])
        self._drop("a date far from all the others", is_stray, "date", "start")

    def _close_open_stays(self) -> None:
        is_twice = self.table.duplicated(["patient", "station", "time", "length"])
        self._drop("repeats another row", is_twice)
        start, length = self.table["time"], self.table["length"]
        if len(start) and length.isna().all():
            raise ModelError("no stay in it has ended, so it does not tell how long they take")
        so_far = max(start.max(), (start + length).quantile(_PASSED)) - start
        self.table = self.table.assign(length=length.fillna(so_far))
        is_forgotten = self.table["is_open"] & (so_far > _LONGER_THAN_ANY * length.max())
        reason = "no end, though it began long before any other patient who is still in"
        self._drop(reason, is_forgotten, "date", "start")

    def _require_enough(self) -> None:
        account = self.account
        if account.bad_rows > max(MOST_BAD * account.rows_read, 1) or not len(self.table):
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
        keys = ["patient", "station", "phase", "time", "length"]
        if not self._is_stays and (is_twice := table.duplicated(keys)).any():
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


def bulk(moments: pd.Series) -> tuple[float, float]:
    """The first and the last moment, but for a few that lie beyond a wide gap."""
    times = np.sort(moments.to_numpy())
    if len(times) < 20:
        return -np.inf, np.inf
    few = max(len(times) // 100, 1)
    gaps = np.flatnonzero(np.diff(times) > max((times[-few - 1] - times[few]) / 4, 24 * 21))
    first = max((times[n + 1] for n in gaps if n < few), default=times[0])
    return first, min((times[n] for n in gaps if n >= len(times) - few - 1), default=times[-1])
