"""Time zones in a log.

Dates and hours of the day go by the clock on the wall, as they are written, since that is what
patients and staff go by. A zone, in hours ahead of UTC, only corrects the time between two
moments. It is NaN where none is written.
"""

from __future__ import annotations

import re

import numpy as np

from toolkit.files.logs.options import Account

# As in "Z", "UTC", "+01", "+0100", "-03:30" and "GMT+1".
ZONE = r"z|(?:utc|gmt)(?:[+-]\d)?|(?:utc|gmt)?[+-](?:0\d|1[0-4])(?::?[0-5]\d)?"
_OFFSET = re.compile(r"([+-])(\d\d?):?(\d\d)?")
_SUMMER_TIME = 1  # hours: the most that the zone of one place changes
_ZONES_PER_HOUR = 4  # every zone is a whole number of quarters of an hour from UTC
_MISTYPED = 0.05  # the share of rows, at either end, that may not spoil a pattern


def hours_ahead(zone: str | None) -> float:
    if zone is None:
        return np.nan
    offset = _OFFSET.search(zone)
    if not offset:
        return 0.0
    sign, hours, minutes = offset.groups("0")
    size = int(hours) + int(minutes) / 60
    return -size if sign == "-" else size


def is_utc(zones: np.ndarray) -> bool:
    written = zones[np.isfinite(zones)]
    return len(written) > 0 and not written.any()


def clock_change(start_zones: np.ndarray, end_zones: np.ndarray) -> np.ndarray:
    """How far the clock was put forward. A moment without a zone is on the other one's clock."""
    return np.nan_to_num(end_zones - start_zones)


def on_one_clock(hours: np.ndarray, zones: np.ndarray) -> np.ndarray:
    """Moments whose differences are true. One without a zone is taken to be in the usual one."""
    if np.isnan(zones).all():
        return hours
    return hours - np.nan_to_num(zones, nan=np.nanmedian(zones))


def zones_before_conversion(dates: np.ndarray, times_of_day: np.ndarray) -> np.ndarray:
    """The local zones of dates that were converted to UTC, beside times of day that were not.

    Such a date was local midnight, or the whole moment: 6 January in Paris is written as
    5 January, 23:00Z. It then differs from midnight, or from its time of day, by the same few
    hours in every row. Without such a pattern the zones are 0.
    """
    steady = []
    for local_time in (0.0, times_of_day):
        difference = np.round((local_time - dates) * _ZONES_PER_HOUR) / _ZONES_PER_HOUR
        zones = (difference + 12) % 24 - 12
        if np.isfinite(zones).any():
            least, most = np.nanquantile(zones, [_MISTYPED, 1 - _MISTYPED])
            if most - least <= _SUMMER_TIME:
                steady.append(np.nan_to_num(zones))
    return min(steady, key=lambda zones: np.abs(zones).sum(), default=np.zeros(len(dates)))


def doubt_hours_of_day(zones: np.ndarray, title: str, account: Account) -> None:
    """Warn if the starts may not be written as the hospital's own clocks showed them."""
    written = zones[np.isfinite(zones)]
    if is_utc(written):
        account.doubts.append(
            f"The times in {title!r} are in UTC. If the hospital's clocks are not, the hours of "
            "the day are shifted by the difference. Export local times to be sure."
        )
    elif len(written) and np.ptp(written) > _SUMMER_TIME:
        account.doubts.append(
            f"The times in {title!r} are in zones that are {np.ptp(written):g} hours apart. Each "
            "is taken as written, so some hours of the day are shifted. Export local times."
        )


def doubt_lengths(start_zones: np.ndarray, end_zones: np.ndarray, account: Account) -> None:
    """Warn if one end of the visits is in UTC, and the other may be in local time."""
    starts_alone = is_utc(start_zones) and np.isnan(end_zones).all()
    ends_alone = is_utc(end_zones) and np.isnan(start_zones).all()
    if starts_alone or ends_alone:
        zoned, bare = ("starts", "ends") if starts_alone else ("ends", "starts")
        account.doubts.append(
            f"The {zoned} are in UTC and the {bare} have no zone, so those are taken as UTC too. "
            "If they are local times, every length is off by the difference."
        )
