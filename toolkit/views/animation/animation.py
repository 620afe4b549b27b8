"""The animation as users call it."""

from __future__ import annotations

import contextlib
import functools
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.cycles import whole_periods
from toolkit.model.hospital import Hospital, snapshot
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.simulation import chosen_seed
from toolkit.simulation.statistics.warmup import warmup_floor
from toolkit.simulation.verdict import result_of
from toolkit.twin.stability import unstable
from toolkit.views.animation.films import AddFrame, check_film, film, inline_html
from toolkit.views.animation.painter import CARD, Painter
from toolkit.views.animation.rounds import RoundPlayer
from toolkit.views.animation.stage import Stage
from toolkit.views.animation.window import Window, play
from toolkit.views.layout import lay_out
from toolkit.writing import PathLike

# Steps of salabim's warm-up that a viewer will wait for: once, and in each of a search's rounds.
_WARMUP_STEPS, _ROUND_WARMUP_STEPS = 100_000, 10_000
_MOST_STEPS = 50_000_000
_MOST_FRAMES = 100_000
_FPS = 10


class Recording:
    """A saved animation, which shows inline in Jupyter."""

    def __init__(self, path: PathLike, stage: Stage) -> None:
        self.path = Path(path)
        self._stage = stage

    @functools.cached_property
    def result(self) -> SimulationResult:
        """The figures of the run that was filmed, for the patients who arrived during the film."""
        self._stage.run.watcher = None
        self._stage.run.advance()
        return result_of(self._stage.spec, self._stage.run.control.result())

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"<Recording {str(self.path)!r}>"

    def _repr_html_(self) -> str:
        return inline_html(self.path)


class Animation:
    """A salabim run of a hospital, drawn as it happens. In Jupyter it shows itself as a GIF.

    Parameters
    ----------
    hospital : Hospital
        May be left out when the animation is an Optimiser's ``watch``.
    seed : int or None
        The patients are those of a :class:`Simulation` with the same seed.
    pace : number or str, optional
        Model time per second; by default such that single patients can be followed.
    warmup : number or str, optional
        The time at which the film starts; by default, when the queues have filled.
    positions : dict, optional
        (x, y) by station, with y up, in place of the layout from the graph.
    colour_by : {"pathway", "group"}, optional
        By default groups, if there are any.
    out : path, optional
        For an Optimiser's ``watch``: the file to record its rounds to, in place of a window.
    """

    def __init__(
        self,
        hospital: Hospital | None = None,
        *,
        seed: int | None = 0,
        pace: float | str | None = None,
        warmup: float | str | None = None,
        positions: Mapping[str, Any] | None = None,
        colour_by: str | None = None,
        out: PathLike | None = None,
    ) -> None:
        self.hospital = hospital
        self.seed = seed
        self.pace = pace
        self.warmup = warmup
        self.positions = positions
        self.colour_by = colour_by
        self.out = out

    def save(self, path: PathLike, seconds: float = 12, *, fps: int = _FPS) -> Recording:
        """Record to a .gif, an .mp4, or a .png of the last frame. It needs no display."""
        seconds = checks.number(seconds, "seconds", positive=True)
        fps = checks.whole(fps, "fps", least=1, most=50)
        frames = max(round(seconds * fps), 1)
        checks.within_limit(frames, _MOST_FRAMES, "frames", "the film")
        first = frames if check_film(path) == ".png" else 1
        hospital = self._own_hospital()
        painter, stage = self._painter(hospital), self._stage(hospital, seconds)
        with film(path, fps) as add, Progress() as progress:
            for frame in range(first, frames + 1):
                stage.advance(stage.spec.warmup + stage.spec.horizon * frame / frames)
                add(painter.frame(stage))
                progress.show("recording", frame / frames)
        return Recording(path, stage)

    def show(self, seconds: float | None = None) -> None:
        """Open the window, until it is closed or `seconds` of film have been played."""
        hospital = self._own_hospital()
        limit = np.inf if seconds is None else checks.number(seconds, "seconds", positive=True)
        painter = self._painter(hospital)
        with contextlib.closing(Window(hospital.name)) as window:
            stage = self._stage(hospital, None)
            for _ in play(window, stage, painter):
                if stage.now >= stage.spec.warmup + limit * stage.pace:
                    break

    def _repr_html_(self) -> str | None:
        if self.out is not None and Path(self.out).is_file():
            return inline_html(Path(self.out))
        if self.hospital is None:
            return None
        with tempfile.TemporaryDirectory() as folder:
            return self.save(Path(folder, "animation.gif"), 8)._repr_html_()

    @contextlib.contextmanager
    def _watching(self) -> Iterator[RoundPlayer]:
        with contextlib.ExitStack() as stack:
            screen: _Reel | _ClosingWindow
            if self.out is None:
                screen = stack.enter_context(contextlib.closing(_ClosingWindow("planning")))
            else:
                screen = _Reel(stack, self.out)
            new_stage = functools.partial(self._stage, seconds=10, is_glimpse=True)
            yield RoundPlayer(screen, new_stage, functools.partial(self._painter, has_banner=True))

    def _own_hospital(self) -> Hospital:
        if not isinstance(self.hospital, Hospital):
            raise ModelError(f"Animation needs a Hospital, not {checks.shown(self.hospital)}")
        return self.hospital.copy()

    def _painter(self, hospital: Hospital, has_banner: bool = False) -> Painter:
        if self.colour_by is not None:
            checks.known(self.colour_by, ("pathway", "group"), "colour_by", "choice")
        network = snapshot(hospital)
        layout = lay_out(hospital, network, CARD, self.positions)
        return Painter(network, layout, self.colour_by, has_banner)

    def _stage(self, hospital: Hospital, seconds: float | None, is_glimpse: bool = False) -> Stage:
        network = snapshot(hospital)
        network = network.without_backlog() if is_glimpse else network
        # With a backlog and nobody else, the stations' own speed sets the pace.
        steps_to_do = network.step_visits / np.maximum(network.step_duration, 1e-9)
        flow = float(network.step_flow.sum() or np.median(steps_to_do) * network.capacity.mean())
        pace = float(np.clip(2.5 * len(network.stations), 6, 50)) / flow
        pace = max(pace, min(network.period / 60, 5 * pace))  # a night should not take minutes
        if self.pace is not None:
            pace = network.units.time(self.pace, "pace", positive=True)
        budget = (_ROUND_WARMUP_STEPS if is_glimpse else _WARMUP_STEPS) / flow
        # With a backlog or an overload there is no steady state to start from.
        warmup = 0.0
        if not (network.has_backlog or unstable(network).any()):
            warmup = whole_periods(min(warmup_floor(network), budget), network.period)
        if self.warmup is not None:
            warmup = network.units.time(self.warmup, "warmup")
        steps = int(flow * (warmup + pace * (seconds or 1000)))
        checks.within_limit(steps, _MOST_STEPS, "steps to take at this pace", "the animation")
        horizon = pace * seconds if seconds else 1e11 / flow
        seed = Seed(chosen_seed(self.seed)).child("run", 0)
        spec = RunSpec(network, "salabim", seed, warmup, horizon, BATCHES, details=True)
        stage = Stage(hospital, spec, pace)
        with Progress(not is_glimpse) as progress:
            stage.warm_up(progress)
        return stage


class _Reel:
    """A file as a screen. It is opened at the first frame, as a search may end before any."""

    is_open = True

    def __init__(self, stack: contextlib.ExitStack, path: PathLike) -> None:
        check_film(path)
        self._stack, self._path = stack, path
        self._add: AddFrame | None = None

    def show(self, image: Image.Image) -> float:
        self._add = self._add or self._stack.enter_context(film(self._path, _FPS))
        self._add(image)
        return 1 / _FPS

    def attend(self) -> None:
        pass


class _ClosingWindow(Window):
    """Goes away when the viewer closes it, while the search goes on."""

    def attend(self) -> None:
        super().attend()
        if not self.is_open:
            self.close()
            print("The window is closed; planning goes on.", file=sys.stderr)
