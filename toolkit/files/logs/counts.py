"""A table of counts by day or by hour, as the visits that it stands for.

Its rows are read as those of any log. Each then becomes as many patients as it counts, who come at
random within its day or hour.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.cells import MOST_ROWS
from toolkit.files.logs.options import Account
from toolkit.model import checks

_DAY = 24
# One row for every day is no accident after so many.
_FEWEST_REGULAR_ROWS = 20


def read_counts(cells: pd.Series) -> np.ndarray:
    """NaN for what is no whole number. Digits may be grouped in threes."""
    texts = cells.cat.categories.astype(str)
    plain = texts.str.replace(r"(?<=\d)[ ,.'](?=\d{3}$)|[.,]00?$", "", regex=True)
    numbers = pd.to_numeric(plain.where(plain.str.fullmatch(r"[0-9]{1,9}")), errors="coerce")
    return np.asarray(numbers, float)[cells.cat.codes]


def as_patients(rows: pd.DataFrame, account: Account) -> tuple[pd.DataFrame, tuple[float, float]]:
    """Gives a row for each patient, and the period that the table covers."""
    times = np.unique(rows["time"])
    if len(times) < 2 or not rows["count"].any():
        raise ModelError("a table of counts needs two dates or more, and a count above 0")
    interval = float(np.median(np.diff(times)))
    checks.within_limit(int(rows["count"].sum()), MOST_ROWS, "patients", "the table")
    patients = rows.loc[rows.index.repeat(rows["count"].astype(int))].reset_index(drop=True)
    patients["patient"] = np.arange(len(patients))
    patients["time"] += interval * np.random.default_rng(0).random(len(patients))
    span = f"{interval / _DAY:g}-day" if interval >= _DAY else f"{interval:g}-hour"
    account.assumptions.append(
        f"Each row counts the patients of a {span} stretch, who are taken to come at random within "
        "it. A stretch without a row had none."
    )
    if rows["length"].median() < 2 * interval and interval > 1:
        account.doubts.append(
            f"The counts do not show when patients come within a {span} stretch, which matters for "
            "visits this short. If they come in peaks, a plan will be too small."
        )
    return patients.drop(columns="count"), (float(times[0]), float(times[-1] + interval))


def doubt_single_rows(rows: pd.DataFrame, account: Account) -> None:
    """Counts under an unknown title would be read as one patient a day."""
    ordered = rows.sort_values("time")
    gaps = ordered.groupby(["station", "group"], observed=True)["time"].diff().dropna()
    if len(gaps) >= _FEWEST_REGULAR_ROWS and gaps.min() > 0 and gaps.nunique() == 1:
        account.doubts.append(
            "The rows follow each other at fixed intervals, and each was taken as one patient. If "
            "this is a table of counts, give --column count=TITLE."
        )
