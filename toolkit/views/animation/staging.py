"""Sets up one showing of a hospital: its pace, its warm-up, and what a custom model really does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.cycles import whole_periods
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.lead_in import lead_in
from toolkit.simulation.observed import Observed
from toolkit.simulation.pilots import piloted
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.statistics.warmup import Warmup
from toolkit.simulation.workers import Workers
from toolkit.twin.stability import unstable
from toolkit.views.animation.markers import Markers, markers_by_route, markers_by_value
from toolkit.views.animation.painter import Painter
from toolkit.views.animation.scenery import Scenery, scenery_of
from toolkit.views.animation.stage import Stage

# Steps of salabim's warm-up that a viewer will wait for: once, and in each of a search's rounds.
_WARMUP_STEPS = 100_000
_ROUND_WARMUP_STEPS = 10_000
# Enough for the roads, and for a station's load to some 2%.
_PILOT_STEPS = 10_000
_MOST_LEAD_IN_STEPS = 300_000
_MOST_STEPS = 50_000_000
_OPEN_ENDED = 1000  # seconds for which a window is expected to stay open, though it may for ever


class Staging:
    """The options are those of `Animation`. The hospitals that it is given must not change."""

    def __init__(
        self,
        seed: int,
        pace: float | str | None,
        warmup: float | str | None,
        positions: Mapping[str, Any] | None,
        colour_by: str | None,
    ) -> None:
        self._seed = Seed(seed)
        self._pace = pace
        self._warmup = warmup
        self._positions = positions
        self._colour_by = colour_by
        self._piloted: dict[Hospital, Observed] = {}
        self._by_value: Markers | None = None  # one legend for all scenarios and rounds

    def scenery(self, hospital: Hospital) -> Scenery:
        network = self._seen(hospital).network
        return scenery_of(hospital, network, self._positions, self._markers(network))

    def painter(self, hospital: Hospital, has_banner: bool = False) -> Painter:
        return Painter(self.scenery(hospital), has_banner)

    def stage(self, hospital: Hospital, seconds: float | None, is_glimpse: bool = False) -> Stage:
        spec = self.spec(hospital, seconds or _OPEN_ENDED, is_glimpse)
        pace = spec.horizon / (seconds or _OPEN_ENDED)
        spec = spec if seconds else replace(spec, horizon=1e7 * spec.horizon)
        return self.warmed_up(hospital, spec, pace, shows_progress=not is_glimpse)

    def warmed_up(
        self, hospital: Hospital, spec: RunSpec, pace: float, shows_progress: bool = True
    ) -> Stage:
        stage = Stage(hospital, spec, pace, self._markers(spec.network), self._seen(hospital))
        with Progress(shows_progress) as progress:
            stage.warm_up(progress)
        return stage

    def spec(self, hospital: Hospital, seconds: float, is_glimpse: bool = False) -> RunSpec:
        seen = self._seen(hospital)
        network = seen.network
        network = network.without_backlog() if is_glimpse and not network.deadline else network
        # With a backlog and nobody else, the stations' own speed sets the pace.
        steps_to_do = network.step_visits / np.maximum(network.step_duration, 1e-9)
        flow = float(network.step_flow.sum() or np.median(steps_to_do) * network.capacity.mean())
        # Steps a second: more where there are more stations, or more beds, to look at.
        places = 2.5 * len(network.stations) + network.claimed.sum() / 20
        pace = float(np.clip(places, 6, 50)) / flow
        pace = max(pace, min(network.period / 60, 5 * pace))  # a night should not take minutes
        if self._pace is not None:
            pace = network.units.time(self._pace, "pace", positive=True)
        budget = (_ROUND_WARMUP_STEPS if is_glimpse else _WARMUP_STEPS) / flow
        # With a backlog or an overload there is no steady state to start from.
        warmup = 0.0
        if not (network.timeframe.is_dated or network.has_backlog or unstable(seen.theory).any()):
            warmup = whole_periods(min(Warmup.of(seen.theory).length, budget), network.period)
            warmup += _first_busy_moment(network)
        if self._warmup is not None:
            warmup = network.units.instant(self._warmup, "warmup")
        if warmup < 0:
            raise ModelError("warmup: a film cannot start before today")
        before = min(lead_in(seen.theory), _MOST_LEAD_IN_STEPS / flow)
        steps = int(flow * (before + warmup + pace * seconds))
        checks.within_limit(steps, _MOST_STEPS, "steps to take at this pace", "the animation")
        return RunSpec(
            network,
            "salabim",
            self._seed.child("run", 0),
            warmup,
            pace * seconds,
            BATCHES,
            details=True,
            lead_in=before,
        )

    def _seen(self, hospital: Hospital) -> Observed:
        if hospital not in self._piloted:
            pilot = RunSpec(snapshot(hospital), "salabim", self._seed, 0.0, 0.0)
            with Workers(1) as workers:
                self._piloted[hospital] = piloted(pilot, workers, _PILOT_STEPS)
        return self._piloted[hospital]

    def _markers(self, network: Network) -> Markers:
        if self._colour_by is None or self._colour_by in ("pathway", "group"):
            return markers_by_route(network, self._colour_by)
        self._by_value = self._by_value or markers_by_value(network, self._seed, self._colour_by)
        return self._by_value


def _first_busy_moment(network: Network) -> float:
    """In the period, so that a film does not open on an empty night."""
    cycles = [(route.cycle, route.rate) for route in network.routes if route.cycle]
    if not cycles:
        return 0.0
    busiest = max(cycles, key=lambda pair: pair[1])[0]
    return float(busiest.starts[np.argmax(busiest.values >= busiest.mean * (1 - 1e-9))])
