"""Visits from an event log that has a row for each start and a row for each completion."""

from __future__ import annotations

import numpy as np
import pandas as pd


def paired(
    keys: pd.Series, times: np.ndarray, is_start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each start's length, and whether each row has a partner.

    A complete row ends the latest open start with its key: its patient and activity.
    """
    order = np.lexsort([is_start, times, keys])
    lengths, is_paired = np.full(len(times), np.nan), np.zeros(len(times), bool)
    opened: list[int] = []
    loose: list[int] = []
    current, moments = None, times.tolist()
    rows = (column.tolist() for column in (order, keys.to_numpy()[order], is_start[order]))
    for row, key, starts in zip(*rows, strict=True):
        if key != current:
            opened, current, loose = [], key, []
        if starts and loose and moments[loose[-1]] == moments[row]:
            start, end = row, loose.pop()  # a visit of no length
        elif not starts and opened:
            start, end = opened.pop(), row
        else:
            (opened if starts else loose).append(row)
            continue
        lengths[start] = round((moments[end] - moments[start]) * 3_600_000) / 3_600_000
        is_paired[start] = is_paired[end] = True
    return lengths, is_paired
