"""Times and paces as a viewer would say them."""

from __future__ import annotations

from toolkit.model.network import Network
from toolkit.model.units import Units

_UNITS = {"week": "weeks", "day": "days", "hour": "h", "minute": "min", "second": "s"}
_LEAST_AMOUNT = 2  # of a unit, for it to be used


def scale(units: Units) -> list[tuple[float, str]]:
    """The units that `duration` chooses from, longest first."""
    return [(units.time(f"1 {unit}", unit), word) for unit, word in _UNITS.items()]


def duration(time: float, units: Units) -> str:
    length, word = next((x for x in scale(units) if time >= _LEAST_AMOUNT * x[0]), scale(units)[-1])
    amount = time / length
    return f"{amount:,.{int(amount < 10)}f}".removesuffix(".0") + f" {word}" if time else "0"


def pace(time: float, units: Units) -> str:
    return f"{duration(time, units)} a second"


def clock(network: Network, now: float, start: float, per_second: float) -> str:
    """The date; or with cycles, the day and the time; or else how long the film has run."""
    units = network.units
    day, hour, week = (units.time(f"1 {unit}", unit) for unit in ("day", "hour", "week"))
    if units.calendar:
        date = units.calendar.label(now)
        if units.counts_every_hour and per_second < day:  # or the hours would be a blur
            moment = units.calendar.datetime_of(now)
            return f"{moment:%a} {date} {moment:%H:%M}"
        return date
    if network.period and units.counts_every_hour:
        return units.clock(now % week, week)
    since = now - (start // week * week if network.period else start)
    if per_second >= day:
        return f"week {since // week + 1:,.0f}, day {since % week // day + 1:.0f}"
    hours, minutes = divmod(int(60 * (since % day) / hour + 1e-6), 60)
    return f"day {since // day + 1:,.0f}, {hours} h {minutes:02} min"
