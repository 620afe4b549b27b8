"""Warnings for a model that is valid, but probably asks another question than the one meant.

Each is a sentence that names the place, says how the model is read, and says what to write instead.
Every result repeats them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from toolkit.model import checks
from toolkit.model.components import unheeded
from toolkit.model.norms import Norm
from toolkit.model.steps import Visit

if TYPE_CHECKING:
    from toolkit.model.network import Network


def misreadings(network: Network) -> list[str]:
    found = [cycle.warning for cycle in network.cycles if cycle.warning]
    found += unheeded(network.components)
    found += _never_turned_away(network)
    for norm in network.norms:
        found += _idle_names(norm)
        for check in (_waits_at_delays, _idle_each, _pooled_stretches, _boarding, _discharge):
            found += check(network, norm)
    return found


def _never_turned_away(network: Network) -> Iterator[str]:
    may_block = network.needs.blocked.sum(axis=0) > 0
    places = (
        route.places[step]
        for route, first in zip(network.routes, network.first_step, strict=False)
        for step in route.otherwise
        if may_block[first + step] and route.patience[step] is None
    )
    for place in dict.fromkeys(places):
        yield (
            f"At {place}, a patient who blocks a server is never turned away, and so does not "
            "take the otherwise. To send them on at once, give the visit patience = 0."
        )


def _idle_names(norm: Norm) -> Iterator[str]:
    for phase in norm.idle_phases:
        yield f"Norm {norm.name!r} names the phase {phase!r}, which none of its patients has."
    for label in norm.idle_patients:
        yield (
            f"Norm {norm.name!r} names the patients {label!r}, who have none of its phases, so "
            "they are not in it."
        )


def _waits_at_delays(network: Network, norm: Norm) -> Iterator[str]:
    steps = (network.routes[route].steps[n] for route, own in norm.steps.items() for n in own)
    is_timed = math.isfinite(norm.within)
    if (
        is_timed
        and not (norm.spans_steps or norm.recorded)
        and not any(isinstance(step, Visit) for step in steps)
    ):
        yield (
            f"Norm {norm.name!r} counts only delays, at which nobody waits. To count their "
            'length, give it measure = "elapsed".'
        )


def _idle_each(network: Network, norm: Norm) -> Iterator[str]:
    if not norm.each or norm.during or norm.stretches > 1:
        return
    stretch = network.units.words(norm.each).removeprefix("1 ")
    yield (
        f"Norm {norm.name!r} has each, but in the long run one {stretch} is like another, so its "
        f"figure is that of all together. One particular {stretch} may be worse. To tell apart "
        "those that follow today, give it during."
    )


def _pooled_stretches(network: Network, norm: Norm) -> Iterator[str]:
    if not (norm.each and norm.during and norm.follows_the_cycle):
        return
    if norm.during[1] - norm.during[0] > network.period * (1 + 1e-9):
        stretch = network.units.words(norm.each).removeprefix("1 ")
        period = network.units.words(network.period)
        yield (
            f"Norm {norm.name!r} holds for each {stretch} of the cycle, pooled over all the "
            "cycles in during, so a bad start can hide behind a good end. To hold every cycle "
            f'apart, add a norm with each = "{period}".'
        )


def _ends_with_a_visit(norm: Norm) -> bool:
    return norm.elapsed and not norm.is_of_stay and math.isfinite(norm.within)


def _boarding(network: Network, norm: Norm) -> Iterator[str]:
    if not _ends_with_a_visit(norm):
        return
    blocking = {station.name for station in network.stations if station.blocking}
    boards_at: dict[str, None] = {}
    for index, counted in norm.steps.items():
        route = network.routes[index]
        for number in counted[-1:] if route.is_fixed else counted:
            step = route.steps[number]
            goes_on_uncounted = any(target not in counted for target, _ in route.links[number])
            if isinstance(step, Visit) and goes_on_uncounted:
                places = (step.station, *checks.listed(step.alternatives))
                boards_at |= dict.fromkeys(name for name in places if name in blocking)
    for name in boards_at:
        yield (
            f"Norm {norm.name!r} ends when the visit at {name!r} does, so it leaves out boarding: "
            "the time that patients then stay there, blocked, until the next station has room. "
            'To count that, give it measure = "stay".'
        )


def _discharge(network: Network, norm: Norm) -> Iterator[str]:
    if not _ends_with_a_visit(norm):
        return
    with_hours = {station.name for station in network.stations if station.discharge}
    waits_at: dict[str, None] = {}
    for index, counted in norm.steps.items():
        route = network.routes[index]
        for number in counted[-1:] if route.is_fixed else counted:
            step = route.steps[number]
            counted_next = sum(share for to, share in route.links[number] if to in counted)
            if isinstance(step, Visit) and counted_next < 1 - 1e-9:
                places = (step.station, *checks.listed(step.alternatives))
                waits_at |= dict.fromkeys(name for name in places if name in with_hours)
    for name in waits_at:
        yield (
            f"Norm {norm.name!r} ends when the visit at {name!r} does, so it leaves out the time "
            "that patients then wait there for the discharge hours. To count that, give it "
            'measure = "stay".'
        )
