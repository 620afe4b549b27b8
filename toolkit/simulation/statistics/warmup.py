"""How long a hospital that starts empty takes to fill."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.simulation.statistics.tallies import SEEN, WAIT, WAITED, Tallies
from toolkit.tables import rounded_up
from toolkit.twin.lags import fill_time
from toolkit.twin.relaxation import cycle_memory, queue_memory, relaxation_time, slowest_of_group
from toolkit.twin.stability import unstable

# From empty, the mean of a reflected Brownian motion is within 1% of its limit after this many
# relaxation times (Abate and Whitt 1987).
RELAXATIONS = 2.5
# A hospital is noticeably empty while it lacks this share of its spare capacity in load: breaches
# are then about a quarter too low. That does no harm in only this part of a norm's window.
_NOTICEABLY_EMPTY = 0.1
_SLIGHT_PART = 0.1
_FEW_WAITS = 100
_SPELL_MARGIN = 1.5  # to stay on the cautious side
# The most steps that a run spends on waiting for late work: a few minutes on either engine.
MOST_FILL_STEPS = {"compiled": 1_000_000_000, "salabim": 10_000_000}


@dataclass(frozen=True)
class Warmup:
    """Per station: the time for its work to arrive, and then for its queue to build up."""

    fills: np.ndarray
    settles: np.ndarray

    @classmethod
    def of(cls, network: Network) -> Warmup:
        return cls(fill_time(network), RELAXATIONS * relaxation_time(network))

    @property
    def fill(self) -> float:
        return float(self.fills.max())

    @property
    def settling(self) -> float:
        return float(self.settles.max())

    @property
    def length(self) -> float:
        """A station that fills late may feed one that is slow to settle, so both add up."""
        return self.fill + self.settling

    @property
    def slowest(self) -> int:
        return int(np.argmax(self.fills + self.settles))

    def settling_only(self, stations: np.ndarray) -> Warmup:
        return Warmup(self.fills, self.settles * stations)


def empty_start_warnings(network: Network) -> list[str]:
    """For each norm whose window lies before the hospital, which starts empty, has filled."""
    dated = [(index, norm) for index, norm in enumerate(network.norms) if norm.during]
    if network.timeframe.is_dated or not (dated and network.step_flow.any()):
        return []
    # A backlog is today's queue, and a station that closes does begin its days empty.
    backlogs = np.repeat([route.backlog for route in network.routes], np.diff(network.first_step))
    has_backlog = network.per_station(backlogs * network.step_visits) > 0
    builds_up = ~(has_backlog | unstable(network))
    filled = fill_time(network, _NOTICEABLY_EMPTY) + builds_up * queue_memory(network)
    filled *= (network.open_share == 1) & ~network.is_unlimited & (network.census == 0)
    warnings = []
    for index, norm in dated:
        assert norm.during
        opens, closes = (norm.at[0], norm.at[0]) if norm.at else norm.during
        at = int(np.argmax(filled * network.norm_stations[index]))
        flattered_until = opens + _SLIGHT_PART * (closes - opens)
        if network.norm_stations[index, at] and filled[at] > flattered_until:
            warnings.append(
                f"The hospital starts empty, and station {network.stations[at].name!r} takes some "
                f"{network.units.words(rounded_up(filled[at]))} to fill. The window of norm "
                f"{norm.name!r} opens before that, so it asks less than a hospital that is "
                "already running would need. Give the hospital a today, which starts it full."
            )
    return warnings


def mser(series: np.ndarray) -> int:
    """How many leading values to drop so that the rest has the least standard error (White 1997).

    Only the first half is considered: further on, the statistic is ruled by chance.
    """
    drops = range(len(series) // 2 + 1)
    return int(np.argmin([series[drop:].var() / (len(series) - drop) for drop in drops]))


def memory_of(network: Network, tallies: Tallies) -> np.ndarray:
    """Each station's relaxation time, by theory and by what the run shows.

    Stations that hold each other up can be far nearer to full than theory thinks. Then their waits
    are long: an M/M/c queue's relaxation time is 4 λ times the square of the mean wait, if any.
    """
    by_theory = relaxation_time(network)
    if not network.needs.is_coupled.any():
        return by_theory
    sums = tallies.stations.sum(axis=0).T
    wait = np.maximum(ratio(sums[WAIT], sums[WAITED]) - cycle_memory(network) / 2, 0.0)
    by_run = 4 * sums[SEEN] / tallies.duration * wait**2 * network.needs.is_coupled
    return np.maximum(by_theory, slowest_of_group(network, by_run * (sums[WAITED] > _FEW_WAITS)))


def spell_of(network: Network, memory: np.ndarray) -> np.ndarray:
    """Per station: the time whose patients may all be hit by one spell of being full.

    A ward of c beds remembers for a whole stay. But it is full for only about 1 / √c of a stay at a
    time, and without a queue it then turns away only about that share of its patients.
    """
    second = network.per_station(network.step_flow * network.step_moments[1])
    stay = np.minimum(ratio(second, network.load) / network.speed, memory)
    feeling = np.minimum(_SPELL_MARGIN / np.sqrt(np.maximum(network.most_servers, 1)), 1.0)
    return np.where(network.has_rules | network.has_slots, memory, memory - stay * (1 - feeling))
