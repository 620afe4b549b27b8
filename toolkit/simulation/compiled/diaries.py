"""Stations with slots: the copy of `components.diaries`.

Such a station has nobody on duty, except while the event loop dispatches for one of its moments.
"""

from toolkit.simulation.compiled import steps
from toolkit.simulation.compiled.events import key_of, set_key
from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import NOBODY, State
from toolkit.simulation.jit import helper, inlined
from toolkit.simulation.shifts import SAME_MOMENT


@helper
def fall_due(run: State, rules: Rules, index: int, now: float) -> None:
    """The next moment in that roster has come."""
    roster = run.rosters[index]
    shift = run.shifts[roster.next_shift]
    run.stations[roster.station].speed = shift.speed
    roster.next_shift += 1
    set_key(run.events, index, key_of(run.shifts[roster.next_shift].time))
    if shift.servers:
        rules.signals[0].diaries_due += rules.stations[roster.station].places_due == 0
        rules.signals[0].moment_ends = now * (1 + SAME_MOMENT)
        rules.stations[roster.station].places_due = shift.servers


@helper
def open_first_due(run: State, rules: Rules, now: float) -> int:
    """Gives the station."""
    at = 0
    while not rules.stations[at].places_due:
        at += 1
    open_for(run, rules, at, rules.stations[at].places_due, now)
    rules.stations[at].places_due = 0
    rules.signals[0].diaries_due -= 1
    return at


@inlined
def open_for(run: State, rules: Rules, at: int, places: int, now: float) -> None:
    """If the servers that were laid out are too few, the engine starts again with more."""
    station = run.stations[at]
    under_way = -station.free
    rules.stations[at].on_duty = min(under_way + places, station.servers)
    station.free += rules.stations[at].on_duty
    rules.signals[0].has_more_room = True
    steps.log_change(run, at, 0, places, now)
    steps.log_change(run, at, 0, -places, now)


@inlined
def close(run: State, rules: Rules, at: int) -> None:
    """The places that are left are lost."""
    run.stations[at].free -= rules.stations[at].on_duty
    rules.stations[at].on_duty = 0


@inlined
def opens_by(run: State, rules: Rules, at: int, time: float) -> bool:
    station = rules.stations[at]
    if station.diary == NOBODY:
        return False
    next_moment = run.shifts[run.rosters[station.diary].next_shift].time
    return station.places_due > 0 or next_moment <= time
