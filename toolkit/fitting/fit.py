"""`fit` as users call it."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.cells import read_cells
from toolkit.files.logs.formats import MOST_BYTES
from toolkit.files.logs.lists import read_list
from toolkit.files.logs.options import STAYS, Account, Options
from toolkit.files.logs.visits import read_visits
from toolkit.files.text import read_bytes
from toolkit.fitting.appointments.model import fit_appointments
from toolkit.fitting.drift import doubt_shifted_dates
from toolkit.fitting.result import NOT_REPRODUCED, Fit, LeftOut
from toolkit.fitting.stays.model import fit_stays
from toolkit.fitting.waiting_list import LIST, ListFit, fit_list
from toolkit.model import limits
from toolkit.progress import Progress
from toolkit.writing import PathLike

_NOTABLE_LOSS = 0.02  # of the rows; about the headroom of a usual plan


def fit(
    log: PathLike | pd.DataFrame,
    *,
    kind: str | None = None,
    period: Sequence[Any] | None = None,
    length: str | float | None = None,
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
    """Fit a model to appointments, stays, counts or a waiting list, in a CSV, xlsx or DataFrame.

    Parameters
    ----------
    kind : {"appointments", "stays"}, optional
        Appointments share out a station's working hours; stays each take a bed, on the calendar.
        By default the log tells which they are.
    period : (first, last), optional
        The dates that the export covers, where the log does not show them.
    length : str, optional
        How long every visit takes, for a log that does not say.
    hours_per_week, hours_per_day : float, default 40 and 8
        The working week, for appointments. Rates are per working hour.
    professions, phases, joint : dict, optional
        Staff names to stations; appointment codes to phases; and a station to the one that joins
        each of its visits.
    columns : dict, optional
        The title of a column that is not recognised, by role, as in ``{"patient": "PID"}``.
    date_order : {"day-first", "month-first"}, optional
        Needed only if no date in the log has a day above 12.
    length_unit, time_unit : str, optional
        What bare numbers count, as lengths and as moments.
    sheet, encoding : str, optional
        Of a workbook, and of a CSV file. By default they are found.
    name : str, default "Fitted hospital"
        Of the model.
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
    cells = read_cells(source, options, account, progress)
    if "removed" in cells.columns:
        kind = LIST
        fitted = fit_list(read_list(cells, options, account), options.name, account)
    else:
        visits = read_visits(cells, options, account)
        del cells  # a large log's texts, which are no longer needed
        progress.show("fitting")
        doubt_shifted_dates(visits, account)
        kind = str(visits.options.kind)
        if kind == STAYS:
            fitted = fit_stays(visits, account, progress)
        else:
            fitted = fit_appointments(visits, account)
    fitted.hospital.caveats = _caveats(account)
    faults = [
        f"Left out for {fault}. That work is not in the model."
        for fault in account.described_faults()
    ]
    return (ListFit if kind == LIST else Fit)(
        **vars(fitted),
        kind=kind,
        rows_read=account.rows_read,
        left_out={why: LeftOut(len(at), sorted(at)) for why, at in account.left_out.items()},
        assumptions=account.assumptions,
        warnings=faults + account.doubts + account.warnings,
    )


def _caveats(account: Account) -> list[str]:
    """A plan opens with the first, so that must be the gravest."""
    ordered = sorted(account.doubts, key=lambda doubt: not doubt.startswith(NOT_REPRODUCED))
    if account.bad_rows > _NOTABLE_LOSS * account.rows_read:
        ordered.append(
            f"{account.bad_rows:,} of the log's {account.rows_read:,} rows could not be used, so "
            "the model may have too few patients."
        )
    return [textwrap.shorten(text, limits.LETTERS_IN_CAVEAT) for text in ordered[: limits.CAVEATS]]
