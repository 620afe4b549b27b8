"""The Optimiser's rounds as a film: the twin proposes, salabim runs, the verdict falls."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from PIL import Image

from toolkit.model.hospital import Hospital, snapshot
from toolkit.planning.rounds import Round
from toolkit.progress import Progress
from toolkit.simulation.display import limited_figure
from toolkit.tables import figure
from toolkit.views import palette
from toolkit.views.animation.page import act
from toolkit.views.animation.painter import Banner, Painter
from toolkit.views.animation.scenery import Scenery
from toolkit.views.animation.stage import Stage

# Seconds for the proposal, the run and the verdict. Later rounds go three times as fast.
_SECONDS = (1.5, 3.0, 1.5)
_SLOW_ROUNDS = 8
_PAGE_SECONDS, _MOST_ACTS, _MOST_NAMED = 6, 40, 6


class Screen(Protocol):
    is_open: bool

    def show(self, image: Image.Image) -> float: ...

    def attend(self) -> None: ...


class RoundPlayer:
    """An observer for the Optimiser."""

    def __init__(
        self,
        screen: Screen,
        new_stage: Callable[[Hospital], Stage],
        new_painter: Callable[[Hospital], Painter],
    ) -> None:
        self._screen, self._new_stage, self._new_painter = screen, new_stage, new_painter
        self._painter: Painter | None = None
        self._costs: list[tuple[float, bool | None]] = []

    def idle(self) -> None:
        if self._screen.is_open:
            self._screen.attend()

    def __call__(self, entry: Round) -> None:
        if not self._screen.is_open:
            return
        hospital = entry.hospital
        network = snapshot(hospital)
        painter = self._painter = self._painter or self._new_painter(hospital)
        is_slow = entry.number <= _SLOW_ROUNDS or entry.stage == "certificate"
        proposing, running, judging = (seconds / (1 if is_slow else 3) for seconds in _SECONDS)
        label = _label(entry)
        price = f"Cost {figure(entry.cost, 5)}."
        costs = [*self._costs, (entry.cost, None)]

        title = f"{label}: the search proposes"
        if entry.stage == "certificate":
            title = f"{label}: the plan goes to its certificate"
        banner = Banner(title, f"{price} The gauges show what it expects.", palette.BLUE, costs)
        predicted = list(entry.predicted.values())
        self._hold(painter.still(network, predicted, "as expected", banner), proposing)

        detail = f"{price} This is a glimpse: the verdict rests on {entry.visits:,} visits."
        banner = Banner(f"{label}: salabim runs it", detail, palette.INK, costs)
        stage = self._new_stage(hospital)
        end = stage.now + running * stage.pace
        while self._screen.is_open and stage.now < end:
            stage.advance(stage.now + self._screen.show(painter.frame(stage, banner)) * stage.pace)

        self._costs.append((entry.cost, entry.passed))
        colour = palette.GREEN if entry.passed else palette.VERMILION
        best = min((cost for cost, passed in self._costs if passed), default=None)
        so_far = (
            f"The cheapest that passed so far: {figure(best, 5)}."
            if best
            else "None has passed yet."
        )
        is_final = entry.stage == "certificate" and entry.passed
        so_far = "It meets every norm, on new patients." if is_final else so_far
        banner = Banner(f"{label}: {entry.verdict}", f"{price} {so_far}", colour, self._costs)
        seen = [entry.norms[norm.name].figure.mean for norm in network.norms]
        self._hold(
            painter.still(network, seen, "in the long run", banner), judging * (1 + is_final)
        )

    def _hold(self, image: Image.Image, seconds: float) -> None:
        while self._screen.is_open and seconds > 1e-9:
            seconds -= self._screen.show(image)


class RoundRecorder:
    """An observer that keeps the rounds as acts of a page: of very many, the first and last."""

    def __init__(
        self, new_stage: Callable[[Hospital], Stage], new_scenery: Callable[[Hospital], Scenery]
    ) -> None:
        self._new_stage, self._new_scenery = new_stage, new_scenery
        self.acts: list[dict[str, Any]] = []

    def __call__(self, entry: Round) -> None:
        hospital, named = entry.hospital, list(entry.norms.items())[:_MOST_NAMED]
        caption = (
            f"{_label(entry)}, at a cost of {figure(entry.cost, 5)}: {entry.verdict}. That rests "
            f"on {entry.visits:,} visits, of which this is a glimpse. "
        ) + " ".join(f"{name}: {limited_figure(norm)}." for name, norm in named)
        label = f"{entry.number}: {figure(entry.cost, 4)} {'✓' if entry.passed else '✗'}"
        stages = [(self._new_stage(hospital), self._new_scenery(hospital))]
        self.acts.append(
            act(
                stages,
                _PAGE_SECONDS,
                Progress(False),
                caption=caption,
                label=label,
                passed=entry.passed,
            )
        )
        if len(self.acts) > _MOST_ACTS:
            del self.acts[_MOST_ACTS // 2]


def _label(entry: Round) -> str:
    return f"Round {entry.number}" + (f", restart {entry.restart}" if entry.restart else "")
