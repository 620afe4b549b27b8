"""How variable each station's work is, from the covariance of the patients at every step.

The numbers at the steps are taken as an Ornstein-Uhlenbeck process, dQ = A Q dt + noise. Unlike
QNA, that sees the same patient come back, and a burst pass through a quiet station to a busy one.
A *level* is one of a station's queues together with the more urgent ones. It hardly notices the
less urgent, so each level is a station of its own here.
docs/method.md derives it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.twin.blas import on_one_thread
from toolkit.twin.erlang import erlang_c
from toolkit.twin.many_servers import passed_share
from toolkit.twin.offered import offered
from toolkit.twin.priorities import by_level, cobham

MOST_STEPS = 400  # the cost is cubic in them: about a second at this many
_SETTLED, _MOST_ROUNDS = 0.005, 12
_LEAST_FACTOR = 0.02
_ROUNDING = 1e-6  # a variance further below 0 than this share of the largest is really so
# Where patients are lost a queue stays short, as if the station were at most this full.
_FULLEST, _FULLEST_WITH_LOSSES = 0.9999, 0.85
_LAGS = 22  # each twice the one before


@dataclass(frozen=True, eq=False)
class Covariance:
    factor: np.ndarray  # per station: what stands for (ca² + cs²) / 2
    level_variability: np.ndarray  # as in `Waits`
    between: np.ndarray  # levels x levels: the correlation of their work at one moment
    lags: np.ndarray
    lasting: np.ndarray  # lags x levels: the correlation of a level's work with itself later

    def correlation(self, first: np.ndarray, second: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Between the work at the levels `first` and, so much later, at `second`."""
        place = np.interp(lag, self.lags, np.arange(len(self.lags)))
        low = np.minimum(place.astype(int), len(self.lags) - 2)
        one, other = (
            self.lasting[low, at] ** (1 - place + low) * self.lasting[low + 1, at] ** (place - low)
            for at in (first, second)
        )
        return self.between[first, second] * np.sqrt(one * other)


@on_one_thread()
def solve_covariance(network: Network, loses: np.ndarray) -> Covariance | None:
    """`loses` is the share of each step's patients who go no further. Flows must be thinned.

    Gives None if the process has no long run, because its swings grow.
    """
    used = np.flatnonzero(network.step_flow > 0)
    at, queue = network.step_station[used], network.step_queue[used]
    flow, time = network.step_flow[used], network.step_duration[used]
    links = network.step_links[used][:, used].toarray() * (1 - loses[used])[:, None]
    station = network.queue_station
    level = by_level(network, np.eye(len(station)))
    is_in = queue == np.arange(len(station))[:, None]
    own_work, rate = is_in * time, level @ is_in @ flow
    work = ratio(level @ own_work, ratio(level @ own_work @ flow, rate)[:, None])  # L
    passed_scv = _passed_scv(network)
    noise, bursts, decay = _noise(network, used, links, passed_scv[used])
    # What a station does not pass on of its visits' variability, its own queue still feels.
    passed_second = network.step_moments[0] ** 2 * (1 + passed_scv)
    poisson_factor = _poisson_factor(network, network.step_moments[1])
    kept = poisson_factor - _poisson_factor(network, passed_second)
    size, seen = len(used), np.pad(work, ((0, 0), (0, len(decay))))
    markov_wait, in_service, queueing = _markov_levels(network)
    instant = 1e-4 / flow.max()  # for a step that takes no time

    factor = np.ones(len(rate))
    for _ in range(_MOST_ROUNDS):
        response = np.maximum(rate / (in_service + factor * queueing), 1e-12)  # k
        wait = np.append(factor * markov_wait, 0.0)[queue]
        stay = np.where(at == NO_STATION, time, wait + np.append(network.mean_service, 0.0)[at])
        # H: within a queue, a surplus of work settles at the steps in proportion to their flow.
        share = (is_in * ratio(flow, (own_work @ flow)[:, None])).T
        unsettled = np.eye(size) - share @ own_work
        # A queue gets rid of what its level does, less what the level before it does.
        drained = np.linalg.solve(level, response[:, None] * level) @ own_work
        departures = unsettled / np.maximum(stay, instant) @ unsettled + share @ drained
        drift = linalg.block_diag((links.T - np.eye(size)) @ departures, np.diag(-decay))
        drift[:size, size:] = bursts
        covariance = linalg.solve_continuous_lyapunov(drift, -noise)
        variances = linalg.eigvalsh(covariance)
        if variances[0] < -_ROUNDING * variances[-1]:
            return None
        of_work = seen @ covariance @ seen.T
        before = factor
        factor = np.maximum(ratio(response * of_work.diagonal(), rate, 1.0) + kept, 0.0)
        if np.abs(factor - before).max() < _SETTLED * max(factor.max(), _LEAST_FACTOR):
            break

    sd = np.sqrt(np.maximum(of_work.diagonal(), 0.0))
    lags = 2.0 ** np.arange(-_LAGS, 0) * 10 / response[rate > 0].min(initial=1 / instant)
    onward, lasting = linalg.expm(drift * lags[0]), [np.ones(len(sd))]
    for _ in lags:
        lasting.append(ratio(((seen @ onward) * (seen @ covariance)).sum(axis=1), sd**2))
        onward = onward @ onward
    between = np.clip(ratio(of_work, np.outer(sd, sd)), -1, 1)
    whole = np.array([np.flatnonzero(station == n)[-1] for n in range(len(network.stations))])
    over_poisson = np.maximum(factor, _LEAST_FACTOR) / poisson_factor
    return Covariance(
        factor=factor[whole],
        level_variability=over_poisson / over_poisson[whole][station],
        between=between,
        lags=np.append(0, lags),
        lasting=np.clip(lasting, 1e-12, 1),
    )


def _passed_scv(network: Network) -> np.ndarray:
    """Per step: the SCV of its time as later steps notice it. That of a mere delay is 1."""
    demand = offered(network)
    passed = np.append(passed_share(demand.servers, demand.erlangs), 0.0)[network.step_station]
    mean, second, _ = network.step_moments
    scv = ratio(second, mean**2, 1.0) - 1
    return 1 + passed * (scv - 1)


def _poisson_factor(network: Network, step_second: np.ndarray) -> np.ndarray:
    """Per level: (1 + cs²) / 2, which its factor would be if its visits came at random."""
    rate, load, second = (
        by_level(network, network.per_queue(network.step_flow * moment))
        for moment in (1, network.step_moments[0], step_second)
    )
    return ratio(rate * second, 2 * load**2, 1.0)


def _markov_levels(network: Network) -> tuple[np.ndarray, ...]:
    """As in M/M/c: each queue's wait, and the variance of the number at its level in two parts, of
    those in service and those who queue.
    """
    demand, station = offered(network), network.queue_station
    fullest = np.where(network.can_lose, _FULLEST_WITH_LOSSES, _FULLEST)
    utilisation = np.clip(demand.utilisation, 1e-9, fullest)
    erlangs = utilisation * demand.servers
    wait = erlang_c(demand.servers, erlangs) * network.mean_service / (demand.servers - erlangs)
    urgency, before, own = cobham(network, utilisation)
    rho = np.maximum(before + own, 1e-9)
    load = rho * demand.servers[station]
    chance = erlang_c(demand.servers[station], load)
    queueing = chance * rho * (1 + rho - chance * rho) / (1 - rho) ** 2 + 2 * load * chance
    return wait[station] * urgency, load * (1 - chance), queueing


def _noise(
    network: Network, used: np.ndarray, links: np.ndarray, scv: np.ndarray
) -> tuple[np.ndarray, ...]:
    """G; and for each bursty pathway a further state, its excess rate: what that feeds, and how
    fast it decays.
    """
    flow = network.step_flow[used]
    moves = np.eye(len(used)) - links
    noise = moves.T * (flow * scv) @ moves + np.diag(links.T @ flow) - links.T * flow @ links
    feeds, decays, excess = [], [], []
    for route, first in zip(network.routes, network.first_step, strict=False):
        entry = np.zeros(len(network.step_flow))
        entry[first : first + len(route.steps)] = route.entry_shares
        entry, dispersion = entry[used], route.arrival_scv
        # A batch is there at once, where a run of short gaps takes time.
        is_gradual = dispersion > 1 and not route.arrivals.companions
        beyond_poisson = 0 if is_gradual else dispersion - 1
        noise += route.rate * (np.diag(entry) + beyond_poisson * np.outer(entry, entry))
        if is_gradual:
            feeds.append(entry)
            decays.append(2 * route.rate / (dispersion + 1))
            excess.append(decays[-1] ** 2 * route.rate * (dispersion - 1))
    bursts = np.reshape(feeds, (-1, len(used))).T
    return linalg.block_diag(noise, np.diag(excess)), bursts, np.array(decays)


def total_work_factor(network: Network) -> np.ndarray:
    """The same factor for a large hospital, from all the work that one patient brings a station."""
    at, mean = network.step_station, network.step_moments[0]
    later = np.zeros(len(at))  # the patient's work at the same station, after each step
    for route, first in zip(network.routes, network.first_step, strict=False):
        own = slice(first, first + (size := len(route.steps)))
        if len(set(at[own])) < size or not route.is_fixed:
            ahead = np.linalg.inv(np.eye(size) - route.transitions()) - np.eye(size)
            later[own] = (ahead * (at[own, None] == at[own])) @ mean[own]
    present = network.per_station(network.step_flow * (mean + later))
    return ratio(network.load_variance, 2 * ratio(network.load, network.visit_rate) * present, 1.0)
