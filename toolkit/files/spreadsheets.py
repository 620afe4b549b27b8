"""Results as CSV and xlsx. Text stays text: no name can turn into a formula."""

from __future__ import annotations

import datetime
import numbers
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.cell import WriteOnlyCell
from openpyxl.utils import get_column_letter

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.progress import Progress
from toolkit.tables import Result, frame_of, tables_of
from toolkit.writing import SPREADSHEETS, PathLike, known_suffix, replacing

FORMULA_STARTS = ("=", "+", "-", "@")
_MOST_SHEET_ROWS = 1_048_575
# What a workbook holds besides text. It has no time zones.
_CELL_VALUES = (numbers.Real, Decimal, np.bool_, datetime.date, datetime.time, datetime.timedelta)


def export(result: Result | pd.DataFrame, path: PathLike) -> None:
    """Write a result, or a table such as an event log, to a .csv or .xlsx file.

    A workbook has a sheet for each table of a result. A CSV has them one under the other, told
    apart by the column ``table``. A frame's index is written too, unless it only numbers the rows.
    """
    suffix = known_suffix(path, SPREADSHEETS)
    if not isinstance(result, Result | pd.DataFrame):
        raise ModelError(f"export needs a result or a DataFrame, not {checks.shown(result)}")
    tables = _tables(result) if isinstance(result, Result) else {"table": _flat(result)}
    with replacing(path) as draft:
        if suffix == ".xlsx":
            _write_workbook(tables, draft)
        elif isinstance(result, Result):
            stacked = pd.concat({name: table.astype(object) for name, table in tables.items()})
            _write_csv(stacked.droplevel(1).rename_axis("table").reset_index(), draft)
        else:
            _write_csv(tables["table"], draft)


def _tables(result: Result) -> dict[str, pd.DataFrame]:
    data, tables = result._data(), {}
    for name, rows in tables_of(data).items():
        data.pop(name)
        if rows:
            table = frame_of(name, rows)
            is_named = isinstance(rows, dict)
            tables[name] = table.rename_axis("name").reset_index() if is_named else table
    warnings = [("warning", warning) for warning in data.pop("warnings")]
    facts = pd.json_normalize(data).astype(object).iloc[0].items()
    tables["summary"] = pd.DataFrame([*facts, *warnings], columns=["name", "value"], dtype=object)
    return tables


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With one row of titles, and the labels of its rows in columns of their own."""
    if isinstance(frame.columns, pd.MultiIndex):
        titles = [".".join(str(part) for part in title if part != "") for title in frame.columns]
        frame = frame.set_axis(titles, axis="columns")
    flat = frame.reset_index(drop=True)
    for level in reversed(range(frame.index.nlevels)):
        labels = frame.index.get_level_values(level)
        is_numbering = frame.index.names == [None] and pd.api.types.is_integer_dtype(labels)
        is_repeated = labels.name in frame and frame[labels.name].equals(
            labels.to_series(frame.index)
        )
        if not (is_numbering or is_repeated):
            title = "name" if labels.name is None else labels.name
            flat.insert(0, title, labels, allow_duplicates=True)
    return flat


def _plain(value: Any) -> Any:
    return ", ".join(map(str, value)) if isinstance(value, list) else value


def _as_text(value: Any) -> Any:
    """The apostrophe is how spreadsheets mark text. `fit` takes it off again."""
    value = _plain(value)
    is_risky = isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS)
    return f"'{value}" if is_risky else value


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    table = table.rename(columns=_as_text)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            table.isetitem(position, table.iloc[:, position].map(_as_text))
    # Without the byte-order mark, Excel reads accents wrongly.
    with open(path, "w", encoding="utf-8-sig", newline="") as file, Progress() as progress:
        for start in range(0, max(len(table), 1), 100_000):
            table.iloc[start : start + 100_000].to_csv(file, index=False, header=not start)
            progress.show("writing", start / max(len(table), 1))


def _write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    for table in tables.values():
        checks.within_limit(len(table), _MOST_SHEET_ROWS, "rows, so write a .csv", "the sheet")
        checks.within_limit(table.shape[1], 16_384, "columns, so write a .csv", "the sheet")
    book = openpyxl.Workbook(write_only=True)

    def cell(value: Any) -> Any:
        value = _plain(value)
        if pd.isna(value) is True:
            return None
        if isinstance(value, _CELL_VALUES) and getattr(value, "tzinfo", None) is None:
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    with Progress() as progress:
        for name, table in tables.items():
            sheet = book.create_sheet(name)
            sheet.freeze_panes = "A2"
            for position, title in enumerate(table.columns, 1):
                width = 30 if position == 1 else max(len(str(title)) + 2, 12)
                sheet.column_dimensions[get_column_letter(position)].width = width
            sheet.append([cell(title) for title in table.columns])
            for count, row in enumerate(table.itertuples(index=False)):
                sheet.append([cell(value) for value in row])
                progress.show("writing", count / len(table))
    book.save(path)
