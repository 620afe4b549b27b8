"""What the user can say about a log, and the account of what was done with it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from toolkit.errors import ModelError
from toolkit.files.logs.titles import ROLES
from toolkit.model import checks
from toolkit.model.units import Units, unit_named

APPOINTMENTS, STAYS = KINDS = ("appointments", "stays")
_MOST_TITLES = 30


@dataclass(frozen=True)
class Options:
    name: str = "Fitted hospital"
    kind: str | None = None
    period: Sequence[Any] | None = None
    length: Any = None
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
        clock = values.get("hours_per_day", 24), values.get("hours_per_week", 168)
        is_of_a_clinic = clock != (24, 168) or values.get("joint")
        if is_of_a_clinic and values.setdefault("kind", APPOINTMENTS) == STAYS:
            raise ModelError("stays run on the calendar: they take no working hours, and no joint")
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
        if options.kind is not None:
            checks.known(options.kind, KINDS, "kind", "kind")
        period: Any = options.period
        if period is not None and not (isinstance(period, list | tuple) and len(period) == 2):
            raise ModelError(f"period must be a first and a last date, not {checks.shown(period)}")
        if options.length is not None:
            options.units.time(options.length, "length", positive=True)
        return options

    def of_kind(self, kind: str) -> Options:
        clock = {"hours_per_day": 24, "hours_per_week": 168} if kind == STAYS else {}
        return replace(self, kind=kind, **clock)  # type: ignore[arg-type]

    @property
    def units(self) -> Units:
        return Units("hour", self.hours_per_day, self.hours_per_week)


@dataclass
class Account:
    """No row goes missing without an entry here."""

    rows_read: int = 0
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    faults: dict[str, str] = field(default_factory=dict)  # why rows are bad, with an example
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # warnings that become the model's caveats

    @property
    def bad_rows(self) -> int:
        return sum(len(self.left_out[reason]) for reason in self.faults)

    def assume(self, assumption: str) -> None:
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def name_unused(self, titles: Sequence[str]) -> None:
        if titles:
            more = f" and {len(titles) - _MOST_TITLES} more" if len(titles) > _MOST_TITLES else ""
            listed = ", ".join(map(checks.shown, titles[:_MOST_TITLES]))
            self.assumptions.append(f"Columns that were not used: {listed}{more}.")

    def leave_out(
        self, reason: str, lines: Iterable[int], is_fault: bool = True, example: str = ""
    ) -> None:
        if numbers := [int(line) for line in lines]:
            self.left_out[reason] += numbers
            if is_fault:
                self.faults.setdefault(reason, example and f" ({example})")

    def described_faults(self) -> list[str]:
        return [f"{why}: {some_lines(self.left_out[why])}{x}" for why, x in self.faults.items()]


def some_lines(lines: list[int], most: int = 10) -> str:
    more = f" and {len(lines) - most:,} more" if len(lines) > most else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, sorted(lines)[:most]))}{more}"
