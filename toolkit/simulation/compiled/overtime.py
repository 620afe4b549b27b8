"""Staff who stay past closing time: the copy of `components.overtime`."""

from typing import Any

from toolkit.simulation.compiled.rules import Rules
from toolkit.simulation.compiled.state import State
from toolkit.simulation.jit import helper, inlined


@helper
def change_staff(run: State, rules: Rules, at: int, shift: Any) -> None:
    """A shift has just changed the station's free servers."""
    station = rules.stations[at]
    may_stay = station.works_overtime and shift.is_after_hours != 0
    _keep(run, rules, at, station.on_duty if may_stay else 0)
    station.on_duty = shift.servers + station.staying
    rules.signals[0].has_more_room = True


@inlined
def send_home(run: State, rules: Rules) -> None:
    """Between events: staff go once nobody waits for them, or is at an earlier overtime station."""
    for own in range(len(rules.overtime) if rules.signals[0].staying else 0):
        at = rules.overtime[own]
        is_needed = rules.stations[at].queueing > 0
        for other in range(len(rules.overtime)):
            is_needed |= rules.feeds[other, own] and _has_patients(
                run, rules, rules.overtime[other]
            )
        if rules.stations[at].staying and not is_needed:
            _keep(run, rules, at, 0)
            rules.stations[at].on_duty = 0


@inlined
def _keep(run: State, rules: Rules, at: int, staff: int) -> None:
    run.stations[at].free += staff - rules.stations[at].staying
    rules.signals[0].staying += staff - rules.stations[at].staying
    rules.stations[at].staying = staff


@inlined
def _has_patients(run: State, rules: Rules, at: int) -> bool:
    return rules.stations[at].queueing > 0 or run.stations[at].free < rules.stations[at].on_duty
