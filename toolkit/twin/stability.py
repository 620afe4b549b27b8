"""Whether each station can keep up with its work."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.errors import UnstableError
from toolkit.model.network import NO_STATION, Network
from toolkit.twin.discharges import more_when_full, wait_when_full
from toolkit.twin.losses import thinned
from toolkit.twin.offered import diaries_as_servers

# A load that equals the capacity but for rounding is not stable.
FULL = 1 - 1e-9
_MOST_NAMED = 5


def insistent(network: Network) -> Network:
    """The network with only the visits that a station must keep up with, come what may."""
    if not (network.can_lose.any() or network.is_pooled.any()):
        return network
    is_delay = network.step_station == NO_STATION
    counts = waits_for_ever(network) & ~network.step_has_alternatives
    counts &= ~is_throttled(network)[network.step_station]
    return replace(network, step_flow=network.step_flow * (counts | is_delay))


def waits_for_ever(network: Network) -> np.ndarray:
    """Per step. Impatient patients count too where they go before someone who stays."""
    at, queue, impatience = network.step_station, network.step_queue, network.step_impatience
    lowest = np.full(len(network.stations) + 1, -1)
    np.maximum.at(lowest, at, np.where(impatience, -1, queue))
    stays = ((impatience == 0) | (queue < lowest[at])) & np.isinf(network.room)[at]
    return stays | network.step_is_tried_again


def is_throttled(network: Network) -> np.ndarray:
    """Per station: whether being full there turns patients away at a station that it holds up."""
    holds = network.needs.is_held
    return np.isin(network.needs.group, network.needs.group[holds & network.can_lose])


def least_utilisation(network: Network) -> np.ndarray:
    """At 1 or more a station is unstable. Where stations hold each other up, it may be sooner."""
    arriving = thinned(network)
    must = insistent(arriving)
    if not network.has_rules.any():
        return must.utilisation
    own = must.load / must.speed
    besides = must.claimed_besides + more_when_full(must)
    in_use = np.maximum(own / must.availability, own + besides * (must.claim_rate > 0))
    barred = must.per_station(must.step_load * must.step_is_barred) / must.speed
    unreserved = np.maximum(must.mean_servers - must.reserved * must.open_share, 1e-9)
    least = np.maximum(in_use / must.mean_servers, barred / unreserved)
    least = np.where(network.has_slots, must.utilisation, least)
    needs = network.needs.of_step
    flow = arriving.step_flow * waits_for_ever(network)
    discharge_as_work = wait_when_full(arriving) * network.speed
    for pool in {need.stations for need in needs if need and len(need.stations) > 1}:
        is_inside = [set(need.stations) <= set(pool) if need else False for need in needs]
        until_discharge = discharge_as_work[list(pool)].min()
        work = network.step_moments[0] + until_discharge * network.step_is_discharged
        pooled = (flow * work) @ is_inside / network.capacity[list(pool)].sum()
        least[pool[0]] = max(least[pool[0]], pooled)
    is_unknown = is_throttled(network)
    return least * ~(is_unknown | network.after(is_unknown) | network.is_unlimited)


def unstable(network: Network) -> np.ndarray:
    return least_utilisation(network) >= FULL


def starves(network: Network) -> bool:
    """Whether urgent patients alone fill a station, so that others may never be seen."""
    network = diaries_as_servers(network)
    ahead, capacity = np.zeros(len(network.stations)), network.capacity
    loads = network.per_queue(network.step_load + network.step_flow * _discharge_as_work(network))
    for station, load in zip(network.queue_station, loads, strict=True):
        if ahead[station] >= capacity[station]:
            return True
        ahead[station] += load
    return False


def _discharge_as_work(network: Network) -> np.ndarray:
    return np.asarray(network.step_discharge * network.speed[network.step_station])


def require_stable(network: Network) -> None:
    faults = [_overload(network, index) for index in np.flatnonzero(unstable(network)).tolist()]
    if faults:
        unnamed = len(faults) - _MOST_NAMED
        more = f"; and {unnamed} more stations" if unnamed > 0 else ""
        raise UnstableError(
            f"{'; '.join(faults[:_MOST_NAMED])}{more}. A limited period from empty can still be "
            "simulated, with a warm-up and a horizon"
        )


def _overload(network: Network, index: int) -> str:
    utilisation, capacity = least_utilisation(network)[index], network.capacity[index]
    load, station = utilisation * capacity, network.stations[index]
    hours = load * network.units.hours_per_week
    needs = f"speed x servers above {load:.6g} ({hours:.2f} hours a week) and has {capacity:.6g}"
    if station.unit:
        has = network.mean_servers[index]
        needs = f"more than {utilisation * has:.4g} {station.unit} on average, and has {has:.4g}"
    if station.slots:
        places = network.places[index]
        needs = (
            f"more than {utilisation * places:.4g} {station.unit} per "
            f"{station.slots.period_in_words}, and has {places:.4g}"
        )
    fault = "its queue grows without end"
    if station.overtime:
        fault = "the work does not fit in its rostered hours, which a long run requires"
    where = f"station {station.name!r} is unstable"
    return f"{where}: at {utilisation:.1%} utilisation {fault}. It needs {needs}"
