"""Changing any key of a model by its path in the file, such as ``stations.beds.servers``."""

from __future__ import annotations

import difflib
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from toolkit.errors import ModelError
from toolkit.files.model_reader import hospital_from
from toolkit.files.model_writer import as_table, document_of
from toolkit.model import checks
from toolkit.model.hospital import Hospital
from toolkit.model.stations import DRAWING_KEYS

# Tables that do not list every key that they may have.
_OPEN = ("next", "also", "start", "appointments", "keywords", "iterative")
_RANGE = re.compile(r"(\d{1,9})\.\.(\d{1,9})")
_QUOTED = r""""(?:[^"\\]|\\.)*"|'[^']*'"""


def with_values(hospital: Hospital, values: Mapping[str, Any]) -> Hospital:
    """A copy, as if its file had been edited. None takes a key away."""
    document = document_of(hospital)
    for path, value in values.items():
        if not (isinstance(path, str) and path.strip()):
            raise ModelError(
                f"a path must be as in stations.beds.servers, not {checks.shown(path)}"
            )
        document = _changed(document, path.strip(), "", value)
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


def _changed(node: Any, path: str, above: str, value: Any) -> Any:
    """A copy of `node`, which lies at `above`, with the value at `path` within it."""
    node, is_new = ({}, True) if node is None else (as_table(node), False)
    if isinstance(node, Mapping):
        key, rest = _split(path, list(node))
        if key not in node and not (is_new or above.rstrip(".").rpartition(".")[2] in _OPEN):
            raise _no_such(above, key, rest, list(node))
        inner = _changed(node.get(key), rest, f"{above}{key}.", value) if rest else value
        return {**node, key: inner}
    if isinstance(node, str) or not hasattr(node, "__len__"):
        raise ModelError(
            f"there is no {above}{path}: {above[:-1]} is {checks.shown(node)}, so set that whole"
        )
    places = {str(n + 1): n for n in range(len(node))}
    places |= {s["id"]: n for n, s in enumerate(node) if isinstance(s, dict) and s.get("id")}
    key, rest = _split(path, list(places))
    if key not in places:
        raise _no_such(above, key, rest, list(places), "; a list is counted from 1")
    items = list(node)
    items[places[key]] = (
        _changed(node[places[key]], rest, f"{above}{key}.", value) if rest else value
    )
    return items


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
    return ModelError(f"there is no {above}{key}{tail}{note}; {hint}")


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
