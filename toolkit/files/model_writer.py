"""A hospital as TOML that a person can read and edit: a line for each step."""

from __future__ import annotations

import datetime
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import tomli_w

from toolkit.errors import ModelError
from toolkit.files import model_reader as keys
from toolkit.model import distributions
from toolkit.model.attributes import By, value_name
from toolkit.model.hospital import OPTIONS, Hospital, read_caveats, snapshot
from toolkit.model.stations import ByDefault
from toolkit.model.steps import Parallel, Visit
from toolkit.planning.iterative.options import ThesisOptions


def toml_text(hospital: Hospital) -> str:
    if snapshot(hospital).is_custom:
        raise ModelError(
            "a hospital with functions or custom components cannot be saved as TOML, which holds "
            "no code: keep it as a .py file"
        )
    ThesisOptions.checked(hospital.iterative, "hospital.iterative")
    document = document_of(hospital)
    blocks = [_pairs({key: document[key] for key in ("format", "name", *OPTIONS)})]
    for section in ("stations", "parts", "pathways", "norms", "iterative"):
        if section not in ("parts", "iterative"):
            blocks += [_table(section, name, table) for name, table in document[section].items()]
        elif document[section]:
            blocks.append(f"[{section}]\n{_pairs(document[section])}")
    return "\n".join(blocks)


def document_of(hospital: Hospital) -> dict[str, Any]:
    """The tables of its file, with None for each key that is left out."""

    def station(node: Mapping[str, Any]) -> dict[str, Any]:
        values = {key: node.get(key) for key in keys.STATION_KEYS}
        values |= {"servers": None} if values["shifts"] else {}
        return {key: None if isinstance(v, ByDefault) else v for key, v in values.items()}

    def pathway(spec: Any) -> dict[str, Any]:
        values = {**_picked(spec, keys.PATHWAY_KEYS), "steps": _steps(spec.steps)}
        return values | {key: None for key in ("priority", "backlog") if not values[key]}

    return {
        "format": keys.FORMAT,
        **_picked(hospital, ("name", *OPTIONS)),
        "caveats": _Lines(read_caveats(hospital.caveats)) or None,
        "stations": {name: station(node) for name, node in hospital.graph.nodes.data()},
        "parts": {name: _steps(steps) for name, steps in hospital.parts.items()},
        "pathways": {name: pathway(spec) for name, spec in hospital.pathways.items()},
        "norms": {name: _picked(norm, norm.__slots__) for name, norm in hospital.norms.items()},
        "iterative": hospital.iterative,
    }


def as_table(value: Any) -> Any:
    """A distribution or a `By` as a file has it; anything else as it is."""
    if isinstance(value, By):
        return {"by": value.attribute, **value.values}
    is_distribution = isinstance(value, distributions.Distribution) or distributions.is_scipy(value)
    return _distribution(value) if is_distribution else value


class _Lines(list):
    """A list that is written one item to a line."""


def _picked(source: Any, names: Any) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _steps(steps: Any) -> _Lines:
    def table(step: Any) -> dict[str, Any]:
        if isinstance(step, Parallel):
            return {"parallel": list(map(table, step.visits)), **_picked(step, keys.STEP_LABELS)}
        kind = (
            _picked(step, ("station", "time", *keys.VISIT_OPTIONS)) | {"keep": step.keep or None}
            if isinstance(step, Visit)
            else {"delay": step.time}
        )
        return {**kind, **_picked(step, keys.STEP_LABELS)}

    return _Lines(step if isinstance(step, str) else table(step) for step in steps)


def _table(section: str, name: str, values: Mapping[str, Any]) -> str:
    """Shifts and changes get a line each, in a table of their own."""
    title = f"{section}.{_key(name)}"
    apart = [key for key in ("shifts", "changes") if values.get(key)]
    tables = [f"[{title}]\n{_pairs({**values, **dict.fromkeys(apart)})}"]
    tables += [f"[{title}.{key}]\n{_pairs(values[key])}" for key in apart]
    return "\n".join(tables)


def _pairs(values: Mapping[str, Any]) -> str:
    return "".join(f"{pair}\n" for pair in _assignments(values))


def _assignments(values: Mapping[str, Any]) -> Iterator[str]:
    return (f"{_key(key)} = {_value(value)}" for key, value in values.items() if value is not None)


def _key(name: Any) -> str:
    """The values of an attribute may be numbers."""
    text = name if isinstance(name, str) else value_name(name, "a key")
    return tomli_w.dumps({text: 0}).removesuffix(" = 0\n")


def _value(value: Any) -> str:
    """tomli-w quotes and escapes; it would spread each step over a table of its own."""
    value = as_table(value)
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignments(value))} }}" if value else "{}"
    if isinstance(value, _Lines):
        return "[\n" + "".join(f"  {_value(item)},\n" for item in value) + "]"
    if isinstance(value, set | frozenset):
        value = sorted(value)
    if hasattr(value, "__len__") and not isinstance(value, str):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    plain = value.item() if hasattr(value, "item") else value
    plain = plain if isinstance(plain, str | int | datetime.time | datetime.date) else float(plain)
    return tomli_w.dumps({"v": plain}).removeprefix("v = ").removesuffix("\n")


def _distribution(time: Any) -> dict[str, Any]:
    for name, kind in distributions.BY_NAME.items():
        if type(time) is kind:
            return {"dist": name, **vars(time)}
    family: Any = time.dist if distributions.is_scipy(time) else time
    name = getattr(family, "name", "")
    if type(keys.scipy_families().get(name)) is type(family):
        return {"dist": "scipy", "name": name, "args": time.args, "keywords": time.kwds}
    raise ModelError(
        f"a {type(family).__name__} distribution cannot be saved as TOML: use one of "
        "scipy.stats' named distributions, or Empirical"
    )
