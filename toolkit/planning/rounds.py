"""The history of a search, which observers follow as it is made."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from toolkit.model.hospital import Hospital
from toolkit.model.network import Network
from toolkit.model.stations import UNLIMITED, with_peak
from toolkit.planning.evaluation import Evaluation
from toolkit.planning.space import Space
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.tables import some_of


@dataclass(frozen=True, eq=False)
class Round:
    """One proposal of the search, and what simulation made of it.

    Attributes
    ----------
    stage : {"search", "certificate"}
    stations : dict
        Each station's ``speed`` and ``servers``, and any ``shifts``, ``slots`` or ``changes``.
    predicted, norms : dict
        Each norm's breach, or its mean, as the search foresaw it, and by simulation.
    passed : bool
        Whether the simulation showed every norm to be met.
    restart, situation, step, twin_steps
        For the iterative method: which restart; the thesis's situation 1, 2 or 3, or 4 when only
        the smaller allocation passed; δ relative to its first value; and the QNA iterations.
    """

    number: int
    stage: str
    stations: dict[str, dict[str, Any]]
    cost: float
    predicted: dict[str, float]
    norms: dict[str, NormResult]
    passed: bool
    verdict: str
    visits: int
    restart: int | None = None
    situation: int | None = None
    step: float | None = None
    twin_steps: int | None = None
    _source: Any = field(default=None, repr=False)

    @property
    def hospital(self) -> Hospital:
        """A copy of the hospital with this round's capacities."""
        return staffed(self._source, self.stations)


def capacities(hospital: Hospital, network: Network) -> dict[str, dict[str, Any]]:
    """Each station's speed and servers in `network`, in the form that `hospital` has them."""
    found: dict[str, dict[str, Any]] = {}
    for station, speed, servers in zip(
        network.stations, network.speed.tolist(), network.servers, strict=True
    ):
        node = hospital.graph.nodes[station.name]
        found[station.name] = {
            "speed": speed,
            "servers": with_peak(node.get("servers"), round(servers)),
        }
        if station.shifts and (roster := station.roster):
            staff = {shift.name: shift.staff for shift in station.shifts.shifts}
            cycle = {
                "period": roster.period,
                "from": roster.starts.tolist(),
                "values": roster.values.astype(int).tolist(),
            }
            if not node.get("shifts"):
                cycle = {
                    **node["servers"],
                    "values": [staff.get(str(at), 0) for at in node["servers"]["from"]],
                }
            found[station.name] |= {"servers": cycle, "shifts": staff}
        if diary := station.slots:
            places = dict(zip(diary.names, diary.places.tolist(), strict=True))
            found[station.name] |= {"servers": UNLIMITED, "slots": places}
        if adds := {own.name: own.add for own in station.changes if own.add is not None}:
            found[station.name]["changes"] = adds
    return found


def staffed(hospital: Hospital, stations: dict[str, dict[str, Any]]) -> Hospital:
    """What has not changed stays as the user wrote it."""
    result = hospital.copy()
    for name, capacity in stations.items():
        node = result.graph.nodes[name]
        if node.get("shifts"):
            node["shifts"] = {
                key: {**x, "staff": capacity["shifts"][key]} for key, x in node["shifts"].items()
            }
        for change, added in capacity.get("changes", {}).items():
            node["changes"] = {**node["changes"], change: {**node["changes"][change], "add": added}}
        if node.get("slots"):
            places = [capacity["slots"][str(moment)] for moment in node["slots"]["at"]]
            if not np.all(np.equal(places, node["slots"]["places"])):
                node["slots"] = {**node["slots"], "places": places}
        has_servers = not (node.get("shifts") or node.get("slots"))
        for key in ("speed", "servers") if has_servers else ("speed",):
            if not _is_same(capacity[key], node.get(key)):
                node[key] = copy.deepcopy(capacity[key])
    return result


def _is_same(planned: Any, given: Any) -> bool:
    if isinstance(planned, dict):
        return planned["values"] == list(given["values"])
    return planned == given


class History:
    """Keeps the rounds. `proposal` is the latest allocation, in case the search is cut short."""

    def __init__(
        self, hospital: Hospital, space: Space, observer: Callable[[Round], Any] | None
    ) -> None:
        self._hospital = hospital
        self._space = space
        self._observer = observer
        self.rounds: list[Round] = []
        self._allocations: list[np.ndarray] = []
        self.proposal = space.lower

    def add(
        self,
        allocation: np.ndarray,
        expected: np.ndarray,
        norms: dict[str, NormResult],
        **details: Any,
    ) -> None:
        """`expected` has the ratios that the search foresaw."""
        network = self._space.network(allocation)
        figures = expected * [norm.limit for norm in network.norms]
        self.rounds.append(
            Round(
                number=len(self.rounds) + 1,
                stations=capacities(self._hospital, network),
                cost=network.cost,
                predicted=dict(zip(norms, figures.tolist(), strict=True)),
                norms=norms,
                _source=self._hospital,
                **details,
            )
        )
        self._allocations.append(allocation)
        if self._observer:
            self._observer(self.rounds[-1])

    def add_search(
        self, allocation: np.ndarray, evaluation: Evaluation, expected: np.ndarray | None = None
    ) -> None:
        """Where the search foresaw nothing, its own run stands in."""
        norms = evaluation.norms()
        self.add(
            allocation,
            evaluation.norm_ratios if expected is None else expected,
            norms,
            stage="search",
            passed=all(norm.met for norm in norms.values()),
            verdict=verdict_on(norms),
            visits=evaluation.visits,
        )

    def passed_but_uncertified(self) -> list[np.ndarray]:
        """The allocations that a sound interval has shown to be enough, but no certificate yet."""
        pairs = list(zip(self.rounds, self._allocations, strict=True))
        offered = {tuple(x) for entry, x in pairs if entry.stage == "certificate"}
        return [
            x
            for entry, x in pairs
            if entry.passed and not entry.situation and tuple(x) not in offered
        ]

    def best_so_far(self) -> tuple[np.ndarray, dict[str, NormResult]]:
        """The cheapest round that looked good, or else the latest proposal."""
        good = [n for n, entry in enumerate(self.rounds) if _looks_good(entry)]
        if not good:
            return self.proposal, {}
        best = min(good, key=lambda n: self.rounds[n].cost)
        return self._allocations[best], self.rounds[best].norms


def _looks_good(entry: Round) -> bool:
    is_within = all(norm.ratio.mean <= 1 for norm in entry.norms.values())
    return entry.passed or entry.situation is None and is_within


def verdict_on(norms: dict[str, NormResult]) -> str:
    if missed := [name for name, norm in norms.items() if norm.verdict == "no"]:
        return f"misses {some_of(missed, 3)}"
    return "meets every norm" if all(n.met for n in norms.values()) else "too close to call"
