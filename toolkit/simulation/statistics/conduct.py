"""Sums of what custom components made patients do: their moves, and the work of their visits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from toolkit.model.network import NO_STATION, Network
from toolkit.simulation.ledger import DONE, GAVE_UP

HOME = -1
# The columns of `Conduct.steps`, and of `Conduct.stations`.
FINISHED, WORK, GIVEN_UP = range(3)
STATED, TAKEN, INTERRUPTED = range(3)


@dataclass(eq=False)
class Conduct:
    moves: Counter[tuple[int, int]]  # from a step to a step, or HOME
    steps: np.ndarray
    stations: np.ndarray  # of the visits that each finished: their work at speed 1, and their time

    @classmethod
    def empty(cls, network: Network) -> Conduct:
        steps, stations = len(network.step_station), len(network.stations)
        return cls(Counter(), np.zeros((steps, 3)), np.zeros((stations, 3)))

    @classmethod
    def joined(cls, runs: Sequence[Conduct]) -> Conduct:
        return cls(
            sum((run.moves for run in runs), Counter()),
            np.sum([run.steps for run in runs], axis=0),
            np.sum([run.stations for run in runs], axis=0),
        )

    def add(self, records: np.ndarray) -> None:
        """Each patient's records are together, and in their order."""
        goes_on = np.append(records["number"][1:] == records["number"][:-1], False)[: len(records)]
        following = np.where(goes_on, np.roll(records["step"], -1).astype(int), HOME)
        is_done = records["state"] == DONE
        done = records[is_done]
        self.moves.update(zip(done["step"].tolist(), following[is_done].tolist(), strict=True))

        np.add.at(self.steps[:, FINISHED], done["step"], 1)
        np.add.at(self.steps[:, WORK], done["step"], done["work"])
        np.add.at(self.steps[:, GIVEN_UP], records["step"][records["state"] == GAVE_UP], 1)

        visits = done[done["station"] != NO_STATION]
        taken = visits["ended"] - visits["started"] - visits["interrupted"]
        columns = np.column_stack([visits["work"], taken, visits["interrupted"]])
        np.add.at(self.stations, visits["served_at"], columns)
