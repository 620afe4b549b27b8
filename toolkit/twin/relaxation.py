"""How long a queue remembers its past, which sets how long a run must be."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import integrate

from toolkit.model.distributions import Law
from toolkit.model.network import Network, ratio
from toolkit.twin.losses import thinned
from toolkit.twin.offered import diaries_as_servers, offered
from toolkit.twin.patience import gone_by
from toolkit.twin.stability import insistent, is_throttled

# Waits whose density is below e^-12 of the peak's add nothing to the variance.
_LOG_DENSITY_RANGE = 12
_GRID_POINTS = 400


def relaxation_time(network: Network) -> np.ndarray:
    """Per station, the integrated autocorrelation time of its workload."""
    return queue_memory(network) + cycle_memory(network)


def cycle_memory(network: Network) -> float:
    """How long a queue lasts that builds up at the worst time of a cycle.

    If work then exceeds capacity, that can be a whole period. A winter that the wards can take
    adds only their relaxation time in winter, and not a year.
    """
    periods = {cycle.period for cycle in network.cycles}
    return max((min(period, _memory_at_peak(network, period)) for period in periods), default=0.0)


def _memory_at_peak(network: Network, period: float) -> float:
    """The longest, while all cycles of at least this period are at their worst together."""
    if any(s.slots and s.slots.period >= period for s in network.stations):
        return np.inf
    network = diaries_as_servers(network)
    peaks = np.ones(len(network.routes))
    for index, route in enumerate(network.routes):
        booked = route.arrivals.appointments
        if booked and booked.period >= period:
            return np.inf
        if route.cycle and route.cycle.period >= period:
            peaks[index] = route.cycle.values.max() / route.cycle.mean
    servers = network.mean_servers.copy()
    for at, roster in network.rosters.items():
        if roster.period >= period:
            servers[at] = roster.values.min()
    busiest = replace(
        network,
        step_flow=network.step_flow * np.repeat(peaks, np.diff(network.first_step)),
    )
    spare = servers * network.availability - busiest.claimed
    variance = peaks.max() * network.load_variance / network.speed**2
    memory = np.where(spare > 0, ratio(2 * variance, spare**2), np.inf)
    return float(memory[network.load > 0].max(initial=0.0))


def queue_memory(network: Network) -> np.ndarray:
    """Per station, the relaxation time at its mean load and capacity.

    In heavy traffic the workload is a reflected Brownian motion, for which that is 2σ²/μ² (Whitt
    1989, Planning Queueing Simulations). In light traffic one visit's length rules. A limited room
    or patience cuts the memory short.
    """
    network = thinned(network)
    memory = _of_servers(network)
    if network.has_slots.any():
        memory = np.where(network.has_slots, _of_servers(diaries_as_servers(network)), memory)
    return slowest_of_group(network, memory) if network.has_rules.any() else memory


def _of_servers(network: Network) -> np.ndarray:
    capacity, load, variance = network.capacity, network.load, network.load_variance

    def brownian(spare: np.ndarray) -> np.ndarray:
        return 2 * variance / np.maximum(spare, 1e-9 * capacity) ** 2

    memory = brownian(capacity - load)
    if network.can_lose.any():
        span = np.where(np.isinf(network.room), 0, network.room) * ratio(load, network.visit_rate)
        by_room = np.minimum(ratio(span**2, variance), brownian(abs(capacity - load)))
        must = insistent(network).load
        by_patience = brownian(capacity - must) * (must > 0) + _with_patience(network)
        memory = np.min([memory, np.where(np.isinf(network.room), np.inf, by_room), by_patience], 0)
    second = network.per_station(network.step_flow * network.step_moments[1])
    memory = memory + ratio(second, load) / network.speed
    return _with_rules(network, memory) if network.has_rules.any() else memory


def slowest_of_group(network: Network, memory: np.ndarray) -> np.ndarray:
    """Stations that hold each other up remember as long as the slowest of them."""
    slowest = np.zeros(len(memory))
    np.maximum.at(slowest, network.needs.group, memory)
    return slowest[network.needs.group]


def _with_rules(network: Network, alone: np.ndarray) -> np.ndarray:
    """The same, in the time for which servers are taken."""
    demand = offered(network)
    visit = demand.service * (1 + demand.scv)
    noise = np.maximum(network.load_variance / network.speed**2, demand.erlangs * visit)
    repair = np.array(
        [b.down.second / b.down.mean if (b := s.breakdowns) else 0 for s in network.stations]
    )
    memory = 2 * noise / np.maximum(abs(demand.servers - demand.erlangs), 1e-9) ** 2
    # A queue that turns patients away, itself or by those that it holds up, is only so long.
    places = np.bincount(
        network.needs.group, network.servers + np.nan_to_num(network.room, posinf=0)
    )
    bounded = np.minimum(memory, ratio(places[network.needs.group] ** 2, demand.rate))
    is_bounded = is_throttled(network) | np.isfinite(network.room)
    memory = np.where(
        is_bounded, bounded, np.where(network.can_lose, np.minimum(alone, memory), memory)
    )
    return np.where(network.has_rules, memory + visit + repair, alone)


def _with_patience(network: Network) -> np.ndarray:
    """Patience shortens the memory only once waits are long enough for patients to give up."""
    memory = ratio(np.array(2.0), network.impatience, np.inf)  # exact if it is exponential
    patience = [law for route in network.routes for law in route.patience]
    for station in np.flatnonzero(np.isfinite(memory) & (network.load_variance > 0)):
        steps = np.flatnonzero((network.step_station == station) & (network.step_impatience > 0))
        capacity = network.capacity[station]
        leaving = [(network.step_load[n] / capacity, patience[n]) for n in steps]
        noise = network.load_variance[station] / capacity**2
        spread = _variance_of_wait(network.utilisation[station], noise, leaving)
        # 8 Var / σ² is exact without patience, and up to twice too long with a hard limit.
        memory[station] = max(memory[station], 8 * spread / noise)
    return memory


def _variance_of_wait(
    utilisation: float, noise: float, leaving: list[tuple[float, Law | None]]
) -> float:
    """Of a diffusion that is pulled down by the spare capacity and by those who would give up."""

    def log_density(waits: np.ndarray) -> np.ndarray:
        pull = 1 - utilisation + sum(load * gone_by(law, waits) for load, law in leaving if law)
        logs = -2 * integrate.cumulative_trapezoid(pull, waits, initial=0) / noise
        return logs - logs.max()

    longest = max(law.mean * (1 + law.scv) for _, law in leaving if law) + noise
    coarse = longest * np.geomspace(1e-9, 1e3, _GRID_POINTS)
    likely = np.flatnonzero(log_density(coarse) > -_LOG_DENSITY_RANGE)
    low, high = coarse[np.clip([likely[0] - 1, likely[-1] + 1], 0, _GRID_POINTS - 1)]
    waits = np.linspace(low, high, _GRID_POINTS)
    return float(np.cov(waits, aweights=np.exp(log_density(waits)), ddof=0))
