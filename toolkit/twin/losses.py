"""How many patients are lost or sent another way, and so how much work reaches later stations."""

from __future__ import annotations

import weakref
from dataclasses import replace

import numpy as np

from toolkit.model.building import with_routes
from toolkit.model.links import expected_visits, taken
from toolkit.model.network import Network, ratio
from toolkit.model.routes import Route
from toolkit.model.structure import NO_STEP
from toolkit.twin.diaries import missed_between_moments
from toolkit.twin.erlang import LossQueue, loss_queue, trunk_reservation
from toolkit.twin.offered import offered, unprivileged_share

_MOST_ITERATIONS = 100
# In a loop, fewer patients mean fewer losses and so more patients. After this many iterations,
# which settle most models without loops, that swing is damped.
_UNDAMPED_ITERATIONS = 5
_solved: weakref.WeakKeyDictionary[Network, Network] = weakref.WeakKeyDictionary()


def loss_queues(
    network: Network, ca2: np.ndarray, cs2: np.ndarray | None = None
) -> dict[int, LossQueue]:
    """Each station that can lose patients, with its capacity spread evenly."""
    demand = offered(network)
    columns = (
        demand.rate,
        demand.service,
        demand.servers,
        network.room,
        network.impatience,
        ca2,
        demand.scv if cs2 is None else cs2,
    )
    stations = np.flatnonzero(network.can_lose & (demand.service > 0)).tolist()
    queues = {n: loss_queue(*(float(column[n]) for column in columns)) for n in stations}
    for index, (privileged, barred, share) in _with_reserve(network).items():
        queues[index] = replace(queues[index], lost=(1 - share) * privileged + share * barred)
    for index in stations:
        if network.has_slots[index]:
            queues[index] = with_diary(queues[index], network, index)
    return queues


def with_diary(queue: LossQueue, network: Network, at: int) -> LossQueue:
    """The `queue` of one even server, with those whom a diary misses between its moments."""
    lost, abandoned = missed_between_moments(network, at)
    lost = max(lost, queue.lost)
    return replace(queue, lost=lost, abandoned=min(max(abandoned, queue.abandoned), 1 - lost))


def _with_reserve(network: Network) -> dict[int, tuple[float, float, float]]:
    """For each ward with reserved beds: the losses of both kinds, and the share that is barred."""
    stations = np.flatnonzero((network.reserved > 0) & (network.room == 0) & (network.load > 0))
    if not len(stations):
        return {}
    demand, barred_load = offered(network), unprivileged_share(network)
    barred = ratio(
        network.per_station(network.step_flow * network.step_is_barred), network.visit_rate
    )
    return {
        n: (
            *trunk_reservation(
                demand.servers[n], network.reserved[n], demand.erlangs[n], barred_load[n]
            ),
            barred[n],
        )
        for n in stations.tolist()
    }


def step_loss(network: Network, lost: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
    """The share of each step's patients who go no further."""
    return step_missed(network, lost, abandoned) * (network.step_otherwise == NO_STEP)


def step_diverted(network: Network, lost: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
    """The share of each step's patients who go another way, and do not come back."""
    goes_on = (network.step_otherwise != NO_STEP) & ~network.step_is_tried_again
    return step_missed(network, lost, abandoned) * goes_on


def step_missed(network: Network, lost: np.ndarray, abandoned: np.ndarray) -> np.ndarray:
    """The share of each step's patients who are turned away or give up."""
    at, queues = network.step_station, 1 - network.step_reuse
    own = ratio(network.step_impatience, np.append(network.impatience, 0.0)[at])
    turned_away = np.append(lost, 0.0)[at] * queues
    for index, (privileged, barred, share) in _with_reserve(network).items():
        of_kind = np.where(network.step_is_barred[at == index], barred, privileged)
        turned_away[at == index] *= ratio(of_kind, (1 - share) * privileged + share * barred, 1.0)
    return np.minimum(turned_away + np.append(abandoned, 0.0)[at] * own, 1 - 1e-12)


def thinned(network: Network) -> Network:
    """The network with the flows that remain when losses on the way are taken off.

    Its routes send as many patients by each `otherwise` as take it at these capacities.
    """
    if network.is_thinned or not network.can_lose.any():
        return network
    if network not in _solved:
        _solved[network] = _fixed_point(network)
    return _solved[network]


def _flow_if(network: Network, missed: np.ndarray) -> np.ndarray:
    """Each step's flow, if so large a share of its patients leaves its queue unseen."""
    flows = []
    for route, own in zip(network.routes, np.split(missed, network.first_step[1:-1]), strict=True):
        if route.otherwise:
            route = _rerouted(route, own)
        stays = 1 - own
        stays[list(route.otherwise)] = 1
        flows.append(route.rate * route.visits_if(stays))
    return np.concatenate(flows)


def _rerouted(route: Route, missed: np.ndarray) -> Route:
    """With links that send the share `missed` of each visit's patients its other way."""
    shares = route.transitions()
    for visit, target in route.otherwise.items():
        shares[visit] *= 1 - missed[visit]
        shares[visit, target] += missed[visit]
    links = taken([tuple(enumerate(row)) for row in shares.tolist()])
    return replace(route, links=links, visits=expected_visits(links, route.entry))


def _fixed_point(given: Network) -> Network:
    network, size = replace(given, is_thinned=True), len(given.stations)
    for iteration in range(_MOST_ITERATIONS):
        shares = np.zeros((2, size))
        for index, queue in loss_queues(network, np.ones(size)).items():
            shares[:, index] = queue.lost, queue.abandoned
        # Who keeps trying is seen in the end, and brings work only then.
        missed = step_missed(network, *shares) * ~given.step_is_tried_again
        flow = _flow_if(given, missed)
        if np.allclose(flow, network.step_flow, rtol=1e-10, atol=0):
            break
        if iteration >= _UNDAMPED_ITERATIONS:
            flow = (flow + network.step_flow) / 2
        network = replace(network, step_flow=flow)
    if given.has_other_ways.any():
        pairs = zip(given.routes, np.split(missed, given.first_step[1:-1]), strict=True)
        given = with_routes(given, [_rerouted(r, own) if r.otherwise else r for r, own in pairs])
        network = replace(given, step_flow=network.step_flow, is_thinned=True)
    return replace(
        network,
        load_variance=given.load_variance * ratio(network.load, given.load),
        visit_variance=given.visit_variance * ratio(network.visit_rate, given.visit_rate),
    )
