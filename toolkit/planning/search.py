"""What a method is given, and what it gives back.

A method only proposes allocations. Whichever it is, `ending` then takes away what simulation shows
to be spare, has the result certified, and asks for another proposal if that fails.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from toolkit.planning.certificate import Certificate, Certifier, Forecast
from toolkit.planning.evaluator import Evaluator
from toolkit.planning.rounds import History
from toolkit.planning.screening import Screen
from toolkit.planning.space import Space


@dataclass(eq=False)
class Search:
    space: Space
    evaluator: Evaluator
    screen: Screen
    certifier: Certifier
    history: History
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def on(cls, evaluator: Evaluator, history: History, confidence: float) -> Search:
        certifier = Certifier(evaluator, history, confidence)
        return cls(evaluator.space, evaluator, Screen(evaluator, certifier), certifier, history)


@dataclass(frozen=True, eq=False)
class Proposal:
    """Without a `forecast`, runs will make one."""

    allocation: np.ndarray
    forecast: Forecast | None = None


class Method(Protocol):
    def propose(self) -> Proposal:
        """The cheapest allocation that the method expects to pass."""

    def propose_after(self, failed: Certificate) -> Proposal | None:
        """Another, or None if the method knows nothing better."""


class BudgetMethod(Protocol):
    def propose_within(self, most_cost: float) -> Proposal:
        """The allocation within this cost that the method expects to have the lowest ratios."""
