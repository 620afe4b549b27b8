"""A log's names of stations, phases and groups, tidied and mapped."""

from __future__ import annotations

import difflib
import itertools
import operator
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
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
_STRAY_MARKS = " .,;:'\"`´*_?!/\\"
# A slip is so much rarer than the name that was meant, and changes about one letter in six.
_RARE, _ALIKE = 0.2, 0.83
_MOST_COMPARED, _MOST_SLIPS = 300, 5  # every pair of names is compared


def folded(cells: pd.Series) -> pd.Series:
    """Spellings that differ in case, spaces or a stray mark at an end become one: the commonest."""
    counts = cells.value_counts()
    spelling: dict[str, str] = {}
    for text in sorted(counts.index, key=lambda text: (-counts[text], text)):
        spelling.setdefault(_plain(text), text)
    return _renamed(cells, [spelling[_plain(text)] for text in cells.cat.categories])


def _plain(text: str) -> str:
    letters = unicodedata.normalize("NFKC", text.strip(_STRAY_MARKS) or text)
    return "".join(letters.casefold().split())


def _slips(cells: pd.Series) -> Iterator[tuple[str, str]]:
    """Rare names, each with a common one that is spelt almost alike and has the same numbers."""
    counts = cells.value_counts()
    for rare, count in counts.items():
        common = [
            name for name in counts.index[counts * _RARE > count] if _differ_in_a_word(name, rare)
        ]
        for name in difflib.get_close_matches(str(rare), common, n=1, cutoff=_ALIKE):
            yield str(rare), name


def _differ_in_a_word(first: str, second: str) -> bool:
    """And not as "Ward A" from "Ward B", or "North 1" from "North 2"."""
    tags = (re.findall(r"\d+|\b[^\W\d]\b", name.casefold()) for name in (first, second))
    return operator.eq(*tags)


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
        given = self.table[role].cat.remove_unused_categories()
        cells = folded(given)
        self._say_joined(given, cells)
        if not mapping:
            self._doubt_slips(cells)
            return cells
        targets = {_plain(tidy_text(str(key))): tidy_text(name) for key, name in mapping.items()}
        texts = list(cells.cat.categories)
        in_log = set(map(_plain, texts))
        named = (tidy_text(str(key)) for key in mapping)
        if unused := sorted(key.casefold() for key in named if _plain(key) not in in_log):
            self.account.warnings.append(
                f"{what} has names that the log does not: {_some(unused)}."
            )
        if keeps and (others := [text for text in texts if _plain(text) not in targets]):
            self.account.warnings.append(
                f"{what} does not have {_some(others)}, so each is a station."
            )
        return folded(_renamed(cells, [targets.get(_plain(t), t if keeps else "") for t in texts]))

    def _say_joined(self, given: pd.Series, joined: pd.Series) -> None:
        kept = {name.casefold() for name in joined.cat.categories}
        if others := [name for name in given.cat.categories if name.casefold() not in kept]:
            self.account.assume(
                f"These are taken as slips for a name spelt alike: {_some(others)}."
            )

    def _doubt_slips(self, cells: pd.Series) -> None:
        if len(cells.cat.categories) <= _MOST_COMPARED:
            self.account.doubts += [
                f"{rare!r} is a station of its own, but may be {common!r} misspelt. If so, mend "
                "the log, or join them under [professions] in a --mapping."
                for rare, common in itertools.islice(_slips(cells), _MOST_SLIPS)
            ]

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
