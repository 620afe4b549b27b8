"""Which moves from an allocation are worth simulating, by the effects of its single steps.

One step up and one down are simulated for every variable, on the same patients. A step is taken to
multiply the breaches in each stretch by a factor of its own, so that dropping one shift and adding
another that overlaps it nearly cancel, as they do in truth. These are the simulated gradients of
Atlason, Epelman and Henderson (2004). Their cutting planes are valid only if more capacity is
always better, so here the effects are taken anew at each allocation, and only rank the moves.
"""

from __future__ import annotations

import itertools

import numpy as np

from toolkit.planning.evaluation import Evaluation
from toolkit.planning.screening import Screen
from toolkit.planning.space import Space, tidy

# By the number of variables: every combination of up to so many steps is ranked, which makes some
# thousands at most.
_REACH = {1: 12, 2: 8, 3: 5, 4: 3, 5: 2, 6: 1, 7: 1, 8: 1}
# With more variables: after each of these numbers of steps up, steps down while the norms allow.
_STEPS_UP = (0, 1, 2, 4, 8)
# Added to each ratio, so that a cell without any breach has a logarithm.
_FLOOR = 0.02
# The effect of a step that fails, on the logarithm of every breach: some 150 times as many.
_FAILED_STEP = 5.0
# The effects can be this far off, so a move that is expected to miss by less is still tried.
_WORTH_TRYING = 1.6
# So many moves of each kind are simulated before the effects are given up on.
_TRIED = 8
# Work that all overflowed would count as costing this share more, at the price of the cheapest
# station that can do it. So one patient in ten on another ward weighs as 0.5% of the cost, and
# overflow never outweighs a ward that is half the price.
_OVERFLOW_WEIGHT = 0.5
# A move must save this share of the cheapest step, or chance in the overflow would keep it moving.
_LEAST_SAVING = 0.01


def objective(space: Space, allocation: np.ndarray, evaluation: Evaluation) -> float:
    """The cost, and a little for overflow that no norm limits. Squares prefer it spread evenly."""
    network, penalty = evaluation.network, 0.0
    if network.is_pooled.any():
        prices = [station.price for station in network.stations]
        cheapest = [min(prices[at] for at in n.stations) if n else 0 for n in network.needs.of_step]
        is_left_free = np.ones(len(cheapest), bool)
        for norm in network.norms:
            for route, steps in norm.steps.items() if norm.is_of_overflow else ():
                is_left_free[network.first_step[route] + steps] = False
        cost_of_work = network.per_station(network.step_load * cheapest * is_left_free)
        penalty = _OVERFLOW_WEIGHT * float(cost_of_work @ evaluation.overflow**2)
    return float(space.prices @ allocation + penalty)


class Neighbours:
    """A *move* has a whole number of steps for each variable that has a size in `steps`."""

    def __init__(self, screen: Screen, allocation: np.ndarray, steps: np.ndarray) -> None:
        space = self._space = screen.space
        self._from = allocation
        self._variables = np.flatnonzero(space.is_free & (steps > 0))
        self._steps = steps[self._variables]
        self._prices = space.prices[self._variables] * self._steps
        self._most = np.floor((space.upper - allocation)[self._variables] / self._steps + 1e-9)
        self._least = np.ceil((space.lower - allocation)[self._variables] / self._steps - 1e-9)
        self.least_saving = _LEAST_SAVING * self._prices.min()

        singles = np.eye(len(self._variables))
        tried = [self._applied(np.clip(x, self._least, self._most)) for x in (*singles, *-singles)]
        here, *others = screen.evaluate_all([allocation, *tried])
        cells = self._cells = here.cells
        sizes = np.diff(cells.firsts, append=len(cells.totals))
        self._floor = np.repeat(_FLOOR * cells.allowed / sizes, sizes) + 1e-9
        self._logs = np.log(cells.totals + self._floor)
        self._effects = np.array([self._effect(other) for other in others])
        now = objective(space, allocation, here)
        self._costs = np.array(
            [
                0.0 if other.failure else objective(space, x, other) - now
                for x, other in zip(tried, others, strict=True)
            ]
        )
        is_failed = np.array([bool(other.failure) for other in others])
        self._costs[is_failed] = np.concatenate([self._prices, -self._prices])[is_failed]
        # The short run gives the effects, and the longest that there is the level.
        known = screen.best_known(allocation).ratios
        self._scale = (known + _FLOOR) / (here.ratios + _FLOOR) / screen.targets[here.norm_of]

    def cheaper(self) -> list[np.ndarray]:
        """First the cheapest that are expected to pass, then those that miss by least."""
        moves = self._candidates()
        savings, worst = -self._by_way(moves) @ self._costs, self._worst(moves)
        is_hopeful = (savings > self.least_saving) & (worst < _WORTH_TRYING)
        is_hopeful &= moves @ self._prices <= self.least_saving  # less overflow buys no capacity
        moves, savings, worst = moves[is_hopeful], savings[is_hopeful].round(9), worst[is_hopeful]
        # Of moves that save the same, the two with most to spare stand for the rest.
        order = np.lexsort([worst, -savings])
        rank = np.arange(len(order)) - np.searchsorted(-savings[order], -savings[order])
        passing = order[(worst[order] <= 1) & (rank < 2)]
        # The boldest often fail, so those tried are spread from the boldest to the safest.
        places = np.geomspace(1, len(passing), _TRIED).astype(int) - 1 if len(passing) else []
        first = list(dict.fromkeys(passing[places].tolist()))
        others = [n for n in _best_of_each_size(moves, worst).tolist() if n not in first]
        chosen = first + others[: _TRIED + 2 * min(len(self._variables), _TRIED)]
        return [self._applied(move) for move in moves[chosen]]

    def easier(self) -> list[np.ndarray]:
        """Moves that change nothing in cost or overflow, the best first; none among many."""
        if len(self._variables) not in _REACH:
            return []
        moves = self._candidates()
        return self._best_of(moves[abs(self._by_way(moves) @ self._costs) <= self.least_saving])

    def within(self, allowance: float) -> list[np.ndarray]:
        """The moves that add at most this to the cost and should help most, the best first."""
        moves = self._candidates()
        return self._best_of(moves[moves @ self._prices <= allowance + 1e-9 * self._prices.min()])

    def _best_of(self, moves: np.ndarray) -> list[np.ndarray]:
        moves = moves[moves.any(axis=1)]
        best = _best_of_each_size(moves, self._worst(moves))[: 2 * _TRIED]
        return [self._applied(move) for move in moves[best]]

    def _effect(self, other: Evaluation) -> np.ndarray:
        if other.failure:
            return np.full(len(self._logs), _FAILED_STEP)
        return np.log(other.cells.totals + self._floor) - self._logs

    def _applied(self, move: np.ndarray) -> np.ndarray:
        allocation = self._from.copy()
        allocation[self._variables] += move * self._steps
        return tidy(allocation)

    def _by_way(self, moves: np.ndarray) -> np.ndarray:
        """The steps up of each variable, and then its steps down."""
        return np.concatenate([moves.clip(0), (-moves).clip(0)], axis=-1)

    def _ratios(self, moves: np.ndarray) -> np.ndarray:
        """What each move is expected to leave of each constraint, as a share of its target."""
        logs = np.minimum(self._logs + self._by_way(moves) @ self._effects, 50)
        return self._scale * self._cells.ratios(np.maximum(np.exp(logs) - self._floor, 0))

    def _worst(self, moves: np.ndarray) -> np.ndarray:
        return self._ratios(moves).max(axis=-1, initial=0)

    def _pressure(self, moves: np.ndarray) -> np.ndarray:
        """All ratios together, with the highest counting most."""
        return (self._ratios(moves) ** 3).sum(axis=-1)

    def _candidates(self) -> np.ndarray:
        count = len(self._variables)
        if reach := _REACH.get(count):
            moves = np.array(list(itertools.product(range(-reach, reach + 1), repeat=count)), float)
        else:
            singles = np.eye(count)
            swaps = (singles[:, None] - singles).reshape(-1, count)
            paths = [move for steps_up in _STEPS_UP for move in self._greedy(steps_up)]
            moves = np.unique([*swaps, *singles, *-singles, *paths], axis=0)
        return moves[((moves >= self._least) & (moves <= self._most)).all(axis=1)]

    def _greedy(self, steps_up: int) -> list[np.ndarray]:
        """Each variable moves once: up where that eases most for its price, then down."""
        move, path = np.zeros(len(self._variables)), []
        for way in [1] * steps_up + [-1] * len(move):
            room = self._most if way > 0 else self._least
            free = np.flatnonzero((move == 0) & (room != 0))
            options = move + way * np.eye(len(move))[free]
            is_allowed = (self._worst(options) <= 1) | (way > 0)
            if not is_allowed.any():
                break
            change = (self._pressure(options) - self._pressure(move)) / self._prices[free]
            move = options[np.where(is_allowed, change, np.inf).argmin()]
            path.append(move)
        return path


def _best_of_each_size(moves: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """An order: the best move of each size from small to large, then the second best, and so on.

    Effects ignore diminishing returns, so on their word alone the largest moves would come first.
    """
    sizes = abs(moves).max(axis=1, initial=0)
    by_size = np.lexsort([worst, sizes])
    ranks = np.arange(len(moves)) - np.searchsorted(sizes[by_size], sizes[by_size])
    return by_size[np.argsort(ranks, kind="stable")]
