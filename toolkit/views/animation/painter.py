"""One frame of a stage: a heading, the stations and their patients, the norms, and a legend."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from toolkit.model.network import Network
from toolkit.model.stations import StationSettings
from toolkit.simulation.components.patient import Patient
from toolkit.simulation.components.server import Server
from toolkit.simulation.ledger import ASSISTING, IDLE, WORKING
from toolkit.tables import figure, percent
from toolkit.twin.twin import predicted
from toolkit.views import palette
from toolkit.views.animation.pen import font, mark, write
from toolkit.views.animation.stage import TRAVEL_SECONDS, Stage
from toolkit.views.layout import Layout, arrow_head

CARD = (214, 104)
_LEAST_WIDTH, _MARGIN, _HEADING, _BANNER = 880, 24, 50, 62
_GAUGE = (272, 54)
_MOST_GAUGES = 30
_SLOT = 19  # the room of one patient in a queue or at a server
_MOST_CHAIRS = 3
_SHORT_UNITS = {"second": "s", "minute": "min", "hour": "h", "day": "d", "week": "wk"}


@dataclass(frozen=True)
class Banner:
    """What the Optimiser is doing, and the cost of each round so far with whether it passed."""

    title: str
    detail: str
    colour: str
    costs: Sequence[tuple[float, bool | None]]


def patient_kinds(network: Network, colour_by: str | None) -> tuple[list[int], list[str]]:
    """Each pathway's marker, and the markers' labels. The rarest share the last."""
    room = len(palette.SERIES)
    by_group = colour_by == "group" or colour_by is None and any(r.group for r in network.routes)
    labels = [route.group or "" if by_group else route.name for route in network.routes]
    rates: dict[str, float] = defaultdict(float)
    for label, route in zip(labels, network.routes, strict=True):
        rates[label] += route.rate
    named = [label for label in rates if label]
    if len(rates) > room:
        named = sorted(named, key=lambda label: -rates[label])[: room - 1]
    kinds = [named.index(label) if label in named else len(named) for label in labels]
    return kinds, named + ["other"] * (len(named) in kinds)


def _staff(station: StationSettings, servers: float, utilisation: float) -> str:
    if station.is_unlimited:
        return station.size
    return f"{station.counted(servers)}, {percent(utilisation)} used"


class Painter:
    def __init__(
        self, network: Network, layout: Layout, colour_by: str | None, has_banner: bool = False
    ) -> None:
        self._network, self._layout = network, layout
        self._kinds, labels = patient_kinds(network, colour_by)
        self._unit = _SHORT_UNITS.get(network.units.time_unit, f"{network.units.time_unit}s")
        width = max(layout.size[0], _LEAST_WIDTH)
        self._origin = np.array([(width - layout.size[0]) // 2, _HEADING + _BANNER * has_banner])
        self._gauges_top = int(self._origin[1]) + layout.size[1] + 4
        self._per_row = (width - 2 * _MARGIN) // _GAUGE[0]
        rows = math.ceil(min(len(network.norms), _MOST_GAUGES) / self._per_row)
        legend = self._legend(labels, width, self._gauges_top + rows * _GAUGE[1] + 18)
        self.size = (width + width % 2, (legend[-1][1] + 23) // 2 * 2)  # H.264 needs even sizes
        self._road = functools.cache(self._measured_road)
        self._background = self._scenery()
        for x, y, kind, label in legend:
            if kind is not None:
                mark(self._background, (x + 9, y), max(kind, 0), kind < 0)
            colour = palette.MUTED if kind is None else palette.INK
            write(
                self._background,
                (x + 24 * (kind is not None), y),
                label,
                13,
                colour,
                width=_GAUGE[0] * 2,
            )

    def frame(self, stage: Stage, banner: Banner | None = None) -> Image.Image:
        image = self._background.copy()
        start = stage.spec.warmup
        decimals = max(0, 1 - math.floor(math.log10(stage.pace)))
        clock = f"{stage.now - start:,.{decimals}f} {self._unit}"
        write(image, (self.size[0] - _MARGIN, 26), clock, 17, bold=True, align=1)
        travelling = {move.patient for move in stage.moves}
        delayed = sum(not patient.station for patient in stage.run.present.values())
        present = f"{len(stage.run.present):,} patients" + f", {delayed:,} in a delay" * bool(
            delayed
        )
        write(image, (self.size[0] - 170, 27), present, 13, palette.MUTED, align=1)
        waits = stage.mean_wait
        for index, station in enumerate(stage.stations):
            taken = [server for server in station._all if server.activity != IDLE]
            staff = _staff(station._settings, station.servers, stage.busy[index])
            staff += f", {stage.lost[index]:,.0f} lost" * bool(stage.network.can_lose[index])
            self._figures(image, index, staff, stage.predicted[index], waits[index])
            self._chairs(image, index, station.servers, taken)
            self._patients(image, stage, index, taken, travelling)
        for move in stage.moves:
            points, distances = self._road(move.source, move.target)
            gone = distances[-1] * (stage.now - move.time) / (TRAVEL_SECONDS * stage.pace)
            x, y = (float(np.interp(gone, distances, axis)) for axis in points.T)
            mark(image, (x, y), self._kinds[move.pathway], move.is_late)
        notes = [f"of {count:,.0f} so far" for count in stage.judged]
        self._gauges(image, stage.breach, notes)
        self._banner(image, banner)
        return image

    def still(
        self,
        network: Network,
        breach: Sequence[float],
        note: str,
        banner: Banner,
    ) -> Image.Image:
        """The hospital without patients, as the twin sees it."""
        waits, busy = predicted(network)
        image = self._background.copy()
        for index in range(len(network.stations)):
            self._figures(
                image,
                index,
                _staff(network.stations[index], network.servers[index], busy[index]),
                waits[index],
                None,
            )
            x, y = self._corner(index)
            station, hours = (
                network.stations[index],
                network.capacity * network.units.hours_per_week,
            )
            size = (
                station.counted(network.servers[index])
                if station.unit
                else f"{hours[index]:,.2f} hours a week"
            )
            size = "" if station.is_unlimited else size
            write(image, (x + 10, y + 42), size, 15, banner.colour, bold=True, width=CARD[0] - 20)
        self._gauges(image, np.array(breach), [note] * len(breach))
        self._banner(image, banner)
        return image

    def _corner(self, index: int) -> tuple[int, int]:
        x, y = (self._origin + self._layout.corner(index)).tolist()
        return x, y

    def _measured_road(self, source: int, target: int) -> tuple[np.ndarray, np.ndarray]:
        points = self._layout.road(source, target) + self._origin
        return points, np.cumsum([0, *np.hypot(*np.diff(points, axis=0).T)])

    def _scenery(self) -> Image.Image:
        zoom = 3 if self.size[0] < 2000 else 1
        image = Image.new("RGB", (self.size[0] * zoom, self.size[1] * zoom), palette.PAPER)
        draw, heaviest = ImageDraw.Draw(image), max(self._layout.flows.values(), default=1.0)
        for pair, rate in self._layout.flows.items():
            road = self._road(*pair)[0] * zoom
            width = round((0.8 + 2.6 * rate / heaviest) * zoom)
            colour = palette.FAINT if self._layout.is_minor(pair) else palette.LINE
            draw.line(road.ravel().tolist(), colour, width, "curve")
            draw.polygon(arrow_head(road, 9 * zoom).ravel().tolist(), palette.MUTED)
        corners = [self._corner(index) for index in range(len(self._network.stations))]
        for x, y in corners:
            box = [zoom * edge for edge in (x, y, x + CARD[0], y + CARD[1])]
            draw.rounded_rectangle(box, 8 * zoom, palette.CARD, palette.LINE, zoom)
        image = image.resize(self.size, Image.Resampling.LANCZOS)
        write(image, (_MARGIN, 26), self._network.name, 19, bold=True, width=self.size[0] - 460)
        for (x, y), name in zip(corners, self._network.station_names, strict=True):
            write(image, (x + 10, y + 16), name, 14, bold=True, width=CARD[0] - 20)
        return image

    def _legend(
        self, labels: list[str], width: int, top: int
    ) -> list[tuple[int, int, int | None, str]]:
        entries: list[tuple[int | None, str]] = list(enumerate(labels))
        entries += [(-1, "past a norm")] * bool(self._network.norms)
        entries.append((None, "Patients queue on the left of a station and are seen in its boxes."))
        if self._network.has_rules.any():
            entries.append((None, "A shaded box is held, blocked, being cleaned or down."))
        if (hidden := len(self._network.norms) - _MOST_GAUGES) > 0:
            entries.append((None, f"{hidden} more norms are not shown."))
        placed, x, y = [], _MARGIN, top
        for kind, label in entries:
            room = min(round(font(13).getlength(label)), _GAUGE[0] * 2) + 24 * (kind is not None)
            if x + room > width - _MARGIN:
                x, y = _MARGIN, y + 24
            placed.append((x, y, kind, label))
            x += room + 20
        return placed

    def _figures(
        self, image: Image.Image, index: int, staff: str, twin: float, seen: float | None
    ) -> None:
        x, y = self._corner(index)
        colour = palette.VERMILION if math.isinf(twin) else palette.MUTED
        write(image, (x + 10, y + 71), staff, 13, colour, width=CARD[0] - 20)
        expected = "no end" if math.isinf(twin) else f"{figure(twin, 2)} {self._unit}"
        waits = f"twin's wait {expected}"
        if seen is not None:
            so_far = "-" if math.isnan(seen) else f"{figure(seen, 2)} {self._unit}"
            waits = f"wait {so_far}, twin {expected}"
        write(image, (x + 10, y + 90), waits, 13, width=CARD[0] - 20)

    def _chairs(self, image: Image.Image, index: int, servers: float, taken: list[Server]) -> None:
        """A box for each server, shaded if it is taken without working; or one bar for many."""
        x, y = self._corner(index)
        right, draw = x + CARD[0] - 9, ImageDraw.Draw(image)
        chairs = max(servers, len(taken))
        is_idling = [server.activity not in (WORKING, ASSISTING) for server in taken]
        if chairs > _MOST_CHAIRS:
            left = right - _MOST_CHAIRS * (_SLOT + 3)
            if any(is_idling):
                share = sum(is_idling) / (len(taken) if math.isinf(chairs) else chairs)
                draw.rectangle(
                    (left + 2, y + 32, left + 2 + share * (right - left - 2), y + 52), palette.LINE
                )
            draw.rectangle((left + 2, y + 32, right, y + 52), None, palette.MUTED)
            at = ((left + right) / 2 + 1, y + 42)
            count = f"{len(taken)}" + f"/{servers}" * math.isfinite(servers)
            write(image, at, count, 13, bold=True, width=right - left - 6, align=0.5)
        elif not chairs:
            write(image, (right, y + 42), "closed", 13, palette.MUTED, align=1)
        for chair in range(int(chairs) if chairs <= _MOST_CHAIRS else 0):
            edge = right - chair * (_SLOT + 3)
            shade = palette.LINE if chair < len(taken) and is_idling[chair] else None
            draw.rectangle((edge - _SLOT - 1, y + 32, edge, y + 52), shade, palette.MUTED)

    def _patients(
        self, image: Image.Image, stage: Stage, index: int, taken: list[Server], hidden: set[int]
    ) -> None:
        def place(patient: Patient, x: float) -> None:
            if patient.number not in hidden:
                mark(
                    image,
                    (x, top + 42),
                    self._kinds[patient.pathway._index],
                    stage.is_late(patient),
                )

        left, top = self._corner(index)
        station, right = stage.stations[index], left + CARD[0] - 9
        chairs = max(station.servers, len(taken)) or _MOST_CHAIRS
        for chair, server in enumerate(taken if chairs <= _MOST_CHAIRS else ()):
            if server.patient:
                place(server.patient, right - chair * (_SLOT + 3) - _SLOT / 2)
        front = right - min(chairs, _MOST_CHAIRS) * (_SLOT + 3) - 6
        room = (front - left - 6) // _SLOT
        shown = len(station.queue) if len(station.queue) <= room else room - 3
        for position, patient in enumerate(station.queue[:shown]):
            place(patient, front - (position + 0.5) * _SLOT)
        if shown < len(station.queue):
            at = (front - shown * _SLOT - 3, top + 42)
            more = f"+{len(station.queue) - shown:,}"
            write(image, at, more, 14, bold=True, width=3 * _SLOT - 4, align=1)

    def _gauges(self, image: Image.Image, breaches: np.ndarray, notes: list[str]) -> None:
        draw, width = ImageDraw.Draw(image), _GAUGE[0] - 28
        for index, norm in enumerate(self._network.norms[:_MOST_GAUGES]):
            row, column = divmod(index, self._per_row)
            x, y = _MARGIN + column * _GAUGE[0], self._gauges_top + row * _GAUGE[1]
            breach = breaches[index]
            target = "not lost" if np.isinf(norm.within) else self._network.units.words(norm.within)
            write(image, (x, y + 8), f"{norm.name} ({target})", 13, bold=True, width=width)
            draw.rectangle((x, y + 19, x + width, y + 27), palette.CARD, palette.LINE)
            if breach > 0:
                colour = palette.VERMILION if breach > norm.max_breach else palette.BLUE
                filled = width * min(breach / norm.max_breach / 2, 1)
                draw.rectangle((x, y + 19, x + filled, y + 27), colour)
            draw.line((x + width / 2, y + 17, x + width / 2, y + 29), palette.INK, 2)
            told = (
                "nobody yet" if math.isnan(breach) else f"{percent(breach)} missed {notes[index]}"
            )
            limit = f"limit {100 * norm.max_breach:g}%"
            write(image, (x, y + 39), f"{told}; {limit}", 12, palette.MUTED, width=width + 14)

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
