"""A hospital from the tables of a model file."""

from __future__ import annotations

import dataclasses
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, distributions, limits
from toolkit.model.attributes import By, as_by
from toolkit.model.hospital import OPTIONS, Hospital, snapshot
from toolkit.model.parts import step_list, with_parts
from toolkit.model.stations import DEFAULTS
from toolkit.model.steps import Delay, NormSpec, Parallel, Visit
from toolkit.planning.iterative.options import ThesisOptions

FORMAT = 1
STATION_KEYS = tuple(key for key in DEFAULTS if key != "component")
PATHWAY_KEYS = (
    "rate",
    "gaps",
    "appointments",
    "batch",
    "season",
    "growth",
    "changes",
    "uncertainty",
    "group",
    "priority",
    "backlog",
    "census",
    "attributes",
    "start",
    "steps",
)
STEP_LABELS = ("phase", "id", "release", "next")
VISIT_OPTIONS = ("patience", "otherwise", "also", "alternatives", "keep", "priority")
_TOP_KEYS = ("format", "name", *OPTIONS, "stations", "parts", "pathways", "norms", "iterative")


def hospital_from(
    document: dict[str, Any], besides: dict[tuple[str, str], dict[str, Any]] | None = None
) -> Hospital:
    """`besides` has options that no file can hold, by section and name."""
    besides = besides or {}
    version = checks.whole(document.get("format", FORMAT), "format", least=1)
    if version > FORMAT:
        raise ModelError(
            f"the file has format {version}, which is newer than the format {FORMAT} that this "
            "caretwin reads: upgrade caretwin"
        )
    checks.known_keys(document, _TOP_KEYS, "the top of the file")
    options = {key: document[key] for key in OPTIONS if key in document}
    options = _with_times(options, ["daily_variation"], "the hospital")
    hospital = Hospital(document.get("name", "Hospital"), **options)
    for name, table in _section(document, "stations", limits.STATIONS).items():
        place = f"station {name!r}"
        options = _with_times(_table(table, STATION_KEYS, place), ["turnover"], place)
        if isinstance(failures := options.get("breakdowns"), dict):
            options["breakdowns"] = _with_times(
                failures, ["every", "lasts"], f"{place}: breakdowns"
            )
        hospital.add_station(name, **options, **besides.get(("stations", name), {}))
    parts = _section(document, "parts", limits.PATHWAYS)
    for name in parts:
        _add_part(hospital, name, parts)
    for name, table in _section(document, "pathways", limits.PATHWAYS).items():
        place = f"pathway {name!r}"
        options = _with_times(_table(table, PATHWAY_KEYS, place), ["gaps", "batch"], place)
        if isinstance(booked := options.get("appointments"), dict):
            options["appointments"] = _with_times(booked, ["patients"], f"{place}: appointments")
        if isinstance(backlog := options.get("backlog"), dict):
            options["backlog"] = _with_times(backlog, ["waited"], f"{place}: backlog")
        options |= besides.get(("pathways", name), {})
        hospital.add_pathway(name, _steps(options.pop("steps", []), place), **options)
    for name, table in _section(document, "norms", limits.NORMS).items():
        hospital.add_norm(name, **_table(table, NormSpec.__slots__, f"norm {name!r}"))
    hospital.iterative = _section(document, "iterative", 100)
    ThesisOptions.checked(hospital.iterative, "[iterative]")
    snapshot(hospital)
    return hospital


def _add_part(hospital: Hospital, name: str, parts: dict[str, Any]) -> None:
    """After the parts that it contains, since the order of a file's keys should not matter."""
    if name in hospital.parts:
        return
    with_parts([name], parts, "the file")  # which refuses one that contains itself
    for inner in parts[name]:
        if isinstance(inner, str):
            _add_part(hospital, inner, parts)
    hospital.add_part(name, _steps(parts[name], f"part {name!r}"))


def _section(document: dict[str, Any], key: str, limit: int) -> dict[str, Any]:
    section = document.get(key, {})
    if not isinstance(section, dict):
        raise ModelError(f"{key} must be a table, as in [{key}.NAME], not {checks.shown(section)}")
    checks.within_limit(len(section), limit, key)
    return section


def _table(table: Any, keys: Any, place: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ModelError(f"{place} must be a table of keys and values, not {checks.shown(table)}")
    checks.known_keys(table, keys, place)
    return dict(table)


def _steps(steps: Any, place: str) -> list[Any]:
    return [
        step if isinstance(step, str) else _step(step, f"{place}, step {position}")
        for position, step in enumerate(step_list(steps, place), 1)
    ]


def _step(given: Any, place: str) -> Visit | Delay | Parallel:
    kinds = ("station", "time", "delay", "parallel")
    table = _table(given, (*kinds, *VISIT_OPTIONS, *STEP_LABELS), place)
    if "parallel" in table:
        return _parallel(table, place)
    table = _with_times(table, ["time", "delay", "patience"], place)
    kind = table.keys() - set(STEP_LABELS)
    if kind == {"delay"}:
        return Delay(table.pop("delay"), **table)
    if kind - set(VISIT_OPTIONS) == {"station", "time"}:
        return Visit(**table)
    found = " and ".join(sorted(kind)) or "neither"
    raise ModelError(f"{place} needs either a station and a time, or a delay; it has {found}")


def _parallel(table: dict[str, Any], place: str) -> Parallel:
    given = table.pop("parallel")
    if misplaced := sorted(table.keys() - set(STEP_LABELS)):
        raise ModelError(f"{place}: {misplaced[0]} belongs to one of the visits in parallel")
    if not isinstance(given, list) or any(isinstance(v, dict) and "parallel" in v for v in given):
        raise ModelError(f"{place}: parallel must be a list of visits, not {checks.shown(given)}")
    visits: list[Any] = [_step(visit, f"{place}, visit {n}") for n, visit in enumerate(given, 1)]
    return Parallel(*visits, **table)


def _with_times(table: dict[str, Any], keys: list[str], place: str) -> dict[str, Any]:
    """With the distributions that stand under these keys read."""
    return table | {key: read_time(table[key], f"{place}: {key}") for key in keys if key in table}


def read_time(given: Any, place: str) -> Any:
    if isinstance(given, list):
        return [read_time(item, place) if isinstance(item, dict) else item for item in given]
    if not isinstance(given, dict):
        return given
    if by := as_by(given):
        return By(by.attribute, {v: read_time(x, f"{place}: {v}") for v, x in by.values.items()})
    if "dist" not in given:
        raise ModelError(f'{place} needs the key dist, as in {{ dist = "exponential", mean = 1 }}')
    name = checks.known(given["dist"], [*distributions.BY_NAME, "scipy"], place, "distribution")
    if name == "scipy":
        return _scipy(_table(given, ("dist", "name", "args", "keywords"), place), place)
    fields = dataclasses.fields(distributions.BY_NAME[name])  # type: ignore[arg-type]
    parameters = _table(given, ["dist", *(field.name for field in fields)], place)
    del parameters["dist"]
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in parameters:
            raise ModelError(f"{place}: the {name} distribution needs the key {field.name}")
    return distributions.BY_NAME[name](**parameters)


def scipy_families() -> dict[str, Any]:
    from scipy import stats

    kinds = (stats.rv_continuous, stats.rv_discrete)
    return {name: family for name, family in vars(stats).items() if isinstance(family, kinds)}


def _scipy(table: dict[str, Any], place: str) -> Any:
    families = scipy_families()
    family = families[checks.known(table.get("name"), families, place, "scipy distribution")]
    args, keywords = table.get("args", []), table.get("keywords", {})
    try:
        if all(type(value) in (int, float) for value in [*args, *keywords.values()]):
            return family(*args, **keywords)
    except (TypeError, AttributeError):
        pass
    raise ModelError(f"{place}: args and keywords are not the numbers that {family.name} takes")
