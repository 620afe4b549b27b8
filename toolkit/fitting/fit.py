"""`fit` as users call it, and its account of what was done."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.cells import MOST_BYTES, read_cells
from toolkit.files.logs.options import Account, Options, some_lines
from toolkit.files.logs.visits import read_visits
from toolkit.files.model_writer import toml_text
from toolkit.files.text import read_bytes
from toolkit.fitting.journeys import trace
from toolkit.fitting.pathways import PathwayFitter
from toolkit.fitting.period import Period, period_of
from toolkit.model.hospital import Hospital, snapshot
from toolkit.progress import Progress
from toolkit.tables import Result, Table, figure, strict
from toolkit.writing import PathLike, replacing

STARTING_UTILISATION = 0.85
_PREFACE = """\
# Fitted by caretwin from a log of appointments. Rates are per working hour.
# The speeds are only a stable start, at {utilisation:.0%} utilisation, for `caretwin plan`.
# Time between visits is left out, as a log cannot tell waiting from a planned interval.
# Add planned intervals to a pathway as steps such as {{ delay = "6 weeks" }}.
"""
_NORM = """
# To plan, add a norm. For this one, take the # off the next lines:
# [norms."seen in time"]
# within = "2 weeks"
# max_breach = 0.05
# A norm can also choose `phases` and `patients` (pathways or groups).
"""


@dataclass(frozen=True)
class StationFit:
    """Lengths are in hours, and loads in hours of work per working hour."""

    visits: int
    mean_length: float
    log_load: float
    model_load: float


@dataclass(frozen=True)
class LeftOut:
    rows: int
    lines: list[int]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The fitted ``hospital``, and what was done with the log to get it."""

    hospital: Hospital
    rows_read: int
    left_out: dict[str, LeftOut]
    patients: int
    working_hours: float
    stations: dict[str, StationFit]
    assumptions: list[str]
    warnings: list[str]
    _model_warnings: list[str]  # those that whoever opens the model must see too

    def save(self, path: PathLike) -> None:
        """Write the model, with comments on how to go on from it."""
        notes = [textwrap.fill(f"Warning: {note}", 98) for note in self._model_warnings]
        preface = _PREFACE.format(utilisation=STARTING_UTILISATION)
        preface += "".join(textwrap.indent(note, "# ") + "\n" for note in notes)
        text = f"{preface}\n{toml_text(self.hospital)}"
        with replacing(path) as draft:
            draft.write_text(text + _NORM * (not self.hospital.norms), encoding="utf-8")

    def to_dict(self) -> dict[str, Any]:
        keys = [key for key in self.__dataclass_fields__ if key != "hospital" and key[0] != "_"]
        return strict({"time_unit": "hour", **{key: getattr(self, key) for key in keys}})

    def _sections(self) -> Sequence[str | Table]:
        week = self.hospital.hours_per_week
        stations = [
            [name, f"{s.visits:,}", figure(60 * s.mean_length, 4)]
            + [figure(week * s.log_load, 4), figure(week * s.model_load, 4)]
            for name, s in self.stations.items()
        ]
        left_out = [
            [why, f"{out.rows:,}", some_lines(out.lines, 5)] for why, out in self.left_out.items()
        ]
        unused = sum(out.rows for out in self.left_out.values())
        fixed = sum(name.startswith("route") for name in self.hospital.pathways)
        return [
            f"Read {self.rows_read:,} rows, left out {unused:,}, "
            f"and found {self.patients:,} patients.\nThe model has {fixed} fixed pathways and "
            f"{len(self.hospital.pathways) - fixed} branching.",
            Table(["left out", "rows", "where"], left_out, has_figures=False),
            "\n".join(self.assumptions),
            Table(["station", "visits", "mean minutes", "hours a week: log", "model"], stations),
        ]


def fit(
    log: PathLike | pd.DataFrame,
    *,
    hours_per_week: float | None = None,
    hours_per_day: float | None = None,
    professions: Mapping[str, str] | None = None,
    phases: Mapping[str, str] | None = None,
    joint: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    name: str | None = None,
    **unknown: Any,
) -> Fit:
    """Fit a model to an export of appointments or an event log: a CSV, an xlsx or a DataFrame.

    Parameters
    ----------
    hours_per_week, hours_per_day : float, default 40 and 8
        The working week. Rates are per working hour.
    professions, phases, joint : dict, optional
        Staff names to stations; appointment codes to phases; and a station to the one that joins
        each of its visits.
    columns : dict, optional
        The title of a column that is not recognised, by role, as in ``{"patient": "PID"}``.
    date_order : {"day-first", "month-first"}, optional
    length_unit, time_unit : str, optional
        What bare numbers count, as lengths and as moments.
    sheet, encoding : str, optional
        Of a workbook, and of a CSV file. By default they are found.
    name : str, default "Fitted hospital"
    """
    given = locals()
    chosen = Options.checked({key.name: given[key.name] for key in fields(Options)} | unknown)
    is_frame = isinstance(log, pd.DataFrame)
    source = log if is_frame else read_bytes(log, MOST_BYTES)
    try:
        with Progress() as progress:
            return _fitted(source, chosen, progress)
    except ModelError as error:
        raise ModelError(f"{'the DataFrame' if is_frame else log}: {error}") from None


def _fitted(source: Any, options: Options, progress: Progress) -> Fit:
    account = Account()
    visits = read_visits(read_cells(source, options, account, progress), options, account)
    progress.show("fitting")
    period = period_of(visits, options, account)
    journeys = trace(visits.table, period)
    fitter = PathwayFitter(journeys, period)

    clock = {"hours_per_day": options.hours_per_day, "hours_per_week": options.hours_per_week}
    hospital = Hospital(options.name, time_unit="hour", **clock)
    loads = (fitter.hours / period.working_hours).tolist()
    for name, load in zip(fitter.stations, loads, strict=True):
        hospital.add_station(name, speed=_starting_speed(load))
    for name, arguments in fitter.pathways().items():
        hospital.add_pathway(name, **arguments)

    regular = [name for name, p in hospital.pathways.items() if p.gaps and p.gaps.scv < 1]
    doubts = []
    if regular and not journeys.knows_referrals:
        doubts.append(
            f"Patients of {', '.join(map(repr, regular))} start more regularly than at random. A "
            "full agenda causes that too, and a plan would then be too small. Unless referrals "
            "really are regular, set the scv of those gaps to 1."
        )
    if journeys.is_cut_short:
        account.warnings.append(
            "Some journeys last over a third of the log, so routes may be cut short. The loads are "
            "not affected, but a longer export would give truer pathways."
        )
    for name, stretch in zip(fitter.stations, fitter.stretch, strict=True):
        if abs(stretch - 1) > 0.02:
            account.warnings.append(
                f"To give the log's load, lengths at {name!r} are scaled by {stretch:.2f}."
            )
    _warn_of_a_trend(visits.table, period, account)
    means = (fitter.hours / fitter.visits).tolist()
    figures = zip(
        fitter.visits.tolist(), means, loads, snapshot(hospital).load.tolist(), strict=True
    )
    faults = [
        f"Left out for {fault}. That work is not in the model."
        for fault in account.described_faults()
    ]
    return Fit(
        hospital=hospital,
        rows_read=account.rows_read,
        left_out={
            why: LeftOut(len(lines), sorted(lines)) for why, lines in account.left_out.items()
        },
        patients=len(journeys.first),
        working_hours=period.working_hours,
        stations={
            name: StationFit(*row) for name, row in zip(fitter.stations, figures, strict=True)
        },
        assumptions=account.assumptions,
        warnings=faults + doubts + account.warnings,
        _model_warnings=doubts,
    )


def _starting_speed(load: float) -> float:
    if not load:
        return 1.0
    step = 10 ** (math.floor(math.log10(load / STARTING_UTILISATION)) - 2)
    return float(f"{math.ceil(load / STARTING_UTILISATION / step) * step:.3g}")


def _warn_of_a_trend(table: pd.DataFrame, period: Period, account: Account) -> None:
    weeks = int((period.end - period.start) // period.week)
    if weeks < 12:
        return
    edges = period.start + period.week * np.arange(weeks + 1)
    hours = np.histogram(table["time"], edges, weights=table["length"])[0]
    early, late = hours[: weeks // 3], hours[-(weeks // 3) :]
    change, noise = late.mean() - early.mean(), math.sqrt((early.var() + late.var()) / len(late))
    if abs(change) > max(0.1 * hours.mean(), 3 * noise):
        account.warnings.append(
            f"Work goes from {early.mean() / hours.mean():.0%} of its average in the log's first "
            f"third to {late.mean() / hours.mean():.0%} in the last. The model has the average."
        )
