"""A pathway's list of steps, with its parts and its `Parallel` steps written out.

A part is a named list of steps that pathways share, and may name other parts in turn. A pathway
need not take all of a part: it may enter at any step that has an id.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.parallel import visits_of
from toolkit.model.steps import Parallel, Step

Parts = Mapping[str, Sequence[Step | Parallel | str]]


@dataclass(frozen=True)
class Listed:
    """A step as the user gave it, and where."""

    step: Any
    place: str
    in_part: str | None  # its place in the part that holds it, whichever pathway takes it


def step_list(steps: Any, place: str) -> list[Any]:
    if not isinstance(steps, list | tuple) or not steps:
        raise ModelError(
            f"{place}: steps must be a list of one or more steps, not {checks.shown(steps)}"
        )
    checks.within_limit(len(steps), limits.STEPS_IN_PATHWAY, "steps", place)
    return list(steps)


def with_parts(given: Any, parts: Parts, place: str) -> list[Listed]:
    listed = []
    for item in _listed(given, parts, place, ()):
        listed.append(item)
        checks.within_limit(len(listed), limits.STEPS_IN_PATHWAY, "steps", place)
    return listed


def _listed(given: Any, parts: Parts, place: str, within: tuple[str, ...]) -> Iterator[Listed]:
    checks.within_limit(len(within), limits.DEPTH_OF_PARTS, "parts within each other", place)
    for position, item in enumerate(step_list(given, place), 1):
        at = f"{place}, step {position}"
        if not isinstance(item, str):
            yield Listed(item, at, f"part {within[-1]!r}, step {position}" if within else None)
        elif checks.known(item, parts, at, "part") in within:
            raise ModelError(f"{at}: part {item!r} contains itself. To repeat steps, use next")
        else:
            yield from _listed(parts[item], parts, f"{place}, part {item!r}", (*within, item))


def single_steps(item: Any, place: str) -> Sequence[tuple[Step, str]]:
    return visits_of(item, place) if isinstance(item, Parallel) else [(item, place)]
