"""The period through which the twin follows a hospital, and its division into equal ticks."""

from __future__ import annotations

import numpy as np

from toolkit.model.cycles import Cycle
from toolkit.model.network import Network
from toolkit.model.routes import Route
from toolkit.twin.flows import visited_by

# The numbers of ticks that a period may have. Between them they fit the quarters, thirds and sixths
# of an hour, in a day or a week.
_TICKS = np.array([168, 336, 504, 672, 1008])
_TICKS_A_VISIT = 1.5  # at least, if 672 will do that: more are slow, and taken only to fit times
_FINE_ENOUGH = 672
_TICKS_A_CYCLE = 24  # fewer would blur the hours of a day


def followed_period(network: Network) -> float:
    """The period of the cycles. Without any, batches at fixed gaps give one, as bookings would.
    Single servers need none for that, since their formula for batches is close as it is.
    """
    if network.period or (network.servers <= 1).all():
        return network.period
    gaps = {_gap_between_batches(network, index) for index in range(len(network.routes))} - {0.0}
    return gaps.pop() if len(gaps) == 1 else 0.0


def _gap_between_batches(network: Network, route: int) -> float:
    """0 unless the route's patients come with others, at fixed gaps."""
    arrivals = network.routes[route].arrivals
    if not arrivals.gaps or arrivals.gaps.variance:
        return 0.0
    steps = slice(network.first_step[route], network.first_step[route + 1])
    return (
        arrivals.gaps.mean if arrivals.companions or network.step_companions[steps].any() else 0.0
    )


def ticks_in_period(network: Network) -> int:
    """The fewest that show the shortest visit and opening, with an edge at each change of shift."""
    period = followed_period(network)
    rosters = network.rosters.values()
    visits = network.mean_service[network.load > 0]
    shortest = np.concatenate([visits, [period], *map(_openings, rosters)]).min()
    enough = _TICKS[min(_TICKS_A_VISIT * period / shortest, _FINE_ENOUGH) <= _TICKS]
    changes = np.concatenate([[0], *(np.append(r.starts, r.period) for r in rosters)])
    places = np.outer(enough, changes / period)
    fits = (np.abs(places - places.round()) < 1e-6).all(axis=1)
    return int(enough[fits.argmax()])


def _openings(roster: Cycle) -> np.ndarray:
    """How long the station stays open, each time that it opens."""
    is_open = roster.values > 0
    opens = roster.starts[is_open & ~np.roll(is_open, 1)]
    closes = roster.starts[~is_open & np.roll(is_open, 1)]
    lengths = (closes[:, None] - opens) % roster.period
    return lengths.min(axis=0, where=lengths > 0, initial=roster.period)


def bookings(network: Network, route: int, ticks: int) -> np.ndarray:
    """How many of the route's patients come at a set moment, at the start of each tick."""
    period = followed_period(network)
    arrivals = network.routes[route].arrivals
    gap = _gap_between_batches(network, route)
    if booked := arrivals.appointments:
        repeats = np.arange(0, period * (1 - 1e-9), booked.period)
        moments = np.add.outer(repeats, booked.moments).ravel()
        patients = np.tile([law.mean for law in booked.patients], len(repeats))
    elif gap >= period / ticks and np.isclose(period / gap, round(period / gap)):
        moments = gap * np.arange(round(period / gap))
        patients = np.full(len(moments), arrivals.batch.mean)
    else:
        return np.zeros(ticks)
    return np.bincount((moments / period * ticks).round().astype(int) % ticks, patients, ticks)


def is_blurred(network: Network) -> np.ndarray:
    """Per station: whether its roster or its demand changes too quickly for the ticks to show, as
    the hours of a day do in a period of a year.
    """
    blurred = np.zeros(len(network.stations), bool)
    if not network.period:
        return blurred
    tick = network.period / ticks_in_period(network) * (1 - 1e-9)
    for at, roster in network.rosters.items():
        blurred[at] = roster.period < _TICKS_A_CYCLE * tick or (_openings(roster) < tick).any()

    def is_quick(route: Route) -> bool:
        cycle = route.cycle or route.arrivals.appointments
        return bool(cycle and cycle.period < _TICKS_A_CYCLE * tick)

    return blurred | visited_by(network, is_quick) & ~network.has_slots
