"""A scene as pixels, for the films and the window."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from toolkit.model.network import Network
from toolkit.views import palette
from toolkit.views.animation import scene, words
from toolkit.views.animation.pen import font, mark, write
from toolkit.views.animation.scene import MOST_GAUGES, NOBODY, Figures, Gauge, Places
from toolkit.views.animation.scenery import BUSY, LOOKS, SLOT, TEAM, Scenery
from toolkit.views.animation.stage import TRAVEL_SECONDS, Stage
from toolkit.views.layout import arrow_head, dashes

_LEAST_WIDTH, _MARGIN, _HEADING, _BANNER = 880, 24, 50, 62
_CLOCK = 230  # pixels from the right edge
_DATED_CLOCK = 275  # enough for "Wed 28 May 2026 08:00"
_GAUGE = (272, 54)
_LEAST_FOR_A_SIGN = 11  # pixels

Point = tuple[float, float]
Draw = Callable[[Image.Image, Point], None]


@dataclass(frozen=True)
class Banner:
    """What the Optimiser is doing, and the cost of each round so far with whether it passed."""

    title: str
    detail: str
    colour: str
    costs: Sequence[tuple[float, bool | None]]


class Painter:
    def __init__(self, scenery: Scenery, has_banner: bool = False) -> None:
        self._scenery, self._network, self._layout = scenery, scenery.network, scenery.layout
        width, height = max(self._layout.size[0], _LEAST_WIDTH), self._layout.size[1]
        self._origin = np.array(
            [(width - self._layout.size[0]) // 2, _HEADING + _BANNER * has_banner]
        )
        self._gauges_top = int(self._origin[1]) + height + 4
        self._per_row = (width - 2 * _MARGIN) // _GAUGE[0]
        rows = math.ceil(min(len(self._network.norms), MOST_GAUGES) / self._per_row)
        legend = self._legend(width, self._gauges_top + rows * _GAUGE[1] + 18)
        self.size = (width + width % 2, (legend[-1][1] + 23) // 2 * 2)  # H.264 needs even sizes
        self._road = functools.cache(self._measured_road)
        self._server_places = functools.cache(scenery.server_places)
        self._background = self._stage_set()
        for x, y, draw, label in legend:
            if draw:
                draw(self._background, (x + 9, y))
            colour = palette.INK if draw else palette.MUTED
            write(
                self._background, (x + 24 * bool(draw), y), label, 13, colour, width=2 * _GAUGE[0]
            )

    def frame(self, stage: Stage, banner: Banner | None = None) -> Image.Image:
        places = scene.places(stage, self._scenery)
        figures, travelling = scene.figures(stage, places), {move.patient for move in stage.moves}

        def kind_of(number: int) -> int | None:
            patient = stage.run.present.get(number)
            return (
                self._scenery.markers.kind_of(patient)
                if patient and number not in travelling
                else None
            )

        image = self._picture(places, figures, kind_of, banner)
        clock = words.clock(self._network, stage.now, stage.spec.warmup, stage.pace)
        write(image, (self.size[0] - _MARGIN, 26), clock, 17, bold=True, align=1)
        beside = self.size[0] - (_DATED_CLOCK if self._network.units.calendar else _CLOCK)
        write(image, (beside, 27), figures.present, 13, palette.MUTED, align=1)
        for move in stage.moves:
            points, distances = self._road(move.source, move.target)
            gone = distances[-1] * (stage.now - move.time) / (TRAVEL_SECONDS * stage.pace)
            x, y = (float(np.interp(gone, distances, axis)) for axis in points.T)
            mark(image, (x, y), move.kind, move.is_late)
        return image

    def still(
        self, network: Network, breach: Sequence[float], note: str, banner: Banner
    ) -> Image.Image:
        return self._picture(*scene.foreseen(network, breach, note), lambda _: None, banner)

    def _picture(
        self,
        places: list[Places],
        figures: Figures,
        kind_of: Callable[[int], int | None],
        banner: Banner | None,
    ) -> Image.Image:
        image, (width, height) = self._background.copy(), self._scenery.card
        self._teams(image, places)
        for at, (station, captions) in enumerate(zip(places, figures.captions, strict=True)):
            left, top = self._corner(at)
            size, corners = self._server_places(len(station.servers))
            seated = []
            for (look, patient), (x, y) in zip(station.servers, corners, strict=True):
                middle = left + x + size / 2, top + y + size / 2
                _server(image, middle, look, size, patient == NOBODY)
                seated.append((patient, middle, round(size * 24 / (SLOT + 1))))
            queue = zip(station.queue, self._scenery.queue_places(), strict=False)
            for patient, middle, pixels in seated + [
                (n, (left + x, top + y), 24) for n, (x, y) in queue
            ]:
                if (kind := kind_of(patient)) is not None:
                    mark(image, middle, kind, patient in figures.late, pixels)
            if station.waiting:
                right, level = self._scenery.count_place
                write(
                    image,
                    (left + right, top + level),
                    f"{station.waiting:,} wait",
                    12,
                    bold=True,
                    width=right - 4,
                    align=1,
                )
            for caption, y, colour in zip(
                captions, (32, 13), (palette.MUTED, palette.INK), strict=True
            ):
                write(image, (left + 10, top + height - y), caption, 13, colour, width=width - 20)
        self._gauges(image, figures.gauges)
        self._banner(image, banner)
        return image

    def _teams(self, image: Image.Image, places: list[Places]) -> None:
        """A line from each member of a team to the server that leads it."""
        leaders: dict[int, list[float]] = {}
        members = []
        for at, station in enumerate(places):
            size, corners = self._server_places(len(station.servers))
            for (look, patient), corner in zip(station.servers, corners, strict=True):
                if look in (BUSY, TEAM):
                    middle = (np.add(self._corner(at), corner) + size / 2).tolist()
                    leaders |= {patient: middle} if look == BUSY else {}
                    members += [(patient, middle)] * (look == TEAM)
        for patient, middle in members:
            if patient in leaders:
                ImageDraw.Draw(image).line([*middle, *leaders[patient]], palette.SKY, 2)

    def _corner(self, index: int) -> tuple[int, int]:
        x, y = (self._origin + self._layout.corner(index)).tolist()
        return x, y

    def _measured_road(self, source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
        points = self._layout.road(source, target) + self._origin
        return points, np.cumsum([0, *np.hypot(*np.diff(points, axis=0).T)])

    def _stage_set(self) -> Image.Image:
        zoom = 3 if self.size[0] < 2000 else 1
        image = Image.new("RGB", (self.size[0] * zoom, self.size[1] * zoom), palette.PAPER)
        draw, heaviest = ImageDraw.Draw(image), max(self._layout.flows.values(), default=1.0)
        for pair, rate in self._layout.flows.items():
            road = self._road(*pair)[0] * zoom
            width = round((0.8 + 2.6 * rate / heaviest) * zoom)
            colour = palette.FAINT if self._layout.is_minor(pair) else palette.LINE
            if pair in self._layout.other_ways:
                for dash in dashes(road / zoom):
                    draw.line((dash * zoom).ravel().tolist(), palette.ORANGE, 2 * zoom)
            else:
                draw.line(road.ravel().tolist(), colour, width, "curve")
            draw.polygon(arrow_head(road, 9 * zoom).ravel().tolist(), palette.MUTED)
        corners = [self._corner(index) for index in range(len(self._network.stations))]
        for x, y in corners:
            box = [
                zoom * edge for edge in (x, y, x + self._scenery.card[0], y + self._scenery.card[1])
            ]
            draw.rounded_rectangle(box, 8 * zoom, palette.CARD, palette.LINE, zoom)
        image = image.resize(self.size, Image.Resampling.LANCZOS)
        write(image, (_MARGIN, 26), self._network.name, 19, bold=True, width=self.size[0] - 500)
        for (x, y), name in zip(corners, self._network.station_names, strict=True):
            write(image, (x + 10, y + 16), name, 14, bold=True, width=self._scenery.card[0] - 20)
        return image

    def _legend(self, width: int, top: int) -> list[tuple[int, int, Draw | None, str]]:
        entries: list[tuple[Draw | None, str]] = [
            (functools.partial(mark, kind=kind), label)
            for kind, label in enumerate(self._scenery.markers.labels)
        ]
        entries += [(functools.partial(mark, kind=0, is_late=True), "past a norm")] * bool(
            self._network.norms
        )
        entries += [
            (functools.partial(_server, look=n), LOOKS[n].words)
            for n in self._scenery.looks()
            if n != BUSY
        ]
        entries.append((None, "Patients queue on the left of a station and are seen in its boxes."))
        if self._layout.other_ways:
            entries.append((_dash, "the way of those who are turned away or give up"))
        if (hidden := len(self._network.norms) - MOST_GAUGES) > 0:
            entries.append((None, f"{hidden} more norms are not shown."))
        placed, x, y = [], _MARGIN, top
        for draw, label in entries:
            room = min(round(font(13).getlength(label)), _GAUGE[0] * 2) + 24 * bool(draw)
            if x + room > width - _MARGIN:
                x, y = _MARGIN, y + 24
            placed.append((x, y, draw, label))
            x += room + 20
        return placed

    def _gauges(self, image: Image.Image, gauges: list[Gauge]) -> None:
        draw, width = ImageDraw.Draw(image), _GAUGE[0] - 28
        for index, gauge in enumerate(gauges):
            row, column = divmod(index, self._per_row)
            x, y = _MARGIN + column * _GAUGE[0], self._gauges_top + row * _GAUGE[1]
            write(image, (x, y + 8), gauge.title, 13, bold=True, width=width)
            draw.rectangle((x, y + 19, x + width, y + 27), palette.CARD, palette.LINE)
            if gauge.strain > 0:
                colour = palette.VERMILION if gauge.strain > 1 else palette.BLUE
                draw.rectangle((x, y + 19, x + width * min(gauge.strain / 2, 1), y + 27), colour)
            draw.line((x + width / 2, y + 17, x + width / 2, y + 29), palette.INK, 2)
            write(image, (x, y + 39), gauge.words, 12, palette.MUTED, width=width + 14)

    def _banner(self, image: Image.Image, banner: Banner | None) -> None:
        if not banner:
            return
        draw, top, right = ImageDraw.Draw(image), _HEADING, self.size[0] - _MARGIN
        draw.rectangle((_MARGIN, top, right, top + _BANNER - 6), palette.CARD)
        draw.rectangle((_MARGIN, top, _MARGIN + 6, top + _BANNER - 6), banner.colour)
        room = right - _MARGIN - 270
        write(
            image, (_MARGIN + 18, top + 18), banner.title, 16, banner.colour, bold=True, width=room
        )
        write(image, (_MARGIN + 18, top + 40), banner.detail, 13, width=room)
        costs = np.array([cost for cost, _ in banner.costs])
        write(image, (right - 238, top + 28), "cost", 12, palette.MUTED)
        xs = right - 196 + np.arange(len(costs)) * min(24, 184 / len(costs))
        ys = top + 46 - 36 * (costs - costs.min()) / (np.ptp(costs) or 1)
        draw.line(np.column_stack([xs, ys]).ravel().tolist(), palette.LINE, 2)
        for x, y, (_, passed) in zip(xs, ys, banner.costs, strict=True):
            fill = palette.BLUE if passed else palette.PAPER
            draw.ellipse(
                (x - 3, y - 3, x + 3, y + 3), fill, palette.BLUE if passed else palette.MUTED
            )


def _dash(image: Image.Image, middle: Point) -> None:
    x, y = middle
    for left in (x - 9, x + 2):
        ImageDraw.Draw(image).line((left, y, left + 6, y), palette.ORANGE, 2)


def _server(
    image: Image.Image, middle: Point, look: int, size: int = 16, is_empty: bool = True
) -> None:
    left, top = (round(x - size / 2) for x in middle)
    _, fill, edge, sign = LOOKS[look]
    ImageDraw.Draw(image).rectangle((left, top, left + size - 1, top + size - 1), fill, edge)
    if sign and is_empty and size >= _LEAST_FOR_A_SIGN:
        colour = palette.PAPER if edge == palette.INK else palette.MUTED
        write(image, middle, sign, size - 2, colour, align=0.5)
