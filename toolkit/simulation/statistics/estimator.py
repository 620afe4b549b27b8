"""Estimates with intervals, from the tallies of a run and what theory says of its memory."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.statistics.intervals import (
    Batches,
    Estimate,
)
from toolkit.simulation.statistics.measures import mean_of
from toolkit.simulation.statistics.rare_events import RareEvents, Shortfall
from toolkit.simulation.statistics.tallies import Tallies
from toolkit.simulation.statistics.warmup import memory_of, spell_of
from toolkit.twin.lags import Lag, lag_moments, station_lags


class Estimator:
    """Estimates from tallies. `network` is the one whose theory says how queues remember."""

    def __init__(self, network: Network, tallies: Tallies, is_steady: bool = True) -> None:
        self.network, self.tallies, self._is_steady = network, tallies, is_steady
        self._memory = memory_of(network, tallies)
        lags = lag_moments(network)
        self._station_lags = station_lags(network, lags)
        self._step_lags = lags * ratio(network.step_flow, network.step_visits)
        self._spell = spell_of(network, self._memory)

    @cached_property
    def rare_events(self) -> RareEvents:
        return RareEvents(self.network)

    def unseen(self, shortfall: Shortfall, alpha: float) -> float:
        """What this run may have missed of a figure."""
        return shortfall.bound(self.tallies.duration, alpha)

    def waits(self, index: int, alpha: float) -> tuple[Estimate, Estimate, Estimate]:
        """A station's mean wait, its standard deviation, and the share who wait."""
        network, sums = self.network, self.tallies.stations[:, index].T
        batches = self.batches("stations", index)
        seen, waits, squares = sums[column.SEEN], sums[column.WAIT], sums[column.WAIT_SQUARED]
        waited = batches.share(sums[column.WAITED], seen, batches.bunching(waits, squares, seen))
        share = waited.interval(alpha)
        mean, sd = (
            batches.mean(waits, seen, alpha, squares),
            batches.sd(waits, squares, seen, alpha),
        )
        if network.nobody_waits[index]:
            return mean, sd, replace(share, high=share.mean)
        if share.mean == 0:
            # That nobody waited does not show that nobody will: allow for a visit's length.
            visit = float(network.mean_service[index])
            mean = replace(mean, high=share.high * visit)
            sd = replace(sd, high=math.sqrt(2 * share.high) * visit)
        mean = mean.allowing_for(self.unseen(self.rare_events.of_station(index), alpha))
        share = share.allowing_for(self.unseen(self.rare_events.of_station(index, 0), alpha))
        return mean, sd, share.at_most(1)

    def measures(self, alpha: float) -> dict[str, Estimate]:
        """Nothing says on which queues a user's number depends, so the slowest sets the memory."""
        if not self.tallies.measures:
            return {}
        batches = self.batches("stations", int(self._memory.argmax()))
        by_name = sorted(self.tallies.measures.items())
        return {name: mean_of(sums, batches, alpha) for name, sums in by_name}

    def batches(self, table: str, index: int) -> Batches:
        """For one of the "stations", "pathways" or "norms": the slowest queue sets the memory."""
        network, tallies = self.network, self.tallies
        stations: Any = [index]
        steps = np.flatnonzero(network.step_station == index)
        if table == "norms":
            stations, counted = network.norm_stations[index], network.norms[index].steps
            steps = np.concatenate([network.first_step[r] + counted[r] for r in counted])
        if table == "pathways":
            steps = np.arange(*network.first_step[index : index + 2])
            at = network.step_station[steps]
            stations = at[at >= 0]
        memory = float(np.max(self._memory[stations], initial=0.0))
        lag = Lag.of(np.c_[self._station_lags[:, stations], self._step_lags[:, steps].sum(axis=1)])
        length = float(tallies.lengths.mean())
        spell = float(np.max(self._spell[stations], initial=0.0))
        return Batches(length, tallies.replications, memory, self._is_steady, lag, spell)
