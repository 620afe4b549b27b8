"""How long a dated model runs before today, so that it starts as full as it usually is.

The hospital is empty at the start of the lead-in, and has the demand and the capacities of those
dates. It is as long as a warm-up for the month before today. If some month of the past year brings
more work than a station can do, its queue may have lasted until today, so the lead-in takes in that
whole year.
"""

from __future__ import annotations

import numpy as np

from toolkit.errors import UnstableError
from toolkit.model.network import Network
from toolkit.model.outlook import before_today
from toolkit.simulation.statistics.warmup import Warmup
from toolkit.tables import rounded_up
from toolkit.twin.stability import least_utilisation, unstable

# Every future pays for its lead-in. Beyond a year, it may take so many steps.
_MOST_STEPS = 2_000_000


def lead_in(network: Network) -> float:
    """Raises UnstableError if the hospital has no usual state to start from."""
    if not network.timeframe.is_dated:
        return 0.0
    month, year = (network.units.time(span, span) for span in ("1 month", "1 year"))
    last_year = before_today(network, -year, 0.0)
    if last_year is None:
        return 0.0
    require_usual_state(network)
    has_seasons = any(route.arrivals.schedule.is_dated for route in network.routes)
    months = range(12 if has_seasons or network.has_changes.any() else 1)
    past = [before_today(network, -(n + 1) * month, -n * month) for n in months]
    was_overloaded = any((unstable(own) & ~_has_backlog(network)).any() for own in past if own)
    if past[0] is None or was_overloaded:
        return rounded_up(year + _warmup(network, last_year, year))
    return rounded_up(_warmup(network, past[0], year))


def _has_backlog(network: Network) -> np.ndarray:
    """Per station. Its queue at time 0 is then mostly the user's word."""
    backlogs = np.repeat([route.backlog for route in network.routes], np.diff(network.first_step))
    return network.per_station(backlogs * network.step_visits) > 0


def require_usual_state(network: Network) -> None:
    last_year = before_today(network, -network.units.time("1 year", "year"), 0.0)
    if last_year is None:
        return
    for at in np.flatnonzero(unstable(last_year) & ~_has_backlog(network)):
        raise UnstableError(
            f"station {network.stations[at].name!r} is overloaded before today, at "
            f"{least_utilisation(last_year)[at]:.1%} utilisation, so its queue has no usual length "
            "to start from. Say who waits today, with a backlog on its pathways, or give it more "
            "capacity"
        )


def _warmup(network: Network, past: Network, year: float) -> float:
    needed = Warmup.of(past).settling_only(~_has_backlog(network))
    if needed.length > max(year, _MOST_STEPS / past.step_flow.sum()):
        raise UnstableError(
            f"station {network.stations[needed.slowest].name!r} would take some "
            f"{network.units.words(rounded_up(needed.length))} to become as full as it usually "
            "is, which is out of reach of a run. Say who is there today, with a backlog or a "
            "census on its pathways, or give it more capacity"
        )
    return needed.length
