"""Every combination of some values, simulated on the same patients, as one table."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from toolkit.simulation import display
from toolkit.simulation.display import limited_figure
from toolkit.simulation.results import SimulationResult
from toolkit.tables import Result, Table, figure, percent, strict

# The short table has room for so many stations and norms. The frame and the details have all.
_MOST_STATIONS, _MOST_NORMS = 2, 3


@dataclass(frozen=True)
class Point:
    """A value for each path, and the result. ``unstable`` says why there is no steady state.

    An unstable point has a result only if both a warm-up and a horizon were given.
    """

    values: dict[str, Any]
    result: SimulationResult | None
    unstable: str | None

    @property
    def label(self) -> str:
        return ", ".join(f"{path} = {shown(value)}" for path, value in self.values.items())


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(Result):
    """The outcome of :func:`toolkit.sweep`. The last path varies fastest along ``points``."""

    points: list[Point]
    warnings: list[str]
    _name: str
    _named_stations: list[str]

    def to_dict(self) -> dict[str, Any]:
        points = [
            {"values": _plain(point.values), "unstable": bool(point.unstable)}
            | (point.result.to_dict() if point.result else {"warnings": [point.unstable]})
            for point in self.points
        ]
        return {"points": points, "warnings": self.warnings}

    def to_frame(self, table: str = "points") -> Any:
        """A row per point, with a column for each path and for each figure."""
        return super().to_frame(table)

    def _data(self) -> dict[str, Any]:
        def row(point: Point) -> dict[str, Any]:
            given = {f"values.{path}": _cell(value) for path, value in point.values.items()}
            data = point.result._brief() if point.result else {}
            return {**given, "unstable": bool(point.unstable), **data}

        return {"points": [row(point) for point in self.points], "warnings": self.warnings}

    @property
    def _results(self) -> list[SimulationResult]:
        return [point.result for point in self.points if point.result]

    @property
    def _varied(self) -> list[str]:
        paths = list(self.points[0].values)
        return [p for p in paths if len({shown(x.values[p]) for x in self.points}) > 1] or paths

    def _column_of(self, norm: str) -> str:
        """The figure that the norm limits."""
        is_share = math.isnan(self._results[0].norms[norm].max_mean)
        return f"norms.{norm}.{'breach' if is_share else 'mean'}"

    def _focus(self) -> tuple[list[str], list[str]]:
        """The stations that were changed, or else have the longest waits, and the norms."""
        results = self._results
        stations, norms = (
            [
                name
                for name in getattr(results[0], key)
                if all(name in getattr(r, key) for r in results)
            ]
            for key in ("stations", "norms")
        )
        stations.sort(key=lambda name: -max(r.stations[name].mean_wait.mean for r in results))
        norms.sort(key=lambda n: -max(r.norms[n].ratio.mean for r in results))
        return [name for name in self._named_stations if name in stations] or stations, norms

    def _sections(self) -> Sequence[str | Table]:
        if not self._results:
            return [f"{self._name}: every point is unstable."]
        first, (stations, norms) = self._results[0], self._focus()
        columns: dict[str, Callable[[SimulationResult], str]] = {}
        for name in stations[:_MOST_STATIONS]:
            prefix = f"{name}: " * (len(first.stations) > 1)
            columns |= {prefix + title: cell for title, cell in self._station_columns(name).items()}
        for name in norms[:_MOST_NORMS]:
            columns |= _norm_column(name)
        rows = [
            [shown(point.values[path]) for path in self._varied]
            + (
                [cell(point.result) for cell in columns.values()]
                if point.result
                else ["unstable", *["-"] * (len(columns) - 1)]
            )
            for point in self.points
        ]
        for row, point in zip(rows, self.points, strict=True):
            if point.result and point.unstable:
                row[len(self._varied) - 1] += " (unstable)"
        is_cut = len(first.stations) > len(stations[:_MOST_STATIONS]) or len(norms) > _MOST_NORMS
        return [
            f"{self._name}: {display.run_in_words(first)}, on the same patients at every point "
            f"(seed {first.seed}). Times are in {first._network.units.time_unit}s.",
            Table([*self._varied, *columns], rows),
            f"The details have {'every station and norm, and ' * is_cut}the intervals.",
        ]

    def _detail_sections(self) -> Sequence[str | Table]:
        return [
            section
            for point in self.points
            if point.result
            for section in (f"With {point.label}:", *point.result._sections()[1:])
        ]

    def _station_columns(self, name: str) -> dict[str, Callable[[SimulationResult], str]]:
        network = self._results[0]._network
        span, length = network.units.counting_span
        station = network.stations[network.station_names.index(name)]
        columns: dict[str, Callable[[SimulationResult], str]] = (
            {"mean in use": lambda r: figure(r.stations[name].occupancy.mean.mean)}
            if station.unit or station.is_unlimited
            else {"utilisation": lambda r: percent(r.stations[name].utilisation.mean)}
        )
        if any(r.stations[name].mean_wait.mean for r in self._results):
            columns["mean wait"] = lambda r: figure(r.stations[name].mean_wait.mean)
        if any(r.stations[name].unserved.mean for r in self._results):
            columns[f"seen {span}"] = lambda r: figure(r.stations[name].throughput.mean * length)
            columns["not seen"] = lambda r: percent(
                r.stations[name].lost.mean + r.stations[name].abandoned.mean
            )
            columns["not seen in a run"] = lambda r: display.count(r.stations[name].unserved.mean)
        return columns


def _norm_column(name: str) -> dict[str, Callable[[SimulationResult], str]]:
    words = {"yes": "met", "no": "not met", "unclear": "unclear"}
    return {
        f"miss {name!r}": lambda r: (
            f"{limited_figure(r.norms[name]).split(' (')[0]}, {words[r.norms[name].verdict]}"
        )
    }


def shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(_plain(value), ensure_ascii=False)


def _cell(value: Any) -> Any:
    return plain if isinstance(plain := _plain(value), int | float) else shown(value)


def _plain(value: Any) -> Any:
    return json.loads(json.dumps(strict(value), default=str))
