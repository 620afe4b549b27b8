"""How much capacity each station's work takes, by theory and before any queueing.

Figures are in the station's planned quantity: speed, servers, or a diary's mean places at a moment.
They give a search its bounds: the least that keeps a queue from growing without end, and so much
that more would not help.
"""

from __future__ import annotations

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model import limits
from toolkit.model.network import Network, ratio
from toolkit.planning.refusals import refusal
from toolkit.twin.discharges import more_when_full
from toolkit.twin.losses import thinned
from toolkit.twin.offered import diaries_as_servers
from toolkit.twin.refined import with_joint_bookings
from toolkit.twin.stability import FULL, insistent, is_throttled

# The rule of thumb for a busy station, from which a search or a pilot can start.
USUAL_UTILISATION = 0.85
# Ample speed makes visits a thousandth of the load, or of the shortest target.
_AMPLE_SPEED = 1000
# With no room to wait, one server loses about 1 / speed, so this brings losses to 1% of the limit.
_AMPLE_FOR_LOSSES = 100
# Ample servers cover the peak by so many standard deviations, and some more for small stations.
_AMPLE_DEVIATIONS = 12
_AMPLE_EXTRA = 20
# A station whose servers are held by a long queue elsewhere may need so many times as many.
_AMPLE_IF_HELD = 5
# Few patients are left after so many other ways in a row, unless every station on them is full.
_MOST_OTHER_WAYS = 6


class Workload:
    """Arrays run over the stations.

    Attributes
    ----------
    origin : array
        The quantity at which capacity would be 0, as a roster's smaller shifts run out first.
    offered, need : array
        What all the work takes beyond the origin, and the quantity that those who never give up
        take. Both are for as many patients as earlier stations could let through. `offered` also
        has those whom stations of a usual size would send there by an `otherwise`.
    is_known : array
        Whether `need` holds whatever the other stations get.
    """

    def __init__(self, network: Network, work_factor: np.ndarray) -> None:
        self._moments = np.array([len(s.slots.moments) if s.slots else 0 for s in network.stations])
        network = self._network = _with_places_as_servers(network, self._moments)
        self._work_factor = np.where(self._moments, 1.0, work_factor)
        plans = np.array([station.plan for station in network.stations])
        self._is_fixed = plans == "fixed"
        # A fixed station is measured in servers if its speed does not say how much it can do.
        is_counted = network.has_rules | network.setting("unit")
        self.in_servers = np.where(self._is_fixed, is_counted, plans != "speed")
        self.present = np.where(self.in_servers, network.servers, network.speed)
        # Planned shifts may cover any hour, whoever is on them today.
        self._open_share = np.where(plans == "shifts", 1.0, network.open_share)
        self.capacity_per_unit = np.where(
            self.in_servers, network.speed * self._open_share, network.mean_servers
        )
        short_of_peak = network.servers - ratio(network.mean_servers, network.open_share)
        self.origin = short_of_peak * (self.in_servers & (plans != "shifts"))
        widest = self.origin + _AMPLE_FOR_LOSSES * network.load / self.capacity_per_unit + 1
        self.theory = self._thinned_at(widest)
        self.offered = self._taken_by(self.theory, is_all=True)
        most_offered = self.offered
        if network.has_other_ways.any():
            self.offered = self._with_those_sent(widest, USUAL_UTILISATION)
            most_offered = self._with_those_sent(widest, np.inf)
        self.need = self.origin + self._taken_by(insistent(self.theory), is_all=False)
        is_gate = ~self._is_fixed & (network.can_lose | is_throttled(network))
        self.is_known = network.timeframe.has_long_run & ~network.after(is_gate)
        self.ample = self._ample(self.with_backlog + most_offered - self.offered)

    @property
    def fewest_servers(self) -> np.ndarray:
        """Enough for every team, and for one on every shift that a roster has open."""
        fewest = self._network.fewest_servers
        for at, roster in self._network.rosters.items():
            if roster.values.any():
                fewest[at] = max(fewest[at], np.ptp(roster.values[roster.values > 0]) + 1)
        return fewest

    @property
    def with_backlog(self) -> np.ndarray:
        """As `offered`, with a backlog spread over the time until it must be gone."""
        network = self._network
        waiting = np.repeat(
            [route.backlog for route in network.routes], np.diff(network.first_step)
        )
        work = network.per_station(waiting * network.step_visits * network.step_moments[0])
        due = min((n.during[0] + n.within for n in network.norms if n.during), default=np.inf)
        return self.offered + work * self._work_factor / due / self.capacity_per_unit

    def at_utilisation(self, utilisation: np.ndarray) -> np.ndarray:
        return self.origin + self.offered / utilisation

    def require_room(self, at: int, most: float) -> None:
        """Refuse a station that cannot keep up with its work even at the `most` it may have."""
        network, station = self._network, self._network.stations[at]
        quantity = (station.unit or "servers") if self.in_servers[at] else "speed"
        if self._moments[at]:
            quantity += " per moment"
        limit = "its fixed capacity" if self._is_fixed[at] else f"its max ({quantity} {most:g})"
        work = self.need[at] - self.origin[at]
        utilisation = float(ratio(work, max(most - self.origin[at], 0), np.inf))
        if utilisation >= FULL:
            hours = work * self.capacity_per_unit[at] * network.units.hours_per_week
            in_hours = "" if station.unit else f" ({hours:.2f} hours a week)"
            fault = (
                f"so its queue grows without end; it needs {quantity} above {self.need[at]:.6g}"
                + in_hours
            )
        elif utilisation * FULL > (station.max_utilisation or 1):
            fault = f"above its max_utilisation of {station.max_utilisation:.1%}"
        else:
            return
        why = (
            f"station {station.name!r} is to blame: at {limit} it is {utilisation:.1%} utilised, "
            f"{fault}"
        )
        is_it = np.arange(len(self.need)) == at
        gates = network.before(is_it) & network.can_lose & ~self._is_fixed
        raise InfeasibleError(refusal(network, at, why, gates))

    def _with_those_sent(self, widest: np.ndarray, utilisation: float) -> np.ndarray:
        """As `offered`, if the stations with other ways were planned for this utilisation.

        Each may send patients on to the next, so it takes a round for each of them.
        """
        senders, offered = self._network.has_other_ways, self.offered
        for _ in range(min(senders.sum(), _MOST_OTHER_WAYS)):
            sizes = np.where(senders, self.origin + offered / utilisation, widest)
            offered = np.maximum(offered, self._taken_by(self._thinned_at(sizes), is_all=True))
        return offered

    def _thinned_at(self, sizes: np.ndarray) -> Network:
        """With the planned quantities so large, as far as their max allows."""
        network = self._network
        if not network.step_flow.any():
            return network
        plans = np.array([station.plan for station in network.stations])
        most = np.minimum([station.max or np.inf for station in network.stations], sizes)
        sizes = np.where(self._is_fixed, self.present, np.maximum(most, self.origin + 1e-9))
        speed = np.where(plans == "speed", sizes, network.speed)
        servers = np.where(np.isin(plans, ("speed", "fixed")), network.servers, sizes)
        return with_joint_bookings(thinned(network.with_capacity(speed, servers)))

    def _taken_by(self, demand: Network, is_all: bool) -> np.ndarray:
        """How much of the planned quantity its visits keep in use, with teams and held servers."""
        work = demand.load * self._work_factor / demand.availability
        besides = demand.claimed_besides + more_when_full(demand)
        besides = besides * (is_all | (demand.claim_rate > 0))
        as_servers = work / self.capacity_per_unit + besides / self._open_share
        servers_left = np.maximum(self._network.mean_servers - besides, 1e-9)
        return np.where(self.in_servers, as_servers, work / servers_left)

    def _ample(self, offered: np.ndarray) -> np.ndarray:
        network = self.theory
        visit = ratio(network.load, network.visit_rate) * self._work_factor
        shortest = min((norm.within for norm in network.norms), default=np.inf)
        strictest = min((n.max_breach for n in network.norms if not n.is_of_mean), default=1)
        times = np.where(network.can_lose, _AMPLE_FOR_LOSSES / strictest, 0)
        speed = np.maximum(times, _AMPLE_SPEED) * np.maximum(offered, visit / shortest)

        spread = np.sqrt(ratio(network.load_variance, visit) / network.speed / self._open_share)
        peaks = [
            route.cycle.values.max() / route.cycle.mean for route in network.routes if route.cycle
        ]
        alone = max(peaks, default=1) * (2 * offered + _AMPLE_DEVIATIONS * spread)
        # All of a period's patients may have to start at one moment.
        alone *= np.maximum(self._moments, 1)
        together = sum(route.arrivals.companions for route in network.routes)
        group = network.needs.group
        pooled = np.bincount(group, network.claimed * network.is_pooled)[group]
        alone += network.census
        servers = alone + network.reserved + 2 * (self.origin + together + pooled) + _AMPLE_EXTRA
        servers = np.where(network.needs.is_held, _AMPLE_IF_HELD * servers, servers)
        servers = np.minimum(servers, limits.SERVERS_AT_STATION - 1)

        caps = np.array([station.max_utilisation or 1 for station in network.stations])
        return np.maximum(np.where(self.in_servers, servers, speed), self.at_utilisation(caps))


def _with_places_as_servers(network: Network, moments: np.ndarray) -> Network:
    """A place at every moment is a server that sees one patient at each."""
    if not moments.any():
        return network
    even = diaries_as_servers(network)
    places = np.maximum(ratio(network.places, moments), 1e-9)
    return even.with_capacity(
        np.where(moments, even.speed / places, even.speed), np.where(moments, places, even.servers)
    )
