"""Each station as a queue on its own: what is asked of it, and what it has, while it is open.

A server is taken for longer than its visit by turnover, breakdowns and discharge hours, and by
later steps for which the patient holds it. That *effective service time* is the decomposition of
Koizumi, Kuno and Smith (A Queuing Network Model with Blocking); `spillback` adds the time spent
waiting in the server.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass, replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.twin.discharges import more_when_full
from toolkit.twin.erlang import erlang_b, erlang_c

_LEAST_SERVERS = 0.01  # keeps a station finite whose every server is reserved


@dataclass(frozen=True, eq=False)
class Offered:
    rate: np.ndarray  # λ
    erlangs: np.ndarray  # a: the servers that would be in use, if there were enough
    scv: np.ndarray  # of the time for which a server is taken
    servers: np.ndarray  # c, with those to spare at its alternatives
    overflow: np.ndarray  # servers in use for other stations' visits, less its own done elsewhere
    step_overflow: np.ndarray  # the share of each step's visits that its alternatives do

    @property
    def service(self) -> np.ndarray:
        return ratio(self.erlangs, self.rate)

    @property
    def utilisation(self) -> np.ndarray:
        return self.erlangs / self.servers


_known: weakref.WeakKeyDictionary[Network, Offered] = weakref.WeakKeyDictionary()


def offered(network: Network) -> Offered:
    if network not in _known:
        _known[network] = _offered(network)
    return _known[network]


def diaries_as_servers(network: Network) -> Network:
    """Each diary as one server that sees patients at an even pace, as many as it has places.

    Over many periods its queue is much the same. The length of its visits is not.
    """
    has_slots = network.has_slots
    if not has_slots.any():
        return network
    stations = (replace(s, slots=None, changes=()) if s.slots else s for s in network.stations)
    is_there = np.append(has_slots, False)[network.step_station]
    return replace(
        network,
        stations=tuple(stations),
        speed=np.where(has_slots, network.place_rate, network.speed),
        servers=np.where(has_slots, 1.0, network.servers),
        step_moments=np.where(is_there, 1.0, network.step_moments),
        load_variance=np.where(has_slots, network.visit_variance, network.load_variance),
    )


def _offered(network: Network) -> Offered:
    demand = _of_servers(network)
    has_slots = network.has_slots
    if not has_slots.any():
        return demand
    # As in `diaries_as_servers`.
    return replace(
        demand,
        rate=np.where(has_slots, network.visit_rate, demand.rate),
        erlangs=np.where(has_slots, network.utilisation, demand.erlangs),
        scv=np.where(has_slots, 0.0, demand.scv),
        servers=np.where(has_slots, 1.0, demand.servers),
    )


def _of_servers(network: Network) -> Offered:
    is_open, servers = network.open_share, network.mean_servers / network.open_share
    second = network.per_station(network.step_flow * network.step_moments[1])
    scv = np.maximum(ratio(second * network.visit_rate, network.load**2, 1.0) - 1, 0)
    own = network.load / network.speed
    if not network.has_rules.any():
        return Offered(
            network.visit_rate, own / is_open, scv, servers, 0 * own, 0 * network.step_flow
        )
    rate, besides = network.claim_rate, network.claimed_besides
    if network.is_thinned and (network.can_lose & network.needs.is_held).any():
        # Whoever is turned away would have held the server over the later steps too.
        everyone = replace(network, step_flow=network.step_flow_without_losses)
        as_offered = everyone.claimed_besides * ratio(rate, everyone.claim_rate)
        besides = np.where(network.can_lose, as_offered, besides)
    erlangs = own / network.availability + besides
    if network.has_discharge.any():
        # Those who have to wait start during the discharge hours.
        more = more_when_full(network)
        wait = erlang_c(servers, np.minimum((erlangs + more) / is_open, servers))
        besides = besides + wait * more
        erlangs = erlangs + wait * more
    service, visit = ratio(erlangs, rate), ratio(own / network.availability, rate)
    # Time in a team, or held over other steps, is taken to be exponential.
    _, discharge, discharge_squared, _ = network.discharge_moments
    discharged = ratio(network.per_station(network.step_flow * network.step_is_discharged), rate)
    held = ratio(besides, rate) - network.turnover - discharged * discharge
    variance = scv * visit**2 + held**2
    variance += np.maximum(discharged * discharge_squared - (discharged * discharge) ** 2, 0)
    for index, station in enumerate(network.stations):
        variance[index] += station.turnover.variance if station.turnover else 0.0
        if failures := station.breakdowns:
            repairs = visit[index] * failures.availability / failures.up.mean
            variance[index] += repairs * failures.down.second
    erlangs = erlangs / is_open
    borrowed, overflow, step_overflow = _pooled(network, erlangs, servers)
    # Reserved servers count in full only where losses have their own formula.
    barred = network.reserved * unprivileged_share(network) * (network.room > 0)
    servers = np.maximum(servers + borrowed - barred, _LEAST_SERVERS)
    erlangs = erlangs + np.maximum(overflow, 0) * (borrowed == 0)
    rate = np.where(service > 0, ratio(erlangs * is_open, service), rate)
    return Offered(
        rate, erlangs, ratio(variance, service**2, 1.0), servers, overflow, step_overflow
    )


def unprivileged_share(network: Network) -> np.ndarray:
    return ratio(network.per_station(network.step_load * network.step_is_barred), network.load)


def _pooled(network: Network, erlangs: np.ndarray, servers: np.ndarray) -> tuple[np.ndarray, ...]:
    """A station's queue also has the spare servers of its alternatives, which is exact if they
    have no visits of their own. What Erlang B would turn away goes to them.
    """
    if not network.is_pooled.any():
        return 0 * servers, 0 * servers, 0 * network.step_flow
    spare, alternatives = np.maximum(servers - erlangs, 0.0), network.needs.alternatives
    at_hand = alternatives.T @ spare
    borrowed = ratio(network.per_station(network.step_load * at_hand), network.load)
    beyond_own = erlangs * (erlang_b(servers, erlangs) - erlang_b(servers + borrowed, erlangs))
    of_step = np.append(
        ratio(beyond_own, network.per_station(network.step_load * (at_hand > 0))), 0
    )
    moved = np.minimum(of_step[network.step_station] * network.step_load, at_hand)
    overflow = spare * (alternatives @ ratio(moved, at_hand)) - network.per_station(moved)
    taken = np.append(ratio(erlangs, network.load), 0)[network.step_station] * network.step_load
    return borrowed, overflow, np.minimum(ratio(moved, taken), 1)
