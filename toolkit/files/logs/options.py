"""What the user can say about a log, and the account of what was done with it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from toolkit.errors import ModelError
from toolkit.files.logs.columns import ROLES
from toolkit.model import checks
from toolkit.model.units import Units, unit_named


@dataclass(frozen=True)
class Options:
    name: str = "Fitted hospital"
    hours_per_day: float = 8
    hours_per_week: float = 40
    columns: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    length_unit: str | None = None
    time_unit: str | None = None
    professions: Mapping[str, str] = field(default_factory=dict)
    phases: Mapping[str, str] = field(default_factory=dict)
    joint: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Options:
        checks.known_keys(given, [entry.name for entry in fields(cls)], "fit")
        values = {key: value for key, value in given.items() if value is not None}
        if values.get("hours_per_week") == 168:
            values.setdefault("hours_per_day", 24)
        for key in ("length_unit", "time_unit"):
            if key in values:
                values[key] = unit_named(values[key], key)
        for key in ("columns", "professions", "phases", "joint"):
            if not isinstance(pairs := values.get(key, {}), Mapping):
                raise ModelError(f"{key} must map names to names, not {checks.shown(pairs)}")
            for source, target in pairs.items():
                checks.name(target, f"{key}: the name for {checks.shown(source)}")
        options = cls(**values)
        checks.known_keys(options.columns, ROLES, "columns")
        if options.date_order is not None:
            checks.known(options.date_order, ("day-first", "month-first"), "date_order", "order")
        Units.checked("hour", options.hours_per_day, options.hours_per_week)
        return options

    @property
    def units(self) -> Units:
        return Units("hour", self.hours_per_day, self.hours_per_week)


@dataclass
class Account:
    """No row goes missing without an entry here."""

    rows_read: int = 0
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    faults: dict[str, None] = field(default_factory=dict)  # the reasons that mean a bad row
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, reason: str, lines: Iterable[int], is_fault: bool = True) -> None:
        if numbers := [int(line) for line in lines]:
            self.left_out[reason] += numbers
            if is_fault:
                self.faults[reason] = None

    def described_faults(self) -> list[str]:
        return [f"{reason}: {some_lines(self.left_out[reason])}" for reason in self.faults]


def some_lines(lines: list[int], most: int = 10) -> str:
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, sorted(lines)[:most]))}{more}"
