"""A stage's scenes as one HTML file that plays them, and loads nothing.

The file holds *tracks*: the moments at which something changed, and what it then became. Its script
only looks those up, so it shows the run's own state at any moment.
"""

from __future__ import annotations

import html
import json
from collections import defaultdict
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from toolkit.model.network import NO_STATION
from toolkit.progress import Progress
from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.ledger import DONE, GAVE_UP, LOST, PLANNED, QUEUEING, SKIPPED, StepRecord
from toolkit.views import palette
from toolkit.views.animation import scene, words
from toolkit.views.animation.scenery import BUSY, FREE, LOOKS, Scenery
from toolkit.views.animation.stage import TRAVEL_SECONDS, Move, Stage
from toolkit.views.layout import arrow_head

MOST_STEPS = 100_000  # which make a page of some 10 MB
_TICKS, _TICKS_FOR_FIGURES = 10, 5  # a second, for the clock; and of those, between figures
_PACES = (0.25, 0.5, 1, 2, 4, 8)
_MOST_TOLD = 60  # a patient's latest steps
_DIGITS = 5  # of a second of film
_FRAME_HEIGHT = 330  # in Jupyter, besides the hospital


class _Track:
    def __init__(self, first: Any = None) -> None:
        self.times: list[float] = [-1.0] * (first is not None)
        self.values: list[Any] = [first] * (first is not None)

    def note(self, second: float, value: Any) -> None:
        if not self.values or self.values[-1] != value:
            self.times.append(second)
            self.values.append(value)


class _Recorder:
    """Times are in seconds of film."""

    def __init__(self, stage: Stage, scenery: Scenery) -> None:
        self._stage, self._scenery, self._start = stage, scenery, stage.now
        self._clock, self._present, self._late = _Track(), _Track(), _Track()
        self._gauges = [_Track() for _ in stage.network.norms[: scene.MOST_GAUGES]]
        self._stations = [
            {key: _Track() for key in ("queue", "counts", "captions")} for _ in stage.stations
        ]
        self._servers: list[list[_Track]] = [[] for _ in stage.stations]
        self._places: list[scene.Places] = []
        self._moves: list[list[Any]] = []
        self._kinds: defaultdict[int, _Track] = defaultdict(_Track)
        self._patients: dict[int, tuple[int, float, list[StepRecord]]] = {}

    def film(self, seconds: float, progress: Progress) -> dict[str, Any]:
        stage, ticks = self._stage, max(round(seconds * _TICKS), 1)
        stage.on_move = self._note_move
        for tick in range(ticks + 1):
            until = self._start + stage.pace * seconds * tick / ticks
            while (moment := stage.run.env.peek()) <= until and not stage.run.is_over:
                stage.advance(moment)
                self._note_places()
            stage.advance(until)
            self._note_places()
            self._note_figures(tick % _TICKS_FOR_FIGURES == 0)
            progress.show("recording", tick / ticks)
        stage.on_move = None
        return self._data()

    def _second(self, time: float) -> float:
        return round((time - self._start) / self._stage.pace, _DIGITS)

    def _meet(self, patient: Attendance) -> None:
        # The itinerary is filled in as the run goes, and outlives the patient's component.
        self._patients[patient.number] = patient.router.index, patient.arrival, patient.itinerary
        kinds = self._kinds[patient.number]
        second = self._second(self._stage.now) if kinds.times else -1.0
        kinds.note(second, self._scenery.markers.kind_of(patient))

    def _note_move(self, move: Move, patient: Attendance) -> None:
        self._meet(patient)
        self._moves.append(
            [
                self._second(move.time),
                move.patient,
                f"{move.source} {move.target}",
                int(move.is_late),
            ]
        )

    def _note_places(self) -> None:
        second, present = self._second(self._stage.now), self._stage.run.present
        before, self._places = self._places, scene.places(self._stage, self._scenery)
        for at, places in enumerate(self._places):
            if before and places == before[at]:
                continue
            self._stations[at]["queue"].note(second, places.queue)
            self._stations[at]["counts"].note(second, [places.waiting, places.in_use])
            tracks = self._servers[at]
            tracks += [_Track((FREE, scene.NOBODY)) for _ in places.servers[len(tracks) :]]
            for track, server in zip(tracks, places.servers, strict=True):
                track.note(second, server)
            for number in (*places.queue, *(patient for _, patient in places.servers)):
                if number in present:
                    self._meet(present[number])

    def _note_figures(self, are_due: bool) -> None:
        stage, second = self._stage, self._second(self._stage.now)
        self._clock.note(second, words.clock(stage.network, stage.now, self._start, stage.pace))
        if are_due:
            figures = scene.figures(stage, self._places)
            self._present.note(second, figures.present)
            self._late.note(second, sorted(figures.late))
            for track, gauge in zip(self._gauges, figures.gauges, strict=True):
                track.note(second, gauge)
            for tracks, captions in zip(self._stations, figures.captions, strict=True):
                tracks["captions"].note(second, captions)

    def _story(self, pathway: int, arrival: float, itinerary: list[StepRecord]) -> list[Any]:
        """Each step has its station, when it was reached, started and ended, how it ended, and
        until when the patient stayed on in its server.
        """
        steps = []
        for step in [s for s in itinerary if s.state not in (PLANNED, SKIPPED)][-_MOST_TOLD:]:
            started = None if step.state in QUEUEING else self._second(step.started)
            ended = self._second(step.ended) if step.state in (DONE, LOST, GAVE_UP) else None
            outcome = {LOST: "was turned away", GAVE_UP: "gave up"}.get(step.state, "")
            reached = self._second(step.reached)
            released = ended if outcome or ended is None else self._second(self._left(step))
            steps.append([step.served_at, reached, started, ended, outcome, released])
        return [pathway, self._second(arrival), steps]

    def _left(self, step: StepRecord) -> float:
        """When a step that is done gave up its server. If it has not, that is after the film."""
        if step.station == NO_STATION:
            return step.ended
        return step.released if step.released >= step.ended else self._stage.now + self._stage.pace

    def _data(self) -> dict[str, Any]:
        scenery, network, layout = self._scenery, self._stage.network, self._scenery.layout
        stations = []
        for at, (tracks, servers) in enumerate(zip(self._stations, self._servers, strict=True)):
            size, corners = scenery.server_places(len(servers))
            about = {"name": network.stations[at].name, "corner": layout.corner(at), "size": size}
            stations.append(about | tracks | {"servers": servers, "places": corners})
        heaviest, roads = max(layout.flows.values(), default=1.0), {}
        for key in {*(f"{a} {b}" for a, b in layout.flows), *(move[2] for move in self._moves)}:
            source, target = map(int, key.split())
            points, rate = layout.road(source, target), layout.flows.get((source, target), 0.0)
            roads[key] = {
                "points": points.round(1).tolist(),
                "head": arrow_head(points, 9).round(1).tolist(),
                "width": round(0.8 + 2.6 * rate / heaviest, 1) * bool(rate),
                "isOtherWay": (source, target) in layout.other_ways,
                "isMinor": bool(rate) and layout.is_minor((source, target)),
            }
        return {
            "name": network.name,
            "size": layout.size,
            "card": scenery.card,
            "queuePlaces": scenery.queue_places(),
            "countPlace": scenery.count_place,
            "stations": stations,
            "roads": dict(sorted(roads.items(), key=lambda item: (item[1]["width"], item[0]))),
            "pathways": [route.name for route in network.routes],
            "kinds": self._kinds,
            "labels": scenery.markers.labels,
            "looks": [look for look in scenery.looks() if look != BUSY],
            "clock": self._clock,
            "present": self._present,
            "late": self._late,
            "gauges": self._gauges,
            "moves": self._moves,
            "patients": {number: self._story(*x) for number, x in self._patients.items()},
            "scale": [
                [length / self._stage.pace, word] for length, word in words.scale(network.units)
            ],
        }


def act(
    stages: Sequence[tuple[Stage, Scenery]], seconds: float, progress: Progress, **caption: Any
) -> dict[str, Any]:
    """Stages that play side by side. Several acts follow one another, each with its `caption`."""
    pace, units = stages[0][0].pace, stages[0][0].network.units
    return {
        "seconds": seconds,
        "paces": [[factor, words.pace(factor * pace, units)] for factor in _PACES],
        "films": [_Recorder(*pair).film(seconds, progress) for pair in stages],
        **caption,
    }


def page_text(title: str, acts: Sequence[dict[str, Any]]) -> str:
    show = {"acts": acts, "looks": LOOKS, "colours": palette.SERIES, "travel": TRAVEL_SECONDS}
    data = json.dumps(show, separators=(",", ":"), allow_nan=False, default=_plain)
    folder = resources.files("toolkit.views") / "pages"
    parts = {
        name: (folder / f"player.{name}").read_text(encoding="utf-8")
        for name in ("html", "css", "js")
    }
    # Without a "<", nothing in a user's names can end the script that holds them.
    return parts.pop("html").format(
        title=html.escape(title), data=data.replace("<", "\\u003c"), **parts
    )


def inline_page(text: str, height: int) -> str:
    """For Jupyter, in a frame of its own, so that the notebook and the page leave each other be."""
    style = f"width:100%;height:{min(height + _FRAME_HEIGHT, 1100)}px;border:0"
    attributes = f'title="The hospital, animated" sandbox="allow-scripts" style="{style}"'
    return f'<div><iframe {attributes} srcdoc="{html.escape(text)}"></iframe></div>'


def _plain(value: Any) -> Any:
    if isinstance(value, _Track):
        return [value.times, value.values]
    return value.item() if isinstance(value, np.generic) else value
