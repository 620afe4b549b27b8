"""An export of a waiting list: when each patient was referred, and when they left the list."""

from __future__ import annotations

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.cells import Cells
from toolkit.files.logs.labels import Labeller
from toolkit.files.logs.moments import MomentReader
from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.times import NEVER, is_blank
from toolkit.files.logs.visits import MOST_BAD, bulk

_DATES = ("requested", "removed")
_PLACES = ("station", "specialty", "ward")
_UNUSED_OPTIONS = ("kind", "length", "period", "phases", "joint", "length_unit")


def read_list(cells: Cells, options: Options, account: Account) -> pd.DataFrame:
    """By line: the `station`, and in hours when `referred` and `removed` (NaN if still waiting)."""
    for key in _UNUSED_OPTIONS:
        if getattr(options, key):
            raise ModelError(f"this is a waiting list, for which the option {key} has no meaning")
    table, columns = cells.table, cells.columns
    reader = MomentReader([table[role] for role in _DATES], options, account)
    referred, removed = (
        reader.read(table[role], columns[role], False, options, account).hours for role in _DATES
    )
    if not reader.is_calendar:
        raise ModelError("a waiting list needs dates, and not numbers of days or hours")
    place = next((role for role in _PLACES if role in columns), None)
    stations = pd.Series("list", table.index, "category")
    if place:
        labeller = Labeller(table, columns, options, account)
        stations = labeller.mapped(place, options.professions, "professions", keeps=True)
    is_waiting = is_blank(table["removed"]) | (removed - referred > NEVER)
    rows = pd.DataFrame(
        {
            "station": stations,
            "referred": referred,
            "removed": np.where(is_waiting, np.nan, removed),
        }
    )
    used = [*_DATES, *filter(None, [place])]
    listed = ", ".join(f"{role} = {columns[role].title!r}" for role in used)
    account.assumptions[:0] = [f"Columns: {listed}.", "The rows are taken as a waiting list."]
    account.name_unused(cells.titles_besides(used))
    return _without_faults(rows, is_waiting, account)


def _without_faults(rows: pd.DataFrame, is_waiting: np.ndarray, account: Account) -> pd.DataFrame:
    _, latest = bulk(pd.concat([rows["referred"], rows["removed"]]).dropna())
    faults = {
        "a date that cannot be read": rows["referred"].isna()
        | rows["removed"].isna() & ~is_waiting,
        "removed before being referred": rows["removed"] < rows["referred"],
        "a date far after all the others": (rows[["referred", "removed"]] > latest).any(axis=1),
        "no station": rows["station"] == "",
    }
    is_bad = pd.Series(False, rows.index)
    for reason, is_faulty in faults.items():
        account.leave_out(reason, rows.index[is_faulty & ~is_bad])
        is_bad |= is_faulty
    if is_bad.mean() > MOST_BAD:
        causes = "; ".join(account.described_faults())
        raise ModelError(f"too few of its {account.rows_read:,} rows can be used: {causes}")
    return rows[~is_bad]
