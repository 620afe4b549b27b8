"""A log's names of stations, phases and groups, tidied and mapped."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.cells import tidy_text
from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.titles import Column
from toolkit.model import checks

CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_MOST_CODES = 60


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


def where(cells: pd.Series, test: set[str] | Callable[[str], object]) -> np.ndarray:
    """`test` is a set of texts in lower case, or a function of one."""
    holds = test.__contains__ if isinstance(test, set) else test
    found = [bool(holds(text.casefold())) for text in cells.cat.categories]
    return np.array(found, np.bool_)[cells.cat.codes]


@dataclass(frozen=True)
class Labeller:
    table: pd.DataFrame
    columns: Mapping[str, Column]
    options: Options
    account: Account

    def blank(self) -> pd.Series:
        return pd.Series("", self.table.index, "category")

    def mapped(self, role: str, mapping: Mapping[str, str], what: str, keeps: bool) -> pd.Series:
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

    def phases(self, role: str) -> pd.Series:
        if self.options.phases and not role:
            raise ModelError("phases needs a column of codes: name it with --column code=TITLE")
        if self.options.phases:
            return self.mapped(role, self.options.phases, "phases", keeps=False)
        return self.labels(role) if role else self.blank()

    def labels(self, role: str) -> pd.Series:
        """Free text could hold what identifies a patient, so only a few short labels are kept."""
        cells = folded(self.table[role].cat.remove_unused_categories())
        labels = cells.cat.categories
        if len(labels) <= _MOST_CODES and all(
            len(t) <= 60 and not CONTROL.search(t) for t in labels
        ):
            return cells
        self.account.warnings.append(
            f"The column {self.columns[role].title!r} has {len(labels):,} different values, or "
            "long ones, so it is not used. A mapping can turn codes into a few phases."
        )
        return self.blank()


def _some(names: list[str]) -> str:
    return ", ".join(map(checks.shown, names[:8])) + ", ..." * (len(names) > 8)
