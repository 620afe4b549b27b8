"""How results show themselves: as text, in Jupyter, and as data."""

from __future__ import annotations

import datetime
import io
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import rich.box
import rich.console
import rich.table
from rich.text import Text

from toolkit.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Table:
    """Cells of plain text. The first column holds names; figures are aligned right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    has_figures: bool = True

    def __rich__(self) -> rich.table.Table:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for position, title in enumerate(self.header):
            is_figure = position and self.has_figures
            table.add_column(Text(title), justify="right" if is_figure else "left", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        return table

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>"


class Result(ABC):
    """Something that prints as tables, renders in Jupyter, and converts to plain data."""

    warnings: list[str]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON data, with times in the hospital's ``time_unit``."""

    @abstractmethod
    def _sections(self) -> Sequence[str | Table]:
        """The sentences and tables to show, in order."""

    def _detail_sections(self) -> Sequence[str | Table]:
        """What is shown after those, on request."""
        return []

    def _data(self) -> dict[str, Any]:
        """What goes into frames and spreadsheets."""
        return self.to_dict()

    def details(self) -> Result:
        """The same result, which shows all its tables and not only the main ones."""
        return _InDetail(self)

    def to_frame(self, table: str = "stations") -> pd.DataFrame:
        """One table of :meth:`to_dict`. An estimate gives columns ``x``, ``x_low``, ``x_high``."""
        tables = tables_of(self._data())
        if table not in tables:
            raise ModelError(f"table must be one of {', '.join(tables)}, not {table!r}")
        return frame_of(table, tables[table])

    def __rich__(self) -> rich.console.Group:
        parts: list[Any] = []
        for section in self._shown():
            parts += [Text(section) if isinstance(section, str) else section, Text()]
        return rich.console.Group(*parts[:-1])

    def __repr__(self) -> str:
        text = io.StringIO()
        console = rich.console.Console(file=text, width=140, color_system=None, force_jupyter=False)
        console.print(self)
        lines = [line.rstrip() for line in text.getvalue().splitlines()]
        return _printable("\n".join(lines + [f"Warning: {warning}" for warning in self.warnings]))

    def _repr_html_(self) -> str:
        sections = self._shown() + [f"Warning: {warning}" for warning in self.warnings]
        body = "".join(f"<p>{escape(s)}</p>" if isinstance(s, str) else s.html() for s in sections)
        # The classes keep MathJax off names that hold dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'

    def _shown(self) -> list[str | Table]:
        return [s for s in self._sections() if isinstance(s, str) or s.rows]


class _InDetail(Result):
    def __init__(self, result: Result) -> None:
        self._result, self.warnings = result, result.warnings

    def to_dict(self) -> dict[str, Any]:
        return self._result.to_dict()

    def _data(self) -> dict[str, Any]:
        return self._result._data()

    def _sections(self) -> Sequence[str | Table]:
        return [*self._result._sections(), *self._result._detail_sections()]


def _printable(text: str) -> str:
    """Within standard output's encoding, which on Windows is a code page once it is redirected."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "─".encode(encoding, "ignore"):
        text = text.replace("─", "-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def tables_of(data: Mapping[str, Any]) -> dict[str, Any]:
    def holds_rows(key: str, value: Any) -> bool:
        rows = value.values() if isinstance(value, dict) else value
        is_group = isinstance(value, dict | list) and key != "warnings"
        return is_group and all(isinstance(row, dict) for row in rows)

    return {key: value for key, value in data.items() if holds_rows(key, value)}


def frame_of(table: str, rows: Any) -> pd.DataFrame:
    import pandas as pd

    if isinstance(rows, list):
        return pd.DataFrame([dict(_columns(row)) for row in rows])
    frame = pd.DataFrame([dict(_columns(row)) for row in rows.values()], index=list(rows))
    return frame.rename_axis(table.removesuffix("s"))


def _columns(row: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in row.items():
        if not isinstance(value, dict):
            yield prefix + key, value
        elif set(value) == {"mean", "low", "high"}:
            yield prefix + key, value["mean"]
            yield f"{prefix}{key}_low", value["low"]
            yield f"{prefix}{key}_high", value["high"]
        else:
            yield from _columns(value, f"{prefix}{key}.")


def strict(value: Any) -> Any:
    """Turn nested results into plain JSON data, with None for what is not a finite number."""
    if hasattr(value, "__dataclass_fields__"):
        value = {key: getattr(value, key) for key in value.__dataclass_fields__ if key[0] != "_"}
    if isinstance(value, Mapping):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def figure(value: float, digits: int = 3) -> str:
    """A number with at least `digits` significant digits, in plain notation where that fits."""
    if not math.isfinite(value):
        return "-"
    if value == 0 or abs(value) < 1e-4:
        return f"{value:.2g}"
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return f"{value:,.{decimals}f}"


def some_of(names: Sequence[str], most: int = 5) -> str:
    """A list for a sentence, which says how many it leaves out."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def rounded_up(value: float, digits: int = 2) -> float:
    """Up to so many significant digits, so that a user can type it."""
    if not value:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.{digits + 1}g}")


def percent(share: float) -> str:
    """A share as a percentage that never rounds a small one to zero."""
    if not math.isfinite(share):
        return "-"
    if 0 < share < 1e-5:
        return "<0.001%"
    size = abs(share)
    decimals = 1 if size >= 0.1 or size == 0 else 2 if size >= 0.001 else 3
    return f"{100 * share:.{decimals}f}%"


def sentence(message: str) -> str:
    """An error's message, to stand among warnings."""
    return f"{message[0].upper()}{message[1:]}."
