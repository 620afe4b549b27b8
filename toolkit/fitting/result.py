"""A fitted model, with the account of what was done with the log to get it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from toolkit.files.logs.options import APPOINTMENTS, STAYS, some_lines
from toolkit.files.model_writer import toml_text
from toolkit.model.hospital import Hospital
from toolkit.tables import Result, Table, figure, strict
from toolkit.writing import PathLike, replacing

NOT_REPRODUCED = "The model does not reproduce the log"  # such a caveat goes first
_PREFACE = {
    APPOINTMENTS: """\
# Fitted by caretwin from a log of appointments. Rates are per working hour.
# The speeds are only a stable start, with some time to spare, for `caretwin plan`.
# Time between visits is left out, as a log cannot tell waiting from a planned interval.
# Add planned intervals to a pathway as steps such as { delay = "6 weeks" }.
""",
    STAYS: """\
# Fitted by caretwin from a log of stays. Times are in hours.
# Time 0 is 00:00 on `today`, or without that on a Monday.
# The servers are about the most that the log had in use, as a start for `caretwin plan`.
# Patients wait if all are taken. Give a station waiting_room = 0 if they go elsewhere.
""",
}
_USUAL_TARGET = {APPOINTMENTS: "2 weeks", STAYS: "1 hour"}
_NORM = """
# To plan, add a norm. For this one, take the # off the next lines:
# [norms."seen in time"]
# within = "{within}"
# max_breach = 0.05
# A norm can also choose `phases` and `patients` (pathways or groups).
"""


@dataclass(frozen=True)
class Figures:
    """What a log shows of a station, or what a simulated log of the fitted model shows."""

    visits: float
    occupancy: float
    occupancy_95: float
    by_hour: list[float]  # the mean occupancy in each hour of the week, from Monday 00:00
    shares: list[float]  # of time with 0, 1, ... in use
    servers_needed: int = 0  # the fewest on which 95% start within the check's time, in a replay


@dataclass(frozen=True)
class Check:
    log: Figures
    model: Figures
    differences: list[str]  # those beyond both chance and what matters to a plan
    within: float = 0.0  # the hours that a patient may wait in the replay
    causes: list[str] = field(default_factory=list)  # the likely ones, of the differences


@dataclass(frozen=True)
class Needed:
    """The hours a week on which 95% of the work waits under two weeks, in a replay."""

    log: float
    model: float


@dataclass(frozen=True)
class StationFit:
    """Lengths are in hours, and loads in hours of work per hour of the model's clock."""

    visits: int
    mean_length: float
    log_load: float
    model_load: float
    check: Check | None = None  # for stays
    hours_needed: Needed | None = None  # for appointments


@dataclass(frozen=True)
class LeftOut:
    rows: int
    lines: list[int]


@dataclass(frozen=True)
class Fitted:
    """What either kind of fit gives."""

    hospital: Hospital
    patients: int
    working_hours: float
    stations: dict[str, StationFit] = field(default_factory=dict)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """The fitted ``hospital``, and what was done with the log to get it."""

    hospital: Hospital
    kind: str
    rows_read: int
    left_out: dict[str, LeftOut]
    patients: int
    working_hours: float
    stations: dict[str, StationFit]
    assumptions: list[str]
    warnings: list[str]

    def save(self, path: PathLike) -> None:
        """Write the model, with comments on how to go on from it."""
        preface = _PREFACE[self.kind]
        norm = "" if self.hospital.norms else _NORM.format(within=_USUAL_TARGET[self.kind])
        with replacing(path) as draft:
            draft.write_text(f"{preface}\n{toml_text(self.hospital)}{norm}", encoding="utf-8")

    def to_dict(self) -> dict[str, Any]:
        keys = [key for key in self.__dataclass_fields__ if key != "hospital" and key[0] != "_"]
        return strict({"time_unit": "hour", **{key: getattr(self, key) for key in keys}})

    def _data(self) -> dict[str, Any]:
        data = self.to_dict()
        for station in data["stations"].values():
            check = station.pop("check")
            needed = station.pop("hours_needed") or {}
            station |= {f"{side}_hours_needed": hours for side, hours in needed.items()}
            for side in ("log", "model") if check else ():
                keys = ("visits", "occupancy", "occupancy_95", "servers_needed")
                station |= {f"{side}_{key}": check[side][key] for key in keys}
        return data

    def _sections(self) -> Sequence[str | Table]:
        left_out = [
            [why, f"{out.rows:,}", some_lines(out.lines, 5)] for why, out in self.left_out.items()
        ]
        unused = sum(out.rows for out in self.left_out.values())
        return [
            f"Read {self.rows_read:,} rows, left out {unused:,}, and found {self.patients:,} "
            f"patients.\nThe model has {self._pathways()}.",
            Table(["left out", "rows", "where"], left_out, has_figures=False),
            "\n".join(self.assumptions),
            *self._tables(),
        ]

    def _tables(self) -> list[str | Table]:
        return self._of_stays() if self.kind == STAYS else self._of_appointments()

    def _pathways(self) -> str:
        count = len(self.hospital.pathways)
        if self.kind == STAYS:
            return f"{count} pathway{'s' * (count > 1)}"
        fixed = sum(name.startswith("route") for name in self.hospital.pathways)
        return f"{fixed} fixed pathways and {count - fixed} branching"

    def _of_appointments(self) -> list[str | Table]:
        week = self.hospital.hours_per_week
        rows = [
            [name, f"{s.visits:,}", figure(60 * s.mean_length, 4)]
            + [figure(week * s.log_load, 4), figure(week * s.model_load, 4)]
            + [f"{figure(n.log, 4)} / {figure(n.model, 4)}" if (n := s.hours_needed) else ""]
            for name, s in self.stations.items()
        ]
        header = ["station", "visits", "mean minutes", "hours a week: log", "model"]
        if not any(s.hours_needed for s in self.stations.values()):
            return [Table(header, [row[:-1] for row in rows])]
        return [
            Table([*header, "needed: log / model"], rows),
            "Needed: the hours a week on which, in a replay, 95% of the work waits under 2 weeks.",
        ]

    def _of_stays(self) -> list[str | Table]:
        stations = [
            [name, _in_words(s.mean_length), figure(s.model_load)]
            for name, s in self.stations.items()
        ]
        checks = [
            [name, f"{c.log.visits:,.0f} / {c.model.visits:,.0f}"]
            + [f"{figure(c.log.occupancy)} / {figure(c.model.occupancy)}"]
            + [f"{c.log.occupancy_95:.0f} / {c.model.occupancy_95:.0f}"]
            + [f"{c.log.servers_needed} / {c.model.servers_needed}"]
            + ["NO" if c.differences else "yes"]
            for name, s in self.stations.items()
            if (c := s.check)
        ]
        header = [
            "log / model",
            "stays",
            "mean in use",
            "enough 95% of the time",
            "needed",
            "alike",
        ]
        return [
            Table(["station", "mean stay", "mean in use, in the model"], stations),
            "The model was simulated, and cut off as the log is. Side by side:",
            Table(header, checks),
            "Needed: the fewest on which, in a replay, 95% get one within 15 minutes, or within 4 "
            "hours\nwhere stays last a day or more.",
        ]


def _in_words(hours: float) -> str:
    return f"{figure(hours / 24)} days" if hours >= 48 else f"{figure(hours)} hours"
