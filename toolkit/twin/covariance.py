"""How variable each station's work is, from the covariance of the patients at every step.

The numbers at the steps are taken as an Ornstein-Uhlenbeck process, dQ = A Q dt + noise. Unlike
QNA, that sees the same patient come back, and a burst pass through a quiet station to a busy one.
docs/method.md derives it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.twin.erlang import erlang_c
from toolkit.twin.offered import offered
from toolkit.twin.priorities import cobham

MOST_STEPS = 400  # the cost is cubic in them: about a second at this many
_SETTLED, _MOST_ROUNDS = 0.005, 12
_LEAST_FACTOR = 0.02
# Where patients are lost a queue stays short, as if the station were at most this full.
_FULLEST, _FULLEST_WITH_LOSSES = 0.9999, 0.85
_LAGS = 22  # each twice the one before


@dataclass(frozen=True, eq=False)
class Covariance:
    factor: np.ndarray  # per station: what stands for (ca² + cs²) / 2
    between: np.ndarray  # stations x stations: the correlation of their work at one moment
    lags: np.ndarray
    lasting: np.ndarray  # lags x stations: the correlation of a station's work with itself later

    def correlation(self, first: np.ndarray, second: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Between the work at the stations `first` and, so much later, at `second`."""
        place = np.interp(lag, self.lags, np.arange(len(self.lags)))
        low = np.minimum(place.astype(int), len(self.lags) - 2)
        one, other = (
            self.lasting[low, at] ** (1 - place + low) * self.lasting[low + 1, at] ** (place - low)
            for at in (first, second)
        )
        return self.between[first, second] * np.sqrt(one * other)


def solve_covariance(network: Network, loses: np.ndarray) -> Covariance:
    """`loses` is the share of each step's patients who go no further. Flows must be thinned."""
    used = np.flatnonzero(network.step_flow > 0)
    at, flow, time = (
        x[used] for x in (network.step_station, network.step_flow, network.step_duration)
    )
    links = network.step_links[used][:, used].toarray() * (1 - loses[used])[:, None]
    is_at = at == np.arange(len(network.stations))[:, None]
    work = is_at * ratio(time, network.mean_service[:, None])  # L
    noise, bursts, decay = _noise(network, used, links)
    size, rate = len(used), network.visit_rate
    seen = np.pad(work, ((0, 0), (0, len(decay))))

    demand = offered(network)
    fullest = np.where(network.can_lose, _FULLEST_WITH_LOSSES, _FULLEST)
    rho = np.clip(demand.utilisation, 1e-9, fullest)
    load = rho * demand.servers
    chance = erlang_c(demand.servers, load)
    markov_wait = chance * network.mean_service / (demand.servers - load)
    # The variance of the number at an M/M/c queue: the part in service, and the part that queues.
    in_service = load * (1 - chance)
    queueing = chance * rho * (1 + rho - chance * rho) / (1 - rho) ** 2 + 2 * load * chance
    instant = 1e-4 / flow.max()  # for a step that takes no time

    urgency = np.append(cobham(network, rho)[0], 1.0)[network.step_queue[used]]

    factor = np.ones(len(rate))
    for _ in range(_MOST_ROUNDS):
        response = np.maximum(rate / (in_service + factor * queueing), 1e-12)  # k
        wait = np.append(factor * markov_wait, 0.0)[at] * urgency
        stay = np.where(at == NO_STATION, time, wait + np.append(network.mean_service, 0.0)[at])
        # H: a surplus of work settles where patients stay longest, which is with the least urgent.
        held = flow * (wait + instant)
        share = (is_at * ratio(held, (work @ held)[:, None])).T
        unsettled = np.eye(size) - share @ work
        departures = unsettled / np.maximum(stay, instant) @ unsettled + share * response @ work
        drift = linalg.block_diag((links.T - np.eye(size)) @ departures, np.diag(-decay))
        drift[:size, size:] = bursts
        covariance = linalg.solve_continuous_lyapunov(drift, -noise)
        of_work = seen @ covariance @ seen.T
        before, factor = factor, np.maximum(ratio(response * of_work.diagonal(), rate, 1.0), 0.0)
        if np.abs(factor - before).max() < _SETTLED * max(factor.max(), _LEAST_FACTOR):
            break

    sd = np.sqrt(np.maximum(of_work.diagonal(), 0.0))
    lags = 2.0 ** np.arange(-_LAGS, 0) * 10 / response[rate > 0].min(initial=1 / instant)
    onward, lasting = linalg.expm(drift * lags[0]), [np.ones(len(sd))]
    for _ in lags:
        lasting.append(ratio(((seen @ onward) * (seen @ covariance)).sum(axis=1), sd**2))
        onward = onward @ onward
    between = np.clip(ratio(of_work, np.outer(sd, sd)), -1, 1)
    return Covariance(factor, between, np.append(0, lags), np.clip(lasting, 1e-12, 1))


def _noise(network: Network, used: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, ...]:
    """G; and for each bursty pathway a further state, its excess rate: what that feeds, and how
    fast it decays.
    """
    flow, (mean, second, _) = network.step_flow[used], network.step_moments[:, used]
    scv = np.where(network.step_station[used] == NO_STATION, 1.0, ratio(second, mean**2, 1.0) - 1)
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
