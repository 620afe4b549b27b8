"""Whether a log's rows are appointments, which share out hours, or stays, which each take a bed."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from toolkit.errors import ModelError
from toolkit.files.logs.options import APPOINTMENTS, STAYS
from toolkit.files.logs.times import Times, has_dates_only
from toolkit.files.logs.titles import Column

_OF_CLINICS = re.compile("appointment|afspraak|consult|profession|beroep|functie|discipline")
_OVERNIGHT = 20  # hours
# More visits than this share overlap only if there are several servers; fewer, by double booking.
_OVERLAP = 0.2
_OFFICE_HOURS, _NEARLY_ALL, _LONGEST_USUAL_APPOINTMENT = (7, 20), 0.95, 1.0
_HAIR = 1e-6


def kind_of(
    columns: dict[str, Column], place: str, stations: pd.Series, read: Callable[[], Times]
) -> tuple[str, str]:
    """The kind, and why. `place` is the role that would give the stations, if these are stays."""
    timing = [columns[r] for r in ("date", "start", "end", "end_date", "length") if r in columns]
    if of_wards := [column.title for column in timing if column.is_of_wards]:
        return STAYS, f"the title {of_wards[0]!r} is that of a stay"
    titles = [column.title for column in (*timing, *filter(None, [columns.get(place)]))]
    if of_clinics := [title for title in titles if _OF_CLINICS.search(title.casefold())]:
        return APPOINTMENTS, f"the title {of_clinics[0]!r} is that of a clinic"
    try:
        times = read()
    except ModelError:  # reading them as appointments will say what is wrong
        return APPOINTMENTS, "their ends cannot be read"
    is_known = np.isfinite(times.start + times.length)
    start, length = times.start[is_known], times.length[is_known]
    if len(length) and np.median(length) >= _OVERNIGHT and times.is_calendar:
        return STAYS, "most last a day or longer"
    if place == "staff":
        return APPOINTMENTS, "they name the staff"
    has_ends = columns.keys() & {"end", "end_date", "lifecycle"}
    if not len(start) or has_dates_only(start) or not (times.is_calendar or has_ends):
        return APPOINTMENTS, "they do not show who was there at the same time"
    # An event log's activities are judged together, since its staff may share several of them.
    codes = stations.cat.codes.to_numpy()[is_known]
    overlaps = _overlaps(codes, start, length)
    by_station = overlaps.groupby(codes)
    is_sizeable = by_station.size() >= by_station.size().mean() / 2
    overlap = overlaps.mean() if place == "activity" else by_station.mean()[is_sizeable].max()
    if overlap < _OVERLAP:
        return APPOINTMENTS, "they follow one another"
    opens, closes = _OFFICE_HOURS
    is_by_day = np.mean((start % 24 >= opens) & (start % 24 < closes)) >= _NEARLY_ALL
    is_short = np.median(length) <= _LONGEST_USUAL_APPOINTMENT
    if is_by_day and is_short and times.is_calendar and place != "ward":
        return APPOINTMENTS, f"they are short and in office hours, though {overlap:.0%} overlap"
    return STAYS, f"{overlap:.0%} begin while another is under way"


def _overlaps(station: np.ndarray, start: np.ndarray, length: np.ndarray) -> pd.Series:
    """Whether each visit begins while another is under way at its station."""
    rows = pd.DataFrame({"station": station, "start": start, "end": start + length})
    rows = rows.sort_values(["start", "end"])
    busy_until = rows.groupby("station")["end"].cummax().groupby(rows["station"]).shift()
    return (rows["start"] < busy_until - _HAIR).sort_index()
