"""What stands still in an animation: the cards, the roads, and how patients and servers look."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from toolkit.model.hospital import Hospital
from toolkit.model.network import Network
from toolkit.views import palette
from toolkit.views.animation.markers import Markers
from toolkit.views.layout import Layout, lay_out

MOST_DRAWN = 600  # servers at one station; more are only counted
SLOT = 19  # pixels for one patient in a queue, and the most for a server
_WIDTH, _WIDE, _FEW_STATIONS = 236, 440, 2
_EDGE, TOP, _CAPTIONS, _QUEUE_COLUMNS = 8, 30, 42, 4
_READABLE_CELL, _LEAST_CELL, _MOST_ROOM = 13, 4, 170


class Look(NamedTuple):
    words: str
    fill: str
    edge: str
    sign: str = ""  # drawn in it, if no patient is


FREE, BUSY, TEAM, KEPT, BLOCKED, CLEANING, DOWN, OFF, GOING_HOME = range(9)
LOOKS = (
    Look("free", palette.PAPER, palette.MUTED),
    Look("busy", palette.PAPER, palette.INK),
    Look("in a team", "#c9e4f5", palette.BLUE),
    Look("kept for a patient", "#d5dae0", palette.MUTED),
    Look("blocked", "#f6c9a4", palette.VERMILION),
    Look("being cleaned", "#c4eadf", palette.GREEN, "~"),
    Look("broken down", "#555555", palette.INK, "×"),
    Look("off duty", palette.CARD, "#d5dae0", "·"),
    Look("waiting for discharge", "#f0d3e3", palette.PINK),
)


@dataclass(frozen=True, eq=False)
class Scenery:
    """Places are in pixels from a card's top left corner."""

    network: Network
    layout: Layout
    markers: Markers

    @property
    def card(self) -> tuple[int, int]:
        return self.layout.card

    @property
    def room(self) -> int:
        """The height in which patients and servers stand."""
        return self.card[1] - TOP - _CAPTIONS

    def queue_places(self) -> list[tuple[float, float]]:
        """The middle of each, from the front of the queue. The last row is kept for a count."""
        rows = self.room // SLOT - 1
        return [
            (_EDGE + (_QUEUE_COLUMNS - column - 0.5) * SLOT, TOP + (row + 0.5) * SLOT)
            for row in range(rows)
            for column in range(_QUEUE_COLUMNS)
        ]

    @property
    def count_place(self) -> tuple[float, float]:
        """Where the number waiting ends."""
        return _EDGE + _QUEUE_COLUMNS * SLOT, TOP + (self.room // SLOT - 0.5) * SLOT

    def server_places(self, count: int) -> tuple[int, list[tuple[int, int]]]:
        """The size of a server, and the top left corner of each."""
        left = 2 * _EDGE + _QUEUE_COLUMNS * SLOT
        width, cell = self.card[0] - _EDGE - left, SLOT + 3
        while cell > _LEAST_CELL and (width // cell) * (self.room // cell) < count:
            cell -= 1
        rows = (divmod(number, width // cell) for number in range(count))
        return cell - 1 - (cell > _READABLE_CELL), [
            (left + c * cell, TOP + r * cell) for r, c in rows
        ]

    def looks(self) -> list[int]:
        """Those that the legend explains."""
        network, needs = self.network, self.network.needs
        applies = {
            TEAM: needs.team.nnz,
            KEPT: needs.keeps.any() or network.setting("blocking").any(),
            BLOCKED: network.setting("blocking").any(),
            GOING_HOME: network.has_discharge.any(),
            CLEANING: network.setting("turnover").any(),
            DOWN: network.setting("breakdowns").any() or network.is_custom,
            OFF: network.schedules or network.has_slots.any() or network.is_custom,
        }
        return [FREE, BUSY, *(look for look, is_there in applies.items() if is_there)]


def scenery_of(hospital: Hospital, network: Network, positions: Any, markers: Markers) -> Scenery:
    most = min(usual_servers(network).max(), MOST_DRAWN)
    width = _WIDE if len(network.stations) <= _FEW_STATIONS and most > 12 else _WIDTH
    cell = SLOT + 3 if width == _WIDE else _READABLE_CELL
    columns = (width - 3 * _EDGE - _QUEUE_COLUMNS * SLOT) // cell
    room = int(np.clip(math.ceil(most / columns) * cell, 3 * SLOT - 8, _MOST_ROOM))
    layout = lay_out(hospital, network, (width, TOP + room + _CAPTIONS), positions)
    return Scenery(network, layout, markers)


def usual_servers(network: Network) -> np.ndarray:
    """Where no server limits a station, so many are drawn as it will seldom need more."""
    enough = np.ceil(network.claimed + 3 * np.sqrt(network.claimed) + 1)
    at_once = [station.slots.places.max() if station.slots else 0 for station in network.stations]
    enough = np.maximum(enough, at_once)
    return np.where(network.has_ample_servers, enough, network.most_servers).astype(int)
