"""Changing any key of a model by its path in the file, such as ``stations.beds.servers``.

A ``*`` in a path stands for every name or step, and a value such as "*1.1" multiplies.
"""

from __future__ import annotations

import difflib
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from toolkit.errors import ModelError
from toolkit.files.model_reader import hospital_from, read_time
from toolkit.files.model_writer import as_table, document_of
from toolkit.files.multiples import factor_in, multiple
from toolkit.model import checks
from toolkit.model.arrivals import grow
from toolkit.model.hospital import Hospital
from toolkit.model.stations import DRAWING_KEYS
from toolkit.model.steps import PathwaySpec
from toolkit.model.units import Units

# Tables that do not list every key that they may have.
_OPEN = (
    "next",
    "also",
    "start",
    "appointments",
    "keywords",
    "iterative",
    "season",
    "changes",
    "census",
    "backlog",
    "discharge",
    "days",
    "attributes",
    "where",
)
_EVERY = "*"
_RANGE = re.compile(r"(\d{1,9})\.\.(\d{1,9})")
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""


def with_values(hospital: Hospital, values: Mapping[str, Any]) -> Hospital:
    """A copy, as if its file had been edited. None takes a key away."""
    for path in values:
        if not (isinstance(path, str) and path.strip()):
            raise ModelError(
                f"a path must be as in stations.beds.servers, not {checks.shown(path)}"
            )
    document = document_of(hospital)
    for path, value in values.items():
        document = _Edit(value, hospital._units).applied(document, path.strip(), "")
    try:
        return hospital_from(_without_none(document), _beyond_a_file(hospital))
    except ModelError as error:
        given = ", ".join(f"{path} = {checks.shown(value)}" for path, value in values.items())
        raise type(error)(f"with {given}: {error}") from None


def station_of(path: str, hospital: Hospital) -> str | None:
    section, _, rest = path.strip().partition(".")
    name = _split(rest, list(hospital.graph))[0] if section == "stations" else None
    return name if name in hospital.graph else None


def typed_values(text: str) -> list[Any] | range:
    """What follows ``PATH=``: values with commas between, or whole numbers as ``20..30``."""
    if ends := _RANGE.fullmatch(text.strip()):
        first, last = map(int, ends.groups())
        step = 1 if last >= first else -1
        return range(first, last + step, step)
    pieces, depth = [""], 0
    for token in re.findall(f"{_QUOTED}|.", text, re.DOTALL):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += token
    return [_typed(piece.strip()) for piece in pieces]


def _typed(text: str) -> Any:
    """A value as in a file, except that text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return {"none": None, "true": True, "false": False}.get(text.lower(), text)


class _Edit:
    def __init__(self, value: Any, units: Units) -> None:
        self._value = value
        self._factor = factor_in(value)
        self._units = units

    def applied(self, node: Any, path: str, above: str) -> Any:
        """A copy of `node`, which lies at `above`, with the value at `path` within it."""
        is_new = node is None
        node = {} if is_new else as_table(node)
        if isinstance(node, str) or not hasattr(node, "__len__"):
            raise _Absent(
                f"there is no {above}{path}: {above[:-1]} is {checks.shown(node)}, "
                "so set that whole"
            )
        places = _places(node)
        key, rest = _split(path, list(places))
        if key == _EVERY and key not in places:
            return self._to_all(node, rest, above)
        if self._factor is not None and key == "rate" and not rest and "steps" in places:
            return self._with_more_patients(node)
        if isinstance(node, Mapping):
            node = {str(name): item for name, item in node.items()}
            if key not in node and not (is_new or _is_open(above)):
                raise _no_such(above, key, rest, list(node))
            return {**node, key: self._within(node.get(key), key, rest, above)}
        if key not in places:
            raise _no_such(above, key, rest, list(places), "; a list is counted from 1")
        items = list(node)
        items[places[key]] = self._within(node[places[key]], key, rest, above)
        return items

    def _within(self, node: Any, key: str, rest: str, above: str) -> Any:
        if rest:
            return self.applied(node, rest, f"{above}{key}.")
        if self._factor is None:
            return self._value
        if node is None:
            raise _Absent(f"{above}{key} is not given, so it cannot be multiplied")
        counted = key if not key.isdigit() and key != "values" else _last_name(above)
        return multiple(node, self._factor, counted, f"{above}{key}", self._units)

    def _to_all(self, node: Any, rest: str, above: str) -> Any:
        """Those that have nothing there are left as they are, but one must have."""
        changed = dict(node) if isinstance(node, Mapping) else list(node)
        places = list(node) if isinstance(node, Mapping) else range(len(node))
        faults = [_Absent(f"{above[:-1]} has nothing for * to stand for")]
        for place in places:
            key = place if isinstance(place, str) else str(place + 1)
            try:
                _require_tables(node[place], rest, f"{above}{key}.")
                changed[place] = self._within(node[place], key, rest, above)
            except _Absent as fault:
                faults.append(fault)
        if len(faults) > len(places):
            raise faults[-1]
        return changed

    def _with_more_patients(self, pathway: Mapping[str, Any]) -> dict[str, Any]:
        """A pathway's rate is its demand, also if that is given as gaps or appointments."""
        assert self._factor is not None
        spec = PathwaySpec([], pathway["rate"], read_time(pathway["gaps"], "gaps"))
        spec.appointments = pathway["appointments"]
        if self._factor == 0:
            return {**pathway, "rate": 0, "gaps": None, "appointments": None}
        grow(spec, self._factor, self._units)
        return {**pathway, "rate": spec.rate, "gaps": spec.gaps, "appointments": spec.appointments}


class _Absent(ModelError):
    """There is nothing at a path."""


def _places(node: Any) -> dict[str, Any]:
    """What each name in a path stands for. A step goes by its number or its id."""
    if isinstance(node, Mapping):
        return {str(key): key for key in node}
    places = {str(n + 1): n for n in range(len(node))}
    return places | {s["id"]: n for n, s in enumerate(node) if isinstance(s, dict) and s.get("id")}


def _require_tables(node: Any, path: str, above: str) -> None:
    """Under a *, a table that was left out is not begun."""
    if isinstance(node, Mapping):
        key, rest = _split(path, list(node))
        if rest and key in node and node[key] is None:
            raise _Absent(f"{above}{key} is not given")


def _is_open(above: str) -> bool:
    *_, grandparent, parent = ["", "", *above.rstrip(".").split(".")]
    return parent in _OPEN or grandparent in ("changes", "attributes")


def _last_name(above: str) -> str:
    names = [name for name in above.split(".") if name and name != "values" and not name.isdigit()]
    return names[-1]


def _split(path: str, keys: list[str]) -> tuple[str, str]:
    """The first key of a path, and the rest. A name may hold dots, with quotes or without."""
    if quoted := re.match(f"({_QUOTED})(?:\\.|$)", path):
        return quoted[1][1:-1], path[quoted.end() :]
    fitting = [key for key in keys if f"{path}.".startswith(f"{key}.")]
    key = max(fitting, key=len) if fitting else path.partition(".")[0]
    return key, path[len(key) + 1 :]


def _no_such(above: str, key: str, rest: str, keys: list[str], note: str = "") -> ModelError:
    tail, folded = f".{rest}" * bool(rest), {known.casefold(): known for known in keys}
    hint = f"{above[:-1] or 'a model'} has {', '.join(keys[:20]) or 'nothing'}"
    if near := difflib.get_close_matches(key.casefold(), folded, n=1):
        hint = f"did you mean {above}{folded[near[0]]}{tail}?"
    return _Absent(f"there is no {above}{key}{tail}{note}; {hint}")


def _without_none(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _without_none(item) for key, item in node.items() if item is not None}
    return [_without_none(item) for item in node] if isinstance(node, list) else node


def _beyond_a_file(hospital: Hospital) -> dict[tuple[str, str], dict[str, Any]]:
    kept = ("component", *DRAWING_KEYS)
    return {
        ("stations", name): {key: node[key] for key in kept if key in node}
        for name, node in hospital.graph.nodes.data()
    } | {
        ("pathways", name): {"component": pathway.component, "patient": pathway.patient}
        for name, pathway in hospital.pathways.items()
    }
