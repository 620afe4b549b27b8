"""One search for a plan, with the workers and the history that all its parts share."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from toolkit.model.hospital import Hospital
from toolkit.model.network import Network
from toolkit.planning.calibrated.calibration import Calibration
from toolkit.planning.certificate import Certifier, InterimAnalysis
from toolkit.planning.decision_space import DecisionSpace
from toolkit.planning.direct.levers import Levers
from toolkit.planning.direct.method import DirectSearch, needs_direct
from toolkit.planning.direct.sampler import Sampler
from toolkit.planning.feasibility import require_feasible
from toolkit.planning.headroom import headroom_of
from toolkit.planning.margins import outcome_of
from toolkit.planning.outcome import Outcome
from toolkit.planning.rounds import History, Round
from toolkit.planning.search import Search
from toolkit.planning.surrogate import Surrogate
from toolkit.planning.trials import TrialRunner
from toolkit.progress import Progress
from toolkit.simulation.pilots import as_piloted, require_stable_in_a_run
from toolkit.simulation.run import RunSpec
from toolkit.simulation.workers import Workers
from toolkit.twin.refined import QNA, REFINED

_USUAL_UTILISATION = 0.85


@dataclass(eq=False)
class Session:
    hospital: Hospital
    base: RunSpec
    effort: float
    confidence: float
    workers: Workers
    progress: Progress
    observer: Callable[[Round], Any] | None
    rounds: list[Round] = field(default_factory=list)

    def with_twin(
        self, method: Callable[[Search], InterimAnalysis], is_thesis: bool = False
    ) -> Outcome:
        def checked(search: Search) -> InterimAnalysis:
            require_feasible(search)
            return method(search)

        return self._searched(checked, QNA if is_thesis else REFINED)

    def directly(self, is_check: bool = False) -> Outcome:
        levers = Levers(*_piloted(self.base, self.workers))
        history = History(self.hospital, levers, self.observer, self.rounds)
        search = DirectSearch(levers, self._sampler(levers), history, self.confidence)
        return search.plan(is_check)

    def check(self) -> Outcome:
        self.base = replace(self.base, network=_fixed(self.base.network))
        if not self.base.network.deadline:
            require_stable_in_a_run(self.base, self.workers)
        if needs_direct(self.base.network):
            return self.directly(is_check=True)
        return self._searched(lambda search: search.judge(search.space.present), REFINED)

    def headroom(self, outcome: Outcome, planned: Hospital) -> float:
        """Over the demand of `planned`. An assured plan was certified for more than that."""

        def sampler(network: Network) -> Sampler:
            return self._sampler(Levers(_fixed(network), outcome.work_factor))

        with contextlib.suppress(KeyboardInterrupt):
            if outcome.look:
                return headroom_of(outcome, planned, sampler)
        return np.nan

    def _sampler(self, levers: Levers) -> Sampler:
        base = replace(self.base, network=levers.given)
        return Sampler(levers, base, self.effort, self.workers, self.progress)

    def _searched(self, method: Callable[[Search], InterimAnalysis], twin: str) -> Outcome:
        network, work_factor = _piloted(self.base, self.workers)
        space = DecisionSpace(network, work_factor)
        surrogate, base = Surrogate(space, twin), replace(self.base, network=network)
        runner = TrialRunner(space, base, self.effort, self.workers, self.progress)
        certifier = Certifier(runner, self.confidence, self.rounds)
        history = History(self.hospital, space, self.observer, self.rounds)
        search, look = (
            Search(space, surrogate, runner, certifier, Calibration(surrogate), history),
            None,
        )
        with contextlib.suppress(KeyboardInterrupt):
            look = method(search)
        return outcome_of(search, look)


def _fixed(network: Network) -> Network:
    held = [replace(station, plan="fixed", max_utilisation=None) for station in network.stations]
    return replace(network, stations=tuple(held))


def _piloted(base: RunSpec, workers: Workers) -> tuple[Network, np.ndarray]:
    """Measure custom components at a usual utilisation, whatever the present capacities are."""
    network = base.network
    plans = np.array([station.plan for station in network.stations])
    capacity = network.claimed * network.speed / _USUAL_UTILISATION
    # A station that only a hook sends patients to has no load yet, and keeps what it has.
    capacity = np.where(network.load > 1e-4 * network.capacity, capacity, network.capacity)
    speed = np.where(plans == "speed", capacity / network.mean_servers, network.speed)
    has_roster = np.array([station.roster is not None for station in network.stations])
    is_planned = (plans == "servers") & ~has_roster
    servers = np.where(
        is_planned & ~network.has_rules, np.ceil(capacity / network.speed), network.servers
    )
    pilot, factor = as_piloted(
        replace(base, network=network.with_capacity(speed, servers)), workers
    )
    return pilot.network.with_capacity(network.speed, network.servers), factor
