"""A CSV file, a workbook or a DataFrame as rows of text, each with its line number."""

from __future__ import annotations

import codecs
import contextlib
import csv
import datetime
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils.datetime import to_excel

from toolkit.errors import ModelError
from toolkit.files.code_pages import guess_code_page
from toolkit.files.logs.columns import assign
from toolkit.files.logs.formats import is_workbook, unpacked
from toolkit.files.logs.moments import is_dated
from toolkit.files.logs.options import Account, Options, some_lines
from toolkit.files.logs.titles import OF_ANY_LOG, OF_APPOINTMENTS, Column, recognised
from toolkit.files.spreadsheets import FORMULA_STARTS
from toolkit.files.text import marked_encoding
from toolkit.model import checks
from toolkit.progress import Progress

MOST_ROWS = 5_000_000
MOST_COLUMNS = 1_000
# Real sheets pack ten to thirty times.
_MOST_UNPACKED, _MOST_PACKING = 1_000_000_000, 100
_TITLE_ROWS = 50
_SAMPLE_ROWS = 300  # by which unknown columns are told
_ROLES_OF_A_LOG = 4
# A larger number of days is a date, of which only the time of day is shown.
_LONGEST_LENGTH = datetime.timedelta(days=3650)

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\u00ad"))

Row = tuple[int, Sequence[str]]


@dataclass(frozen=True)
class Cells:
    """The columns that matter, by role, as categories. The index is the line number."""

    table: pd.DataFrame
    columns: dict[str, Column]
    header: Row

    def titles_besides(self, roles: Iterable[str]) -> list[str]:
        used = {self.columns[role].position for role in roles if role in self.columns}
        titles = (title.strip() for n, title in enumerate(self.header[1]) if n not in used)
        return [title for title in titles if title]


def read_cells(
    source: bytes | pd.DataFrame, options: Options, account: Account, progress: Progress
) -> Cells:
    if isinstance(source, pd.DataFrame):
        return _collect(_frame_rows(source), len(source), options, account, progress)
    source = unpacked(source)
    if not is_workbook(source):
        rows = _csv_rows(source, options, account)
        return _collect(rows, source.count(b"\n"), options, account, progress)
    with _workbook(source) as book:
        sheet = _chosen_sheet(book, options, account)
        size = sheet.max_row or MOST_ROWS
        return _collect(_sheet_rows(sheet), size, options, account, progress)


def _collect(
    rows: Iterator[Row], size: int, options: Options, account: Account, progress: Progress
) -> Cells:
    head = list(itertools.islice(rows, _SAMPLE_ROWS))
    if not any("".join(cells).strip() for _, cells in head):
        raise ModelError("there are no rows in it")
    position = max(range(len(head[:_TITLE_ROWS])), key=lambda n: _likeness(head[n][1], options))
    line, header = head[position]
    checks.within_limit(len(header), MOST_COLUMNS, "columns", "the log")
    width, below = len(header), [cells for _, cells in head[position + 1 :]]
    sample = [[tidy_text(row[n]) if n < len(row) else "" for row in below] for n in range(width)]
    columns = assign(header, sample, line, options, account)
    telling = (columns.get("start") or columns.get("date") or columns["requested"]).position
    # A million rows stay small as numbers into each column's distinct texts.
    kept = [(column.position, {}, array("i")) for column in columns.values()]  # type: ignore[var-annotated]
    lines = array("i")
    for line, cells in itertools.chain(head[position + 1 :], rows):
        if not line % 20_000:
            checks.within_limit(line, MOST_ROWS, "rows or more", "the log")
            progress.show("reading", min(line / max(size, 1), 1))
        if not "".join(cells).strip():
            continue
        account.rows_read += 1
        if len(cells) > width and "".join(cells[width:]).strip():
            account.leave_out("more cells than the header has", [line])
            continue
        if len(cells) < width:
            cells = [*cells, *[""] * (width - len(cells))]
        if cells[telling] == header[telling]:
            account.leave_out("the header again", [line], is_fault=False)
            continue
        lines.append(line)
        for place, texts, codes in kept:
            codes.append(texts.setdefault(cells[place], len(texts)))
    if not lines:
        raise ModelError(f"there are no usable rows under the header on line {head[position][0]}")
    # Each column's texts are let go as soon as they are tidied.
    table = {role: _tidied(*kept.pop(0)[1:]) for role in columns}
    return Cells(pd.DataFrame(table, index=np.array(lines)), columns, head[position])


def _likeness(cells: Sequence[str], options: Options, known: Any = OF_ANY_LOG) -> tuple[int, int]:
    """How much a row looks like the header: by the titles known, and then by being a row at all."""
    cells = cells[:MOST_COLUMNS]
    roles = 0 if any(map(is_dated, cells)) else len(recognised(cells, options.columns, known))
    return roles, min(sum(bool(cell.strip()) for cell in cells), 3)


def _tidied(texts: Iterable[str], codes: array) -> pd.Categorical:
    def tidy(text: str) -> str:
        text = tidy_text(text)
        return (
            text[1:] if text[:1] == "'" and text[1:].lstrip().startswith(FORMULA_STARTS) else text
        )

    merged, distinct = pd.factorize(np.array([tidy(text) for text in texts], object))
    return pd.Categorical.from_codes(merged[np.array(codes, int)], pd.Index(distinct, object))


def tidy_text(text: str) -> str:
    """Without stray or invisible spaces, and with each accent written in one way."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    tidy = " ".join(text.split())
    return text if tidy == text else tidy  # no second copy of what was tidy already


def _csv_rows(data: bytes, options: Options, account: Account) -> Iterator[Row]:
    """The standard csv module, unlike pandas, knows on which line each row starts."""
    encoding = _encoding(data, options, account)

    def parsed(delimiter: str, strict: bool) -> Iterator[Row]:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, "strict" if strict else "replace", "")
        reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != "\t"), 1
        try:
            for cells in reader:
                if strict and reader.line_num > line and _swallowed_rows(cells, delimiter):
                    raise csv.Error("a quote is opened and not closed")
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            if strict:
                raise ModelError(f"line {line}: {error}; look for a stray quote") from None
        except UnicodeError:
            raise ModelError(
                f"somewhere after line {line} it is not valid {encoding}: name the right encoding "
                "with --encoding"
            ) from None

    def best_header(delimiter: str) -> tuple[int, int]:
        head = itertools.islice(parsed(delimiter, False), _TITLE_ROWS)
        return max((_likeness(cells, options) for _, cells in head), default=(0, 0))

    return parsed(max(",;\t|", key=best_header), True)


def _swallowed_rows(cells: Sequence[str], delimiter: str) -> bool:
    """A note may run over lines, but not over lines that are rows themselves."""
    lines = (line for cell in cells for line in cell.splitlines()[1:])
    return any(
        line.count(delimiter) >= max(len(cells) - 1, 3) and any(map(str.isdigit, line))
        for line in lines
    )


def _encoding(data: bytes, options: Options, account: Account) -> str:
    if options.encoding:
        try:
            io.TextIOWrapper(io.BytesIO(), options.encoding)
        except (LookupError, TypeError):
            raise ModelError(f"encoding: {checks.shown(options.encoding)} is not known") from None
        return options.encoding
    if marked := marked_encoding(data):
        return marked
    if data[:4096].count(0) > 8:
        raise ModelError("this is neither a text file nor an .xlsx workbook")
    with contextlib.suppress(UnicodeDecodeError):
        pieces = (data[start : start + 2**20] for start in range(0, len(data), 2**20))
        for _ in codecs.iterdecode(pieces, "utf-8"):
            pass
        return "utf-8"
    numbered = ((n, line) for n, line in enumerate(io.BytesIO(data), 1) if not line.isascii())
    foreign = dict(itertools.islice(numbered, 2000))
    invalid = [n for n, line in foreign.items() if "\ufffd" in line.decode(errors="replace")]
    if len(invalid) < len(foreign) / 2:
        place = some_lines(invalid) if invalid else f"a line after {max(foreign)}"
        raise ModelError(f"it is UTF-8, except for a damaged character on {place}")
    encoding, warning = guess_code_page(b"".join(foreign.values()))
    account.warnings.append(warning)
    return encoding


@contextlib.contextmanager
def _workbook(data: bytes) -> Iterator[Any]:
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size > min(_MOST_UNPACKED, max(_MOST_PACKING * len(data), 20_000_000)):
            raise ModelError(
                f"the workbook unpacks to {size / 1e6:,.0f} MB; the limit is "
                f"{_MOST_UNPACKED // 10**6:,} MB, and {_MOST_PACKING} times the file's own size"
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not used
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with contextlib.closing(book):
                yield book
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook fails in any of a dozen ways
        raise ModelError(
            f"it cannot be read as an .xlsx workbook: {checks.shown(str(error))}"
        ) from None


def _chosen_sheet(book: Any, options: Options, account: Account) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is not None:
        return sheets[checks.known(options.sheet, sheets, "sheet", "sheet")]

    def roles(name: str, known: Any) -> int:
        head = itertools.islice(_sheet_rows(sheets[name]), _TITLE_ROWS)
        return max((_likeness(cells, options, known)[0] for _, cells in head), default=0)

    found = {name: roles(name, OF_APPOINTMENTS) for name in sheets}
    if max(found.values()) < _ROLES_OF_A_LOG:
        found = {name: roles(name, OF_ANY_LOG) for name in sheets}
    enough = np.clip(max(found.values()), 2, _ROLES_OF_A_LOG)
    if len(logs := [name for name in sheets if found[name] >= enough]) > 1:
        listed = ", ".join(map(repr, logs[:10]))
        raise ModelError(f"the sheets {listed} each hold a log: choose one with --sheet")
    name = max(found, key=found.__getitem__)
    if len(sheets) > 1:
        account.assumptions.append(f"The log is on the sheet {name!r}.")
    return sheets[name]


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    for line, cells in enumerate(sheet.iter_rows(), 1):
        checks.within_limit(len(cells), MOST_COLUMNS, "columns", f"row {line}")
        yield line, [_text(_value(cell, sheet.parent.epoch)) for cell in cells]


def _value(cell: Any, epoch: datetime.datetime) -> Any:
    """Excel shows 27 hours in the format h:mm as 3:00, and openpyxl reads that as a date."""
    value = cell.value
    is_early = isinstance(value, datetime.datetime) and value - epoch < _LONGEST_LENGTH
    if is_early and not re.search("[dy]", re.sub(r'\[.*?\]|".*?"', "", cell.number_format.lower())):
        return datetime.timedelta(seconds=round(86_400 * to_excel(value, epoch)))
    return value


def _frame_rows(frame: pd.DataFrame) -> Iterator[Row]:
    checks.within_limit(len(frame), MOST_ROWS, "rows", "the log")
    frame = frame.reset_index() if any(frame.index.names) else frame
    rows: Iterable[Any] = itertools.chain([frame.columns], frame.itertuples(index=False, name=None))
    return ((line, [_text(value) for value in row]) for line, row in enumerate(rows, 1))


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if (
        value is None
        or value is pd.NA
        or value is pd.NaT
        or isinstance(value, float)
        and value != value
    ):
        return ""
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():f} s"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
