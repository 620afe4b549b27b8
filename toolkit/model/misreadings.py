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


def _boarding(network: Network, norm: Norm) -> Iterator[str]:
    blocking = {station.name for station in network.stations if station.blocking}
    for name in _ends_at(network, norm, blocking, only_if_going_on=True):
        yield (
            f"Norm {norm.name!r} ends when the visit at {name!r} does, so it leaves out boarding: "
            "the time that patients then stay there, blocked, until the next station has room. "
            'To count that, give it measure = "stay".'
        )


def _discharge(network: Network, norm: Norm) -> Iterator[str]:
    with_hours = {station.name for station in network.stations if station.discharge}
    for name in _ends_at(network, norm, with_hours, only_if_going_on=False):
        yield (
            f"Norm {norm.name!r} ends when the visit at {name!r} does, so it leaves out the time "
            "that patients then wait there for the discharge hours. To count that, give it "
            'measure = "stay".'
        )


def _ends_at(network: Network, norm: Norm, stations: set[str], only_if_going_on: bool) -> list[str]:
    """Those of `stations` at which an "elapsed" time can end, with the end of a visit."""
    if norm.measure != "elapsed" or math.isinf(norm.within):
        return []
    names = []
    for index, counted in norm.steps.items():
        route = network.routes[index]
        for number in counted[-1:] if route.is_fixed else counted:
            step, links = route.steps[number], route.links[number]
            goes_on = any(target not in counted for target, _ in links)
            goes_home = sum(share for _, share in links) < 1 - 1e-9
            if isinstance(step, Visit) and (goes_on or goes_home and not only_if_going_on):
                names += [step.station, *checks.listed(step.alternatives)]
    return [name for name in dict.fromkeys(names) if name in stations]
