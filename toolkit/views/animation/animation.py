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
from toolkit.model.hospital import Hospital
from toolkit.progress import Progress
from toolkit.simulation.results import SimulationResult
from toolkit.simulation.simulation import chosen_seed
from toolkit.simulation.verdict import result_of
from toolkit.views.animation import page
from toolkit.views.animation.films import PAGES, AddFrame, check_film, film, inline_html
from toolkit.views.animation.rounds import RoundPlayer, RoundRecorder
from toolkit.views.animation.stage import Stage
from toolkit.views.animation.staging import Staging
from toolkit.views.animation.window import Window, play
from toolkit.writing import PathLike, replacing

_MOST_FRAMES = 100_000
_FPS = 10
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
    colour_by : str, optional
        "pathway", "group", or a name that patients record or have as an attribute. By default
        groups, if there are any.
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
        staging = self._staging()
        painter = staging.painter(hospital)
        stage = staging.stage(hospital, seconds)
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
        staging = self._staging()
        painter = staging.painter(hospital)
        with contextlib.closing(Window(hospital.name)) as window:
            stage = staging.stage(hospital, None)
            for _ in play(window, stage, painter):
                if stage.now >= stage.spec.warmup + limit * stage.pace:
                    break

    def _repr_html_(self) -> str | None:
        if self.out is not None and Path(self.out).is_file():
            return _inline(Path(self.out))
        if self.hospital is None:
            return None
        height = self._staging().scenery(self.hospital).layout.size[1]
        return page.inline_page(self._page(PAGE_SECONDS)[0], height)

    def _page(self, seconds: float) -> tuple[str, Stage]:
        hospitals = [
            _copied(self.hospital),
            *([] if self.beside is None else [_copied(self.beside)]),
        ]
        staging = self._staging()
        specs = [staging.spec(hospital, seconds) for hospital in hospitals]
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
            (staging.warmed_up(hospital, spec, horizon / seconds), staging.scenery(hospital))
            for hospital, spec in zip(hospitals, specs, strict=True)
        ]
        with Progress() as progress:
            act = page.act(stages, seconds, progress)
        first_stage, _ = stages[0]
        return page.page_text(hospitals[0].name, [act]), first_stage

    @contextlib.contextmanager
    def _watching(self) -> Iterator[RoundPlayer | RoundRecorder]:
        staging = self._staging()
        new_stage = functools.partial(staging.stage, seconds=10, is_glimpse=True)
        if self.out is not None and check_film(self.out) in PAGES:
            yield (recorder := RoundRecorder(new_stage, staging.scenery))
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
            yield RoundPlayer(
                screen, new_stage, functools.partial(staging.painter, has_banner=True)
            )

    def _own_hospital(self) -> Hospital:
        if self.beside is not None:
            raise ModelError(
                "two scenarios play side by side only in a page: save to an .html file"
            )
        return _copied(self.hospital)

    def _staging(self) -> Staging:
        seed = self._drawn_seed if self.seed is None else chosen_seed(self.seed)
        return Staging(seed, self.pace, self.warmup, self.positions, self.colour_by)

    @functools.cached_property
    def _drawn_seed(self) -> int:
        return chosen_seed(None)


def _copied(hospital: Any) -> Hospital:
    if not isinstance(hospital, Hospital):
        raise ModelError(f"Animation needs a Hospital, not {checks.shown(hospital)}")
    return hospital.copy()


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
