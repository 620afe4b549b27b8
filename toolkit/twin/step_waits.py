"""The wait at each step, which is not quite its station's: patients differ in what they find."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from toolkit.model.network import NO_STATION, Network, ratio
from toolkit.model.structure import NO_STEP
from toolkit.twin.bunches import Bunches, per_visit
from toolkit.twin.clocked import places
from toolkit.twin.diaries import DiaryWaits
from toolkit.twin.distribution import Distribution, mixture
from toolkit.twin.losses import step_missed
from toolkit.twin.patience import Impatient, staying
from toolkit.twin.peaks import Peaks
from toolkit.twin.priorities import by_queue, variance_by_queue
from toolkit.twin.qna import Waits
from toolkit.twin.sharing import behind_companions


@dataclass(frozen=True, eq=False)
class StepWaits:
    """Of those who are seen. The wait for closed doors comes on top of the rest."""

    shapes: dict[int, Distribution]  # where the whole distribution is known
    missed: np.ndarray  # the share who are turned away or give up
    is_last_chance: np.ndarray  # whether those have no other way
    swing: np.ndarray  # how the mean wait rises and falls over the period, as a complex amplitude
    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    closed_mean: np.ndarray
    closed_variance: np.ndarray

    @property
    def loses(self) -> np.ndarray:
        """The share who go no further."""
        return self.missed * self.is_last_chance


def step_waits(
    network: Network,
    waits: Waits,
    impatient: dict[int, Impatient] | None = None,
    peaks: Peaks | None = None,
    bunches: Bunches | None = None,
    diaries: Iterable[DiaryWaits] = (),
) -> StepWaits:
    impatient, peaks = impatient or {}, peaks or Peaks()
    at, queues = network.step_station, by_queue(waits, network)
    variance = variance_by_queue(queues, network)
    columns = queues.chance, queues.mean, variance, queues.cycle_mean, queues.cycle_variance
    figures = np.pad(columns, ((0, 0), (0, 1)))[:, network.step_queue]
    missed = step_missed(network, waits.lost, waits.abandoned)
    found = StepWaits(
        {}, missed, network.step_otherwise == NO_STEP, np.zeros(len(at), complex), *figures
    )
    # A priority scales the wait, whatever else is known of it.
    urgency = ratio(found.mean, np.append(waits.mean, 0.0)[at], 1.0)
    if bunches and bunches.companions.any():
        _with_own_companions(found, network, bunches, urgency)
    for station in {*impatient, *peaks.courses}:
        for step in np.flatnonzero((at == station) & (network.step_flow > 0)).tolist():
            closed = np.zeros(2)
            if course := peaks.courses.get(station):
                arrivals = peaks.reaching[step]
                wait, lost = (
                    course.wait(arrivals),
                    np.average(course.lost, weights=arrivals + 1e-300),
                )
                wait = _behind_own_batch(network, step, peaks.companions, wait)
                found.swing[step] = course.swing(arrivals) * urgency[step]
                closed = course.weights(arrivals) @ course.until_open[:, None] ** [1, 2]
            else:
                wait, lost = impatient[station].offered_wait, waits.lost[station]
            _take(found, step, _of_those_seen(network, step, wait), lost, closed, urgency[step])
    for diary in diaries:
        for step, wait in diary.shapes.items():
            _take(found, step, wait, 0.0, diary.until_open[step], urgency[step])
    return found


def _with_own_companions(
    found: StepWaits, network: Network, bunches: Bunches, urgency: np.ndarray
) -> None:
    """A station's wait allows for the average patient's companions. Each step has its own."""
    steps = np.flatnonzero((network.step_station != NO_STATION) & (found.mean > 0))
    at = network.step_station[steps]
    usual = behind_companions(network, at, bunches.companions[at])
    own = behind_companions(network, at, bunches.step_companions[steps])
    # A priority has scaled the usual part along with the rest.
    part = urgency[steps]
    found.mean[steps] = np.maximum(found.mean[steps] - part * usual.mean, 0) + own.mean
    own_square = own.mean * ratio(own.mean, own.chance) * _place_squared(network, bunches)[steps]
    of_the_rest = np.maximum(found.variance[steps] - part**2 * usual.variance, 0)
    found.variance[steps] = of_the_rest + own_square - own.mean**2
    at_once = ratio(1 - found.chance[steps], 1 - usual.chance).clip(0, 1)
    found.chance[steps] = 1 - at_once * (1 - own.chance)


def _place_squared(network: Network, bunches: Bunches) -> np.ndarray:
    """Per step: the mean square of the work ahead within one's batch, over its squared mean.

    Any place is as likely as another, which gives 4/3. Batches and visits that vary add to that.
    """
    batches = [route.arrivals.batch for route in network.routes]
    of_size = [max(float(ratio(b.third * b.mean, b.second**2)), 1.0) for b in batches]
    mean, second, _ = network.step_moments
    visit_scv = ratio(second, mean**2, 1.0) - 1
    by_visits = 2 * visit_scv / np.maximum(bunches.step_companions, 1)
    return 4 / 3 * np.repeat(of_size, np.diff(network.first_step)) + by_visits


def _behind_own_batch(
    network: Network, step: int, companions: np.ndarray, wait: Distribution
) -> Distribution:
    """Likewise for a `wait` whose shape is known, if the step has more companions than usual."""
    if not companions[step]:
        return wait
    at = network.step_station[[step]]
    own = behind_companions(network, at, companions[[step]])
    usual = behind_companions(network, at, per_visit(network, companions)[at])
    if own.mean <= usual.mean * (1 + 1e-6):
        return wait
    ahead = places(companions[step])
    further = ahead * ratio(own.mean - usual.mean, ahead.mean())
    longer = [Distribution(wait.values + time, wait.chances) for time in further]
    return mixture(longer, np.ones(len(longer)))


def _of_those_seen(network: Network, step: int, offered_wait: Distribution) -> Distribution:
    """Its chances add up to the share who do not give up."""
    stays = staying(network, np.array([step]), offered_wait.values)[0]
    return Distribution(offered_wait.values, offered_wait.chances * stays)


def _take(
    found: StepWaits, step: int, wait: Distribution, lost: float, closed: np.ndarray, urgency: float
) -> None:
    seen = max(wait.chances.sum(), 1e-12)
    values, chances = wait.values, wait.chances / seen
    mean = chances @ values
    variance = chances @ (values - mean) ** 2
    found.missed[step] = np.clip(1 - (1 - lost) * seen, 0, 1 - 1e-12)
    found.closed_mean[step] = min(closed[0], mean)
    found.closed_variance[step] = np.clip(closed[1] - closed[0] ** 2, 0, variance)
    found.chance[step] = chances @ (values > 0)
    found.mean[step] = urgency * (mean - found.closed_mean[step])
    found.variance[step] = urgency**2 * (variance - found.closed_variance[step])
    if np.isclose(urgency, 1):
        found.shapes[step] = Distribution(values, chances)
