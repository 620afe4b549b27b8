"""What the Optimiser may change, and within which bounds.

An *allocation* is an array with each station's planned quantity: its speed, or its servers (with a
roster, those of the largest shift; every open shift changes by as many).
"""

from __future__ import annotations

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model import limits
from toolkit.model.network import Network, ratio
from toolkit.twin.losses import thinned
from toolkit.twin.refined import with_joint_bookings
from toolkit.twin.stability import insistent

DEFAULT_UTILISATION = 0.95
# "Just stable", for a station that a norm will raise from there.
HIGHEST_UTILISATION = 0.9995
# The same where stations hold each other up, which costs them some of their capacity.
_HIGHEST_IF_COUPLED = 0.98
# A station whose servers are held by a long queue elsewhere may need so many times as many.
_AMPLE_IF_HELD = 5
# So small a share counts as nothing: of the cheapest price, and of the work on offer.
_TOKEN = 1e-3
# Capacity beyond which more makes no difference. In speed: so many times the load, and for losses
# at least so many over the strictest limit. In servers: so many standard deviations, and some more.
_AMPLE_SPEED, _AMPLE_FOR_LOSSES, _AMPLE_DEVIATIONS, _AMPLE_EXTRA = 1000, 100, 12, 20
_MOST_NAMED = 5
# For a station that no work reaches.
_IDLE_SPEED = 0.001


class DecisionSpace:
    """`work_factor` is how much more work custom components make than the model states."""

    def __init__(self, network: Network, work_factor: np.ndarray) -> None:
        self._network = network
        self.work_factor = work_factor
        stations = network.stations
        # A fixed station is measured in servers if its speed does not say how much it can do.
        in_servers = (network.has_rules | network.setting("unit")) & [
            s.plan == "fixed" for s in stations
        ]
        self.plans_servers = in_servers | [s.plan == "servers" for s in stations]
        self.is_fixed = np.array([s.plan == "fixed" for s in stations])
        self.in_norm = network.in_norm
        self.present = np.where(self.plans_servers, network.servers, network.speed)
        self.capacity_per_unit = np.where(
            self.plans_servers, network.speed * network.open_share, network.mean_servers
        )
        self._prices = np.array([s.price for s in stations])
        # The planned quantity at which capacity would be 0, as smaller shifts run out first.
        self._origin = self.plans_servers * (
            network.servers - network.mean_servers / network.open_share
        )
        self._theory = self._with_fewest_losses()
        self._offered = self._taken_up_by(self._theory)
        # At or under this, the queue grows without end.
        self.need = self._origin + self._taken_up_by(insistent(self._theory), is_all=False)
        self.increment = np.array([s.increment or float(s.plan == "servers") for s in stations])
        self.increment[self.is_fixed] = 0
        self.notes: list[str] = []
        self.lower, self.upper = self._bounds()

    @property
    def is_free(self) -> np.ndarray:
        return self.upper > self.lower

    @property
    def is_stepped(self) -> np.ndarray:
        return self.is_free & (self.increment > 0)

    @property
    def is_mixed(self) -> bool:
        """Whether some stations move in whole steps and others smoothly."""
        return 0 < int(self.is_stepped.sum()) < int(self.is_free.sum())

    @property
    def weight(self) -> np.ndarray:
        """Cost per unit for a search, in which even free capacity must be worth something."""
        costs = self._prices
        least = _TOKEN * costs[costs > 0].min() if costs.any() else 1.0
        return np.maximum(costs, least) * self.capacity_per_unit

    def cost(self, allocation: np.ndarray) -> float:
        return self.network(allocation).cost

    def network(self, allocation: np.ndarray) -> Network:
        """The network to simulate."""
        return self._network.with_capacity(*self._speed_and_servers(allocation))

    def effective(self, allocation: np.ndarray) -> Network:
        """The network to do theory on: extra work shows as a lower speed."""
        speed, servers = self._speed_and_servers(allocation)
        return self._theory.with_capacity(speed / self.work_factor, servers)

    def _speed_and_servers(self, allocation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (
            np.where(self.plans_servers, self._network.speed, allocation),
            np.where(self.plans_servers, allocation, self._network.servers),
        )

    def _with_fewest_losses(self) -> Network:
        """Later stations are planned for all the patients that earlier ones might let through."""
        stations = self._network.stations
        ample = self._origin + _AMPLE_FOR_LOSSES * self._network.load / self.capacity_per_unit + 1
        most = np.minimum([station.max or np.inf for station in stations], ample)
        widest = np.where(self.is_fixed, self.present, np.maximum(most, self._origin + 1e-9))
        return with_joint_bookings(thinned(self.network(widest)))

    def _taken_up_by(self, demand: Network, is_all: bool = True) -> np.ndarray:
        """How much of the planned quantity its visits keep in use, with teams and held servers."""
        work = demand.load * self.work_factor / demand.availability
        besides = demand.claimed_besides * (is_all | (demand.claim_rate > 0))
        as_servers = work / self.capacity_per_unit + besides / demand.open_share
        servers_left = np.maximum(self._network.mean_servers - besides, 1e-9)
        return np.where(self.plans_servers, as_servers, work / servers_left)

    def spare(self, allocation: np.ndarray) -> np.ndarray:
        return np.maximum(allocation - self.need, 1e-9 * allocation)

    def rounded_up(self, allocation: np.ndarray) -> np.ndarray:
        return np.clip(self._on_grid(allocation, np.ceil), self.lower, self.upper)

    def rounded_down(self, allocation: np.ndarray) -> np.ndarray:
        return np.clip(self._on_grid(allocation, np.floor), self.lower, self.upper)

    def _on_grid(self, allocation: np.ndarray, rounding: np.ufunc) -> np.ndarray:
        steps = ratio(allocation, self.increment)
        steps = np.where(np.abs(steps - np.rint(steps)) < 1e-9, np.rint(steps), rounding(steps))
        tidy = [float(f"{value:.12g}") for value in steps * self.increment]
        return np.where(self.increment > 0, tidy, allocation)

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        stations = self._network.stations
        default = np.where(self.in_norm, HIGHEST_UTILISATION, DEFAULT_UTILISATION)
        is_coupled = self._network.needs.is_coupled
        default = np.where(is_coupled, np.minimum(default, _HIGHEST_IF_COUPLED), default)
        stated = np.array([s.max_utilisation or 0.0 for s in stations])
        least = np.maximum([s.min or 0.0 for s in stations], self.increment)
        least = np.where(
            least > 0, least, np.where(self._offered > 0, _TOKEN * self._offered, _IDLE_SPEED)
        )
        for index, roster in self._network.rosters.items():
            if self.plans_servers[index]:
                least[index] = max(least[index], np.ptp(roster.values[roster.values > 0]) + 1)
        least = np.where(self.plans_servers, np.maximum(least, self._network.fewest_servers), least)
        most = np.array([s.max or np.inf for s in stations], float)
        most[self.plans_servers] = np.minimum(most, limits.SERVERS_AT_STATION)[self.plans_servers]
        most = np.where(np.isinf(most), most, self._on_grid(np.minimum(most, 1e30), np.floor))
        least = self._on_grid(least, np.ceil)
        least[self.is_fixed] = most[self.is_fixed] = self.present[self.is_fixed]
        for index in range(len(stations)):
            self._refuse_impossible(index, least[index], most[index])
        # A station that can lose patients may have less than the work on offer, if its norms allow.
        work = np.where(self.in_norm & (stated == 0), self.need - self._origin, self._offered)
        wanted = self._origin + work / np.where(stated > 0, stated, default)
        lower = np.minimum(self._on_grid(np.maximum(least, wanted), np.ceil), most)
        ample = self._on_grid(np.maximum(self._ample(), lower), np.ceil)
        for index in np.flatnonzero(~self.in_norm & ~self.is_fixed).tolist():
            self.notes.append(self._note_on_no_norm(index, lower[index]))
        return lower, np.where(self.in_norm, np.minimum(most, ample), lower)

    def _ample(self) -> np.ndarray:
        """So much capacity that more would make no difference."""
        network, offered = self._theory, self._offered
        shortest = min(norm.within for norm in network.norms)
        strictest = min(norm.max_breach for norm in network.norms)
        work = ratio(network.load, network.visit_rate) * self.work_factor
        spread = np.sqrt(ratio(network.load_variance, work) / network.speed / network.open_share)
        peaks = [route.cycle.values.max() / route.rate for route in network.routes if route.cycle]
        servers = (
            2 * self._origin
            + max(peaks, default=1) * (offered + _AMPLE_DEVIATIONS * spread)
            + _AMPLE_EXTRA
        )
        if network.has_rules.any() or network.step_companions.any():
            servers = self._ample_if_shared(servers + offered)
        times = np.where(
            network.can_lose, max(_AMPLE_SPEED, _AMPLE_FOR_LOSSES / strictest), _AMPLE_SPEED
        )
        return np.where(self.plans_servers, servers, times * np.maximum(offered, work / shortest))

    def _ample_if_shared(self, alone: np.ndarray) -> np.ndarray:
        network, needs = self._network, self._network.needs
        together = sum(route.arrivals.companions for route in network.routes)
        pooled = np.bincount(needs.group, network.claimed * network.is_pooled)[needs.group]
        is_held = needs.is_held
        return (alone + network.reserved + 2 * (together + pooled)) * _AMPLE_IF_HELD**is_held

    def _refuse_impossible(self, index: int, least: float, most: float) -> None:
        network, station = self._network, self._network.stations[index]
        quantity = (station.unit or "servers") if self.plans_servers[index] else "speed"
        limit = "its fixed capacity" if self.is_fixed[index] else f"its max ({quantity} {most:g})"
        utilisation = self._utilisation(index, self.need[index] - self._origin[index], most)
        if least > most:
            cause = (
                f"its min, increment and roster need {quantity} {least:g}, which is above its max"
            )
        elif utilisation >= 1 - 1e-9:
            capacity = (self.need - self._origin)[index] * self.capacity_per_unit[index]
            hours = f" ({capacity * network.units.hours_per_week:.2f} hours a week)"
            cause = (
                f"at {limit} it is {utilisation:.1%} utilised, so its queue grows without end; it "
                f"needs {quantity} above {self.need[index]:.6g}{'' if station.unit else hours}"
            )
        elif utilisation > (station.max_utilisation or 1) * (1 + 1e-9):
            cause = (
                f"at {limit} it is {utilisation:.1%} utilised, above its max_utilisation of "
                f"{station.max_utilisation:.1%}"
            )
        else:
            return
        gates = network.before(np.arange(len(self.need)) == index) & network.can_lose
        gates &= ~self.is_fixed & (least <= most)
        norms = np.flatnonzero(network.norm_stations[:, index]).tolist()
        raise InfeasibleError(
            refusal(network, norms, f"station {station.name!r} is to blame: {cause}", gates)
        )

    def _utilisation(self, index: int, work: float, planned: float) -> float:
        capacity = planned - self._origin[index]
        return work / capacity if capacity > 0 else np.inf

    def _note_on_no_norm(self, index: int, planned: float) -> str:
        station = self._network.stations[index]
        if not self._offered[index]:
            return f"No work reaches station {station.name!r}, so it gets the least it can have."
        cap, utilisation = (
            station.max_utilisation or DEFAULT_UTILISATION,
            self._utilisation(index, self._offered[index], planned),
        )
        note = f"Station {station.name!r} is in no norm, so it is planned to its max_utilisation"
        if utilisation > cap * (1 + 1e-9):
            return f"{note} of {cap:.0%} as far as its max allows, which is {utilisation:.1%}."
        return f"{note} of {cap * 100:g}%, whatever the wait."


def refusal(network: Network, norms: list[int], why: str, feeds: np.ndarray | None = None) -> str:
    """Says "cannot" only if no planned station `feeds` the one at fault, and so might spare it."""
    named = ", ".join(repr(network.norms[n].name) for n in norms[:_MOST_NAMED])
    if feeds is None or not feeds.any():
        return f"{f'norm {named} cannot be met' if norms else 'there is no plan'}: {why}"
    earlier = ", ".join(repr(network.stations[n].name) for n in np.flatnonzero(feeds)[:_MOST_NAMED])
    return (
        f"no plan was found{f' for norm {named}' * bool(norms)}: {why}. One may still exist with "
        f"less capacity at {earlier}, which would pass patients on more slowly: give that a max"
    )
