"""The Queueing Network Analyzer of Whitt (1983), as section 3.3.2 of Gerards (2021) uses it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.twin.bunches import Bunches, per_visit
from toolkit.twin.diaries import figures_between_moments
from toolkit.twin.erlang import erlang_c
from toolkit.twin.flows import Flows
from toolkit.twin.losses import loss_queues
from toolkit.twin.offered import offered
from toolkit.twin.sharing import with_sharing
from toolkit.twin.stability import FULL


@dataclass(frozen=True, eq=False)
class Waits:
    """The wait of one visit, per station. The part that a cycle causes comes on top."""

    mean: np.ndarray
    variance: np.ndarray
    chance: np.ndarray  # Π: the probability of waiting at all
    thesis_variance: np.ndarray  # with immediate feedback, that of a whole run of visits
    repeat_correlation: np.ndarray  # between two waits of one patient at the station
    short_run: np.ndarray  # the variability of single visits, over that of the station's work
    lost: np.ndarray
    abandoned: np.ndarray
    cycle_mean: np.ndarray
    cycle_variance: np.ndarray
    cycle_chance: np.ndarray
    # Per queue, if known: how much more variable than Poisson the work of that queue and the more
    # urgent ones is, over the same for its whole station.
    level_variability: np.ndarray | None = None

    def scaled(self, mean_factor: np.ndarray, sd_factor: np.ndarray) -> Waits:
        return replace(self, mean=self.mean * mean_factor, variance=self.variance * sd_factor**2)

    def with_station(self, at: int, figures: dict[str, float]) -> Waits:
        """With these figures, by name, in place of one station's."""
        columns = {name: getattr(self, name).copy() for name in figures}
        for name, value in figures.items():
            columns[name][at] = value
        return replace(self, **columns)


def arrival_scv(network: Network, flows: Flows) -> np.ndarray:
    """Solve the variability equations c_aj² = a_j + Σ c_ai² b_ij."""
    size = len(network.stations)
    rho = np.minimum(network.utilisation, FULL)
    rate = network.visit_rate * (1 - flows.feedback)
    source, target, flow = flows.between.row, flows.between.col, flows.between.data
    leaving = ratio(flow, rate[source])  # Q̂_ij
    arriving = ratio(flow, rate[target])  # P_ij
    from_outside = ratio(flows.outside, rate, 1.0)

    def weight(streams: np.ndarray) -> np.ndarray:
        return 1 / (1 + 4 * (1 - rho) ** 2 * (streams - 1))

    outside_scv = 1 + weight(flows.outside_streams) * (flows.outside_scv - 1)
    w = weight(1 / (from_outside**2 + np.bincount(target, arriving**2, size)))
    x = 1 + (np.maximum(_merged_scv(flows), 0.2) - 1) / np.sqrt(
        network.mean_servers / network.open_share
    )
    inside = arriving * (1 - leaving + leaving * (rho**2 * x)[source])
    a = 1 + w * (from_outside * outside_scv - 1 + np.bincount(target, inside, size))
    system = np.eye(size)
    system[target, source] -= w[target] * arriving * leaving * (1 - rho[source] ** 2)
    return np.maximum(np.linalg.solve(system, a), 0.0)


def station_waits(
    network: Network,
    flows: Flows,
    ca2: np.ndarray,
    felt: np.ndarray | None = None,
    bunches: Bunches | None = None,
) -> Waits:
    """Treat each station as a GI/G/m queue whose arrivals have SCV `ca2`, with even capacity.

    The refined twin gives `felt`, as in `many_servers`, and `bunches`. Its `ca2` allows for
    repeated visits.
    """
    demand = offered(network)
    servers, service = demand.servers, demand.service
    rho = np.clip(demand.utilisation, 1e-12, FULL)
    is_unusual = network.has_rules | network.has_slots
    visit_scv = np.where(is_unusual, demand.scv, flows.service_scv)
    skew = np.where(is_unusual, (1 + visit_scv) * (1 + 2 * visit_scv), flows.service_skew)
    cs2 = np.where(is_unusual, demand.scv, _merged_scv(flows))
    if felt is not None:
        visit_scv, skew = 1 + (visit_scv - 1) * felt, 6 + (skew - 6) * felt**2
        skew = np.maximum(skew, (1 + visit_scv) ** 2)
        cs2, ca2 = np.maximum(visit_scv + np.minimum(ca2, 0), 0), np.maximum(ca2, 0)
    groups = bunches.groups(servers) if bunches else servers
    markov_chance = erlang_c(groups, rho * groups)
    # Merging a run of visits lengthens service by 1 / (1 - Q_jj); a single visit's wait is
    # shorter by the same factor, so the two cancel.
    mean = (ca2 + cs2) / 2 * markov_chance * service / (servers * (1 - rho))
    smooth = np.exp(-2 * (1 - rho) / (3 * rho) * (1 - ca2) ** 2 / np.maximum(ca2 + cs2, 1e-12))
    mean = mean * np.where((ca2 < 1) & (servers == 1), smooth, 1.0)
    of_groups = ca2 * np.minimum(groups / servers, 1)
    chance = np.clip(markov_chance * _delay_chance(rho, of_groups, cs2) / rho, 0.0, 1.0)
    chance = np.where(mean > 0, np.maximum(chance, 1e-300), 0.0)
    variance = _wait_variance(mean, chance, rho, visit_scv, skew)
    with_feedback = (flows.feedback > 0) & (servers == 1)
    of_runs = _variance_with_feedback(flows, rho, service, mean, chance)
    thesis_variance = np.where(with_feedback, of_runs, variance)
    by_own_visits = ratio(1 + visit_scv, ca2 + cs2, 1.0) if felt is not None else np.ones(len(mean))
    others = np.zeros((5, len(mean)))
    waits = Waits(mean, variance, chance, thesis_variance, rho**2, by_own_visits, *others)
    felt_scv = None if felt is None else cs2
    for index, queue in (
        loss_queues(network, ca2, felt_scv).items() if network.can_lose.any() else ()
    ):
        waits.thesis_variance[index] = queue.variance
        for key, value in vars(queue).items():
            getattr(waits, key)[index] = value
    for index in np.flatnonzero(network.has_slots).tolist():
        waits = waits.with_station(index, figures_between_moments(network, index))
    companions = bunches.companions if bunches else per_visit(network, network.step_companions)
    return with_sharing(waits, network, demand, companions)


def _merged_scv(flows: Flows) -> np.ndarray:
    """ĉ_b²: the SCV of a run of immediately repeated visits, served as one."""
    return flows.feedback + (1 - flows.feedback) * flows.service_scv


def _delay_chance(rho: np.ndarray, ca2: np.ndarray, cs2: np.ndarray) -> np.ndarray:
    """Kraemer and Langenbach-Belz's P(W > 0) for one server."""
    spread = rho**2 * (4 * ca2 + cs2)
    regular = (1 + ca2 + rho * cs2) / (1 + rho * (cs2 - 1) + spread)
    bursty = 4 * rho / np.maximum(ca2 + spread, 1.0)
    return rho + (ca2 - 1) * rho * (1 - rho) * np.where(ca2 <= 1, regular, bursty)


def _wait_variance(
    mean: np.ndarray, chance: np.ndarray, rho: np.ndarray, cs2: np.ndarray, skew: np.ndarray
) -> np.ndarray:
    delay_scv = 2 * rho - 1 + 4 * (1 - rho) * skew / (3 * (cs2 + 1) ** 2)
    return mean * ratio(mean, chance) * (delay_scv + 1 - chance)


def _variance_with_feedback(
    flows: Flows, rho: np.ndarray, service: np.ndarray, mean: np.ndarray, chance: np.ndarray
) -> np.ndarray:
    """The thesis's final Var(W_j), by way of the number of patients at the station."""
    again, cs2 = flows.feedback, _merged_scv(flows)
    # Third moment of a geometric sum of visits, over the cube of its mean.
    skew = (
        flows.service_skew * (1 - again) ** 2
        + 6 * again * (1 - again) * (flows.service_scv + 1)
        + 6 * again**2
    )
    queue = ratio(rho * mean, service)  # λ̂ E[Ŵ]
    present = rho + queue
    poisson_variance = present + rho**2 * cs2 + _wait_variance(queue, chance, rho, cs2, skew)
    z1 = (1 - rho + chance) / np.maximum(1 - chance + rho, 1e-6)
    present_variance = present**2 * poisson_variance * z1 / np.maximum(present**2, 1e-6)
    service_variance = flows.service_scv * service**2
    one_visit = (present + 1) * service_variance + service**2 * present_variance
    whole_run = (one_visit * (1 + again) + again * (mean + service) ** 2) / (1 - again) ** 2
    return np.maximum((1 - again) * whole_run - service_variance, 0.0)
