"""The animation as users call it."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.cycles import whole_periods
from toolkit.model.hospital import Hospital, snapshot
from toolkit.model.network import Network
from toolkit.progress import Progress
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.pilots import with_known_work
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.run import BATCHES, RunSpec
from toolkit.simulation.simulation import chosen_seed
from toolkit.simulation.statistics.warmup import Warmup
from toolkit.simulation.verdict import result_of
from toolkit.simulation.workers import Workers
from toolkit.twin.stability import unstable
from toolkit.views.animation import page
from toolkit.views.animation.films import PAGES, AddFrame, check_film, film, inline_html
from toolkit.views.animation.painter import Painter
from toolkit.views.animation.rounds import RoundPlayer, RoundRecorder
from toolkit.views.animation.scenery import Scenery, scenery_of
from toolkit.views.animation.stage import Stage
from toolkit.views.animation.window import Window, play
from toolkit.writing import PathLike, replacing

# Steps of salabim's warm-up that a viewer will wait for: once, and in each of a search's rounds.
_WARMUP_STEPS, _ROUND_WARMUP_STEPS = 100_000, 10_000
_MOST_STEPS = 50_000_000
_MOST_FRAMES = 100_000
_FPS = 10
_OPEN_ENDED = 1000  # seconds for which a window is expected to stay open, though it may for ever
PAGE_SECONDS = 60
_USUAL_HEIGHT = 500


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
        return _inline(self.path)


class Animation:
    """A salabim run of a hospital, drawn as it happens. In Jupyter it plays inline.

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
    beside : Hospital, optional
        A second scenario, which a page plays side by side on the same patients.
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
        beside: Hospital | None = None,
    ) -> None:
        self.hospital = hospital
        self.seed = seed
        self.pace = pace
        self.warmup = warmup
        self.positions = positions
        self.colour_by = colour_by
        self.out = out
        self.beside = beside

    def save(self, path: PathLike, seconds: float = 12, *, fps: int = _FPS) -> Recording:
        """Record to an .html page, a .gif, an .mp4, or a .png of the last frame."""
        seconds = checks.number(seconds, "seconds", positive=True)
        fps = checks.whole(fps, "fps", least=1, most=50)
        frames = max(round(seconds * fps), 1)
        checks.within_limit(frames, _MOST_FRAMES, "frames", "the film")
        if check_film(path) in PAGES:
            text, stage = self._page(seconds)
            with replacing(path) as draft:
                draft.write_text(text, encoding="utf-8")
            return Recording(path, stage)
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
            return _inline(Path(self.out))
        if self.hospital is None:
            return None
        height = self._scenery(self.hospital).layout.size[1]
        return page.inline_page(self._page(PAGE_SECONDS)[0], height)

    def _page(self, seconds: float) -> tuple[str, Stage]:
        hospitals = [
            _copied(self.hospital),
            *([] if self.beside is None else [_copied(self.beside)]),
        ]
        specs = [self._spec(hospital, seconds) for hospital in hospitals]
        if specs[-1].network.units != specs[0].network.units:
            raise ModelError("scenarios must have the same time_unit, and hours per day and week")
        # The same patients need the same clock. From a backlog or an overload, both start empty.
        warmups, horizon = [spec.warmup for spec in specs], specs[0].horizon
        specs = [
            replace(spec, warmup=max(warmups) * all(warmups), horizon=horizon) for spec in specs
        ]
        steps = int(sum(spec.network.step_flow.sum() for spec in specs) * horizon)
        checks.within_limit(steps, page.MOST_STEPS, "steps to show at this pace", "the page")
        stages = [
            (_warmed_up(hospital, spec, horizon / seconds, True), self._scenery(hospital))
            for hospital, spec in zip(hospitals, specs, strict=True)
        ]
        with Progress() as progress:
            return page.page_text(hospitals[0].name, [page.act(stages, seconds, progress)]), stages[
                0
            ][0]

    @contextlib.contextmanager
    def _watching(self) -> Iterator[RoundPlayer | RoundRecorder]:
        new_stage = functools.partial(self._stage, seconds=10, is_glimpse=True)
        if self.out is not None and check_film(self.out) in PAGES:
            yield (recorder := RoundRecorder(new_stage, self._scenery))
            if recorder.acts:
                title = f"{recorder.acts[0]['films'][0]['name']}: the Optimiser's rounds"
                with replacing(self.out) as draft:
                    draft.write_text(page.page_text(title, recorder.acts), encoding="utf-8")
            return
        with contextlib.ExitStack() as stack:
            screen: _Reel | _ClosingWindow
            if self.out is None:
                screen = stack.enter_context(contextlib.closing(_ClosingWindow("planning")))
            else:
                screen = _Reel(stack, self.out)
            yield RoundPlayer(screen, new_stage, functools.partial(self._painter, has_banner=True))

    def _own_hospital(self) -> Hospital:
        if self.beside is not None:
            raise ModelError(
                "two scenarios play side by side only in a page: save to an .html file"
            )
        return _copied(self.hospital)

    def _scenery(self, hospital: Hospital) -> Scenery:
        if self.colour_by is not None:
            checks.known(self.colour_by, ("pathway", "group"), "colour_by", "choice")
        return scenery_of(hospital, self.positions, self.colour_by)

    def _painter(self, hospital: Hospital, has_banner: bool = False) -> Painter:
        return Painter(self._scenery(hospital), has_banner)

    def _stage(self, hospital: Hospital, seconds: float | None, is_glimpse: bool = False) -> Stage:
        spec = self._spec(hospital, seconds or _OPEN_ENDED, is_glimpse)
        pace = spec.horizon / (seconds or _OPEN_ENDED)
        spec = spec if seconds else replace(spec, horizon=1e7 * spec.horizon)
        return _warmed_up(hospital, spec, pace, not is_glimpse)

    def _spec(self, hospital: Hospital, seconds: float, is_glimpse: bool = False) -> RunSpec:
        network = snapshot(hospital)
        network = network.without_backlog() if is_glimpse and not network.deadline else network
        seed = Seed(chosen_seed(self.seed) if self.seed is not None else self._drawn_seed)
        if network.has_time_functions:
            with Workers(1) as workers:
                pilot = RunSpec(network, "salabim", seed, 0.0, network.deadline or 1.0)
                network = with_known_work(pilot, workers).network
        # With a backlog and nobody else, the stations' own speed sets the pace.
        steps_to_do = network.step_visits / np.maximum(network.step_duration, 1e-9)
        flow = float(network.step_flow.sum() or np.median(steps_to_do) * network.capacity.mean())
        # Steps a second: more where there are more stations, or more beds, to look at.
        places = 2.5 * len(network.stations) + network.claimed.sum() / 20
        pace = float(np.clip(places, 6, 50)) / flow
        pace = max(pace, min(network.period / 60, 5 * pace))  # a night should not take minutes
        if self.pace is not None:
            pace = network.units.time(self.pace, "pace", positive=True)
        budget = (_ROUND_WARMUP_STEPS if is_glimpse else _WARMUP_STEPS) / flow
        # With a backlog or an overload there is no steady state to start from.
        warmup = 0.0
        if not (network.has_backlog or unstable(network).any()):
            warmup = whole_periods(min(Warmup.of(network).length, budget), network.period)
            warmup += _first_busy_moment(network)
        if self.warmup is not None:
            warmup = network.units.time(self.warmup, "warmup")
        steps = int(flow * (warmup + pace * seconds))
        checks.within_limit(steps, _MOST_STEPS, "steps to take at this pace", "the animation")
        return RunSpec(
            network, "salabim", seed.child("run", 0), warmup, pace * seconds, BATCHES, details=True
        )

    @functools.cached_property
    def _drawn_seed(self) -> int:
        return chosen_seed(None)


def _first_busy_moment(network: Network) -> float:
    """In the period, so that a film does not open on an empty night."""
    cycles = [(route.cycle, route.rate) for route in network.routes if route.cycle]
    if not cycles:
        return 0.0
    busiest = max(cycles, key=lambda pair: pair[1])[0]
    return float(busiest.starts[np.argmax(busiest.values >= busiest.mean * (1 - 1e-9))])


def _copied(hospital: Any) -> Hospital:
    if not isinstance(hospital, Hospital):
        raise ModelError(f"Animation needs a Hospital, not {checks.shown(hospital)}")
    return hospital.copy()


def _warmed_up(hospital: Hospital, spec: RunSpec, pace: float, shows_progress: bool) -> Stage:
    stage = Stage(hospital, spec, pace)
    with Progress(shows_progress) as progress:
        stage.warm_up(progress)
    return stage


def _inline(path: Path) -> str:
    if path.suffix.lower() in PAGES:
        return page.inline_page(path.read_text(encoding="utf-8"), _USUAL_HEIGHT)
    return inline_html(path)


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
