"""The default twin: QNA's formulas on a truer variability, and closer ones where they fail."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from toolkit.model.network import Network
from toolkit.twin import covariance
from toolkit.twin.bunches import Bunches, bunches
from toolkit.twin.covariance import Covariance, solve_covariance, total_work_factor
from toolkit.twin.diaries import diary_waits
from toolkit.twin.flows import Flows, aggregate
from toolkit.twin.fluid import Fluid
from toolkit.twin.losses import loss_queues, step_loss, thinned, with_diary
from toolkit.twin.many_servers import felt_share
from toolkit.twin.offered import offered
from toolkit.twin.patience import has_odd_patience, impatient_queue
from toolkit.twin.peaks import with_peaks
from toolkit.twin.qna import Waits, arrival_scv, station_waits
from toolkit.twin.stability import FULL
from toolkit.twin.step_waits import StepWaits, step_waits
from toolkit.twin.ticks import followed_period

QNA, REFINED = "qna", "refined"
BY_COVARIANCE, BY_TOTAL_WORK = "covariance", "total work"
_MOST_ROUNDS, _SETTLED = 30, 1e-4
_ROUNDS_WITH_CYCLES = 2  # each follows the whole period, which is slow


@dataclass(frozen=True, eq=False)
class Variability:
    """What changes slowly with capacity, so that a solver may hold it still."""

    method: str
    ca2: np.ndarray  # below 0 where a station's own visits are smoothed by their patients' return
    covariance: Covariance | None = None
    swings: bool = False  # the covariance equation has no stable solution
    bunches: Bunches | None = None  # which QNA does not follow


@dataclass(frozen=True, eq=False)
class Solution:
    network: Network  # thinned
    flows: Flows
    variability: Variability
    waits: Waits
    steps: StepWaits | None = None  # which QNA does not tell apart
    exact_diaries: tuple[int, ...] = ()  # stations

    @property
    def has_exact_diary(self) -> np.ndarray:
        return np.isin(np.arange(len(self.network.stations)), self.exact_diaries)


def solve(given: Network, method: str = REFINED) -> Solution:
    network = thinned(given)
    flows = aggregate(network)
    if method == QNA:
        ca2 = arrival_scv(network, flows)
        waits = Fluid(network).added_to(station_waits(network, flows, ca2), network)
        return Solution(network, flows, Variability(QNA, ca2), waits)
    network = with_joint_bookings(network)
    found = variability(network, flows)
    solution = _at_stations(network, flows, found)
    # Losses are now known better than `thinned` knows them, and they thin the flows in turn. Those
    # from blocking do not: their formula takes the flow before them, and would count them twice.
    is_passed_on = network.can_lose & network.before(np.ones(len(network.stations), bool))
    if not is_passed_on.any() or (is_passed_on & network.needs.is_coupled).any():
        return solution
    for _ in range(_ROUNDS_WITH_CYCLES if followed_period(network) else _MOST_ROUNDS):
        assert solution.steps
        stays = np.split(1 - solution.steps.loses, network.first_step[1:-1])
        flow = np.concatenate(
            [r.rate * r.visits_if(s) for r, s in zip(network.routes, stays, strict=True)]
        )
        if np.allclose(flow, network.step_flow, rtol=_SETTLED, atol=0):
            break
        network = with_joint_bookings(
            replace(network, step_flow=(2 * flow + network.step_flow) / 3)
        )
        solution = _at_stations(network, flows, found)
    return solution


def variability(network: Network, flows: Flows) -> Variability:
    """Of a thinned network."""
    by_qna = arrival_scv(network, flows)
    in_all = total_work_factor(network)
    is_affordable = bool(0 < np.count_nonzero(network.step_flow) <= covariance.MOST_STEPS)
    solved = solve_covariance(network, _losses(network, by_qna)) if is_affordable else None
    together = bunches(network)
    if solved:
        # The covariance equation is made for busy stations. Quiet ones lean to the other estimate,
        # and so do those that batches reach whole, since the equation would pull them apart.
        weight = np.minimum(offered(network).utilisation, 1) * (1 - together.intact)
        factor = solved.factor**weight * in_all ** (1 - weight)
        by_steps = solved.factor
    else:
        factor = in_all
        by_steps = (by_qna + flows.service_scv) / 2
    # Regular arrivals stay so only in the long run, which is all that total work sees. A station
    # also feels the disorder that earlier steps have made.
    is_regular = 2 * in_all - flows.service_scv < 1 - 1e-9
    factor = np.where(is_regular, np.maximum(factor, by_steps), factor)
    # A server that is held or shared has work that the steps at its station do not show.
    is_hidden = network.needs.is_coupled | (network.load == 0) | network.has_slots
    ca2 = np.where(is_hidden, by_qna, 2 * factor - flows.service_scv)
    return Variability(
        method=BY_COVARIANCE if solved else BY_TOTAL_WORK,
        ca2=ca2,
        covariance=solved,
        swings=is_affordable and not solved,
        bunches=together.with_arrival_scv(ca2),
    )


def _losses(network: Network, ca2: np.ndarray) -> np.ndarray:
    shares = np.zeros((2, len(network.stations)))
    for index, queue in loss_queues(network, ca2).items():
        shares[:, index] = queue.lost, queue.abandoned
    return step_loss(network, *shares)


def even_waits(network: Network, flows: Flows, found: Variability) -> Waits:
    """With every station's capacity and arrivals spread evenly over time."""
    demand = offered(network)
    cs2 = np.where(network.has_rules | network.has_slots, demand.scv, flows.service_scv)
    felt = felt_share(demand.servers, demand.erlangs, cs2)
    waits = station_waits(network, flows, found.ca2, felt, found.bunches)
    levels = found.covariance.level_variability if found.covariance else None
    return replace(waits, level_variability=levels)


def _at_stations(network: Network, flows: Flows, found: Variability) -> Solution:
    waits, ca2 = even_waits(network, flows, found), np.maximum(found.ca2, 0.0)
    assert found.bunches
    impatient = {}
    if network.impatience.any():
        for at in np.flatnonzero(
            has_odd_patience(network) & (network.load > 0) & (network.room > 0)
        ).tolist():
            impatient[at] = impatient_queue(network, at, ca2[at])
            queue = impatient[at].queue
            if network.has_slots[at]:  # whose wait has a shape of its own
                queue = with_diary(impatient.pop(at).queue, network, at)
            waits = waits.with_station(at, vars(queue))
    keeps_up = network.has_slots & ~network.can_lose & (network.utilisation < FULL)
    diaries = {
        at: diary_waits(network, at)
        for at in np.flatnonzero(keeps_up * network.visit_rate).tolist()
    }
    for at, diary in diaries.items():
        waits = waits.with_station(at, diary.figures)
    waits, peaks = with_peaks(waits, network, ca2, found.bunches)
    steps = step_waits(network, waits, impatient, peaks, found.bunches, diaries.values())
    exact = [at for at, diary in diaries.items() if diary.is_exact]
    return Solution(network, flows, found, waits, steps, tuple(exact))


def with_joint_bookings(network: Network) -> Network:
    """Pathways with the same fixed gaps bring their patients together, like one batch."""
    together: dict[tuple[float, int], list[tuple[int, float]]] = defaultdict(list)
    for route, first in zip(network.routes, network.first_step.tolist(), strict=False):
        if (gaps := route.arrivals.gaps) and not gaps.variance:
            for step, share in route.entry:
                key = gaps.mean, network.step_station[first + step]
                together[key].append((first + step, share * route.arrivals.batch.mean))
    companions = network.step_companions.copy()
    for (_, station), steps in together.items():
        for step, own in steps if station >= 0 else ():
            companions[step] += sum(patients for _, patients in steps) - own
    if np.array_equal(companions, network.step_companions):
        return network
    return network.with_companions(companions)
