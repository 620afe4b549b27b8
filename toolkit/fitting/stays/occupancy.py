"""How many patients a log has in a station, over time."""

from __future__ import annotations

import numpy as np

from toolkit.fitting.stays.window import hours_until


def bed_hours(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """In each hour of the week, over all of these stays."""
    return hours_until(end) - hours_until(start)


def time_at_levels(start: np.ndarray, end: np.ndarray, opens: float, closes: float) -> np.ndarray:
    """For how long 0, 1, ... of these stays were under way."""
    moments = np.clip(np.concatenate([end, start]), opens, closes)
    order = np.argsort(moments, kind="stable")
    levels = np.append(0, np.repeat([-1, 1], len(start))[order].cumsum())
    times = np.diff(moments[order], prepend=opens, append=closes)
    return np.bincount(levels[times > 0], times[times > 0])


def in_use_at(start: np.ndarray, end: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Just after each of these moments."""
    after = moments + 1e-6
    return np.searchsorted(np.sort(start), after) - np.searchsorted(np.sort(end), after)
