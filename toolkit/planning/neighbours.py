"""Which moves from an allocation are worth simulating, by the effects of its single steps.

A step multiplies the breaches in each stretch by a factor of its own. So dropping one shift and
adding another that overlaps it nearly cancel, as they do in truth. These are the simulated
gradients of Atlason, Epelman and Henderson's cutting planes, but taken anew at each allocation
and used only to rank moves, so that nothing rests on more capacity being better.
"""

from __future__ import annotations

import itertools

import numpy as np

from toolkit.planning.direct.judge import Judge
from toolkit.planning.direct.levers import tidy

# With so many levers, every combination of up to so many steps is ranked.
_REACH = {1: 12, 2: 8, 3: 5, 4: 3, 5: 2, 6: 1, 7: 1, 8: 1}
# Beyond that: after each of these numbers of steps up, steps down for as long as the norms allow.
_STEPS_UP = (0, 1, 2, 4, 8)
# Added to each cell's breaches, as a share of its limit, so that none at all have a logarithm.
_FLOOR = 0.02
_RULED_OUT = 5.0  # the effect of a step that theory forbids, on the logarithm of every breach
_TOO_STRAINED = 1.6


class Moves:
    """A *move* has a whole number of `steps` for each lever."""

    def __init__(self, judge: Judge, allocation: np.ndarray, steps: np.ndarray) -> None:
        self._judge, self._levers, self._from, self._steps = judge, judge.levers, allocation, steps
        self._prices, singles = judge.levers.prices * steps, np.eye(len(steps))
        self._most = np.floor((self._levers.upper - allocation) / steps + 1e-9)
        self._least = np.ceil((self._levers.lower - allocation) / steps - 1e-9)
        tried = [
            self.applied(np.clip(move, self._least, self._most)) for move in (*singles, *-singles)
        ]
        here, *others = judge.read([allocation, *tried])
        assert here
        self._floor = 0.5 + _FLOOR / np.maximum(here.weights.max(axis=0), 1e-9) / np.maximum(
            (here.weights > 0).sum(axis=1).max(), 1
        )
        self._logs = np.log(here.hits + self._floor)
        effects = [
            np.log(r.hits + self._floor) - self._logs if r else 0 * self._logs + _RULED_OUT
            for r in others
        ]
        self._up, self._down = np.split(np.array(effects), 2)
        # The short run gives the effects, and the longest that there is the level.
        known = judge.best_known(allocation)[0].strain
        self._weights = (
            here.weights
            * ((known + _FLOOR) / (here.strain + _FLOOR) / judge.aim[here.norm])[:, None]
        )

    def applied(self, move: np.ndarray) -> np.ndarray:
        return tidy(self._from + move * self._steps)

    def strain(self, moves: np.ndarray) -> np.ndarray:
        """The highest that each move is expected to leave."""
        logs = self._logs + moves.clip(0) @ self._up + (-moves).clip(0) @ self._down
        return ((np.exp(np.minimum(logs, 50)) - self._floor) @ self._weights.T).max(axis=-1)

    def cheaper(self) -> list[np.ndarray]:
        """First the cheapest that are expected to pass, then those that miss by least."""
        moves = self._candidates()
        saving, strain = -moves @ self._prices, self.strain(moves)
        is_single = np.abs(moves).sum(axis=1) == 1
        keep = (saving > 1e-9 * self._prices.max()) & ((strain < _TOO_STRAINED) | is_single)
        moves, saving, strain = moves[keep], saving[keep].round(9), strain[keep]
        # Of moves that save the same, the two with most to spare stand for the rest.
        order = np.lexsort([strain, -saving])
        rank = np.arange(len(order)) - np.searchsorted(-saving[order], -saving[order])
        hopeful = order[(strain[order] <= 1) & (rank < 2)]
        spread = hopeful[
            np.unique(np.geomspace(1, len(hopeful) or 1, 8).astype(int) - 1)[: len(hopeful)]
        ]
        others = [n for n in np.argsort(strain, kind="stable") if n not in spread]
        # A step that changes nothing yet tells nothing of the next, so single steps are all tried.
        singles = np.flatnonzero(np.abs(moves).sum(axis=1) == 1)
        chosen = dict.fromkeys(
            [*spread, *others[: 8 + 2 * min(len(self._steps), max(_REACH))], *singles]
        )
        return [self.applied(move) for move in moves[list(chosen)]]

    def drops(self) -> list[np.ndarray]:
        """What to take off for one step down at each lever, the most promising first."""
        moves = -np.eye(len(self._steps))
        strain = self.strain(moves)
        order = np.argsort((self._total(moves) - self._total(0 * self._steps)) / self._prices)
        return [-moves[n] * self._steps for n in order if strain[n] <= 1]

    def easier(self) -> list[np.ndarray]:
        """Moves at the same cost, by the strain that they should leave; none among many levers."""
        if len(self._steps) not in _REACH:
            return []
        moves = self._candidates()
        moves = moves[
            (np.abs(moves @ self._prices) < 1e-9 * self._prices.max()) & moves.any(axis=1)
        ]
        return [
            self.applied(move) for move in moves[np.argsort(self.strain(moves), kind="stable")[:8]]
        ]

    def _candidates(self) -> np.ndarray:
        count, singles = len(self._steps), np.eye(len(self._steps))
        if count in _REACH:
            moves = np.array(
                list(itertools.product(range(-_REACH[count], _REACH[count] + 1), repeat=count)),
                float,
            )
        else:
            swaps = (singles[:, None] - singles).reshape(-1, count)
            moves = np.unique(
                [*swaps, *-singles, *(m for up in _STEPS_UP for m in self._greedy(up))], axis=0
            )
        return moves[((moves >= self._least) & (moves <= self._most)).all(axis=1)]

    def _greedy(self, steps_up: int) -> list[np.ndarray]:
        """Each lever moves once: up where that eases most for its price, then down where least."""
        move, path = np.zeros(len(self._steps)), []
        for way in [1] * steps_up + [-1] * len(move):
            free = np.flatnonzero((move == 0) & ((self._most if way > 0 else self._least) != 0))
            options = move + way * np.eye(len(move))[free]
            strain = self.strain(options)
            if not len(free) or way < 0 and strain.min() > 1:
                break
            change = (self._total(options) - self._total(move)) / self._prices[free]
            move = options[np.where((strain <= 1) | (way > 0), change, np.inf).argmin()]
            path.append(move)
        return path

    def _total(self, moves: np.ndarray) -> np.ndarray:
        """All strains together, with the highest counting most."""
        logs = self._logs + moves.clip(0) @ self._up + (-moves).clip(0) @ self._down
        return ((np.exp(np.minimum(logs, 20)) @ self._weights.T) ** 3).sum(axis=-1)
