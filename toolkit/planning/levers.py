"""What the Optimiser may change, and within which bounds.

An *allocation* is an array with each station's planned quantity: its speed, or its servers.
"""

from __future__ import annotations

import numpy as np

from toolkit.errors import InfeasibleError
from toolkit.model import limits
from toolkit.model.network import Network, ratio

DEFAULT_UTILISATION = 0.95
# "Just stable", for a station that a norm will raise from there.
HIGHEST_UTILISATION = 0.9995
_IDLE_SPEED = 0.001


class Levers:
    """`work_factor` is how much more work custom components make than the model states."""

    def __init__(self, network: Network, work_factor: np.ndarray) -> None:
        self._network = network
        self.work_factor = work_factor
        stations = network.stations
        self.plans_servers = np.array([s.plan == "servers" for s in stations])
        self.is_fixed = np.array([s.plan == "fixed" for s in stations])
        self.in_norm = network.norm_stations.any(axis=0)
        self.present = np.where(self.plans_servers, network.servers, network.speed)
        self.capacity_per_unit = np.where(self.plans_servers, network.speed, network.servers)
        self.unit_cost = self.capacity_per_unit * [s.cost for s in stations]
        self.need = network.load * work_factor / self.capacity_per_unit  # 100% utilisation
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
    def weight(self) -> np.ndarray:
        """Cost per unit for a search, in which even free capacity must be worth something."""
        costs = ratio(self.unit_cost, self.capacity_per_unit)
        least = 1e-3 * costs[costs > 0].min() if costs.any() else 1.0
        return np.maximum(costs, least) * self.capacity_per_unit

    def cost(self, allocation: np.ndarray) -> float:
        return float(self.unit_cost @ allocation)

    def network(self, allocation: np.ndarray) -> Network:
        """The network to simulate."""
        network = self._network
        return network.with_capacity(
            np.where(self.plans_servers, network.speed, allocation),
            np.where(self.plans_servers, allocation, network.servers),
        )

    def effective(self, allocation: np.ndarray) -> Network:
        """The network to do theory on: extra work shows as a lower speed."""
        network = self.network(allocation)
        return network.with_capacity(network.speed / self.work_factor, network.servers)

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
        stated = np.array([s.max_utilisation or 0.0 for s in stations])
        least = np.maximum([s.min or 0.0 for s in stations], self.increment)
        least[(least == 0) & (self.need == 0)] = _IDLE_SPEED
        most = np.array([s.max or np.inf for s in stations], float)
        most[self.plans_servers] = np.minimum(most, limits.SERVERS_AT_STATION)[self.plans_servers]
        most = np.where(np.isinf(most), most, self._on_grid(np.minimum(most, 1e30), np.floor))
        least = self._on_grid(least, np.ceil)
        least[self.is_fixed] = most[self.is_fixed] = self.present[self.is_fixed]
        for index in range(len(stations)):
            self._refuse_impossible(index, least[index], most[index])
        wanted = self.need / np.where(stated > 0, stated, default)
        lower = np.minimum(self._on_grid(np.maximum(least, wanted), np.ceil), most)
        ample = self._on_grid(np.maximum(self._ample(), lower), np.ceil)
        for index in np.flatnonzero(~self.in_norm & ~self.is_fixed).tolist():
            self.notes.append(self._note_on_no_norm(index, lower[index]))
        return lower, np.where(self.in_norm, np.minimum(most, ample), lower)

    def _ample(self) -> np.ndarray:
        """So much capacity that more would make no difference."""
        network = self._network
        shortest = min((norm.within for norm in network.norms), default=1.0)
        work = ratio(network.load, network.visit_rate) * self.work_factor
        servers = self.need + 12 * np.sqrt(network.load_variance / np.maximum(work, 1e-300)
                                           / network.speed) + 20  # fmt: skip
        return np.where(self.plans_servers, servers, 1000 * np.maximum(self.need, work / shortest))

    def _refuse_impossible(self, index: int, least: float, most: float) -> None:
        network, station = self._network, self._network.stations[index]
        quantity = "servers" if self.plans_servers[index] else "speed"
        limit = "its fixed capacity" if self.is_fixed[index] else f"its max ({quantity} {most:g})"
        utilisation = self.need[index] / most if most else np.inf
        if least > most:
            cause = f"no multiple of its increment ({station.increment:g}) is within min and max"
        elif utilisation >= 1 - 1e-9:
            hours = network.load[index] * self.work_factor[index] * network.units.hours_per_week
            cause = (
                f"at {limit} it is {utilisation:.1%} utilised, so its queue grows without end; it "
                f"needs {quantity} above {self.need[index]:.6g} ({hours:.2f} hours a week)"
            )
        elif utilisation > (station.max_utilisation or 1) * (1 + 1e-9):
            cause = (
                f"at {limit} it is {utilisation:.1%} utilised, above its max_utilisation of "
                f"{station.max_utilisation:.1%}"
            )
        else:
            return
        norms = [
            repr(network.norms[n].name) for n in np.flatnonzero(network.norm_stations[:, index])
        ]
        subject = f"norm {', '.join(norms[:5])} cannot be met" if norms else "there is no plan"
        raise InfeasibleError(f"{subject}, because of station {station.name!r}: {cause}")

    def _note_on_no_norm(self, index: int, planned: float) -> str:
        station = self._network.stations[index]
        if not self.need[index]:
            return f"No work reaches station {station.name!r}, so it gets the least it can have."
        cap, utilisation = (
            station.max_utilisation or DEFAULT_UTILISATION,
            self.need[index] / planned,
        )
        note = f"Station {station.name!r} is in no norm, so it is planned to its max_utilisation"
        if utilisation > cap * (1 + 1e-9):
            return f"{note} of {cap:.0%} as far as its max allows, which is {utilisation:.1%}."
        return f"{note} of {cap * 100:g}%, whatever the wait."
