"""Reads the patients who are there at time 0: a backlog that waits, and a census of visits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.distributions import Law, resolve
from toolkit.model.links import Links
from toolkit.model.steps import Step, Visit
from toolkit.model.units import Units

if TYPE_CHECKING:
    from toolkit.model.parallel import Fork


def read_backlog(given: Any, units: Units, place: str) -> tuple[int, Law | None]:
    """How many wait, and for how long they have."""
    if not isinstance(given, Mapping):
        return checks.whole(given, place, most=limits.BACKLOG), None
    table = checks.table(given, ("patients",), ("waited",), place)
    count = checks.whole(table["patients"], f"{place}: patients", most=limits.BACKLOG)
    if table.get("waited") is None:
        return count, None
    return count, resolve(table["waited"], units, f"{place}: waited")


def read_census(
    given: Any,
    steps: Sequence[Step],
    ids: Mapping[str, int],
    entry: Links,
    forks: Mapping[int, Fork],
    place: str,
) -> dict[int, int]:
    """By step. A single number is clear only where there is a single visit."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        by_step = {ids[checks.known(id_, ids, place, "id")]: count for id_, count in given.items()}
    else:
        visits = [n for n, step in enumerate(steps) if isinstance(step, Visit)]
        by_step = {(visits or [entry[0][0]])[0]: given}
        if len(visits) > 1 and given:
            raise ModelError(
                f"{place}: the pathway has several visits, so say where these patients are. Give "
                f"the steps an id, and write as in census = {{ ward = {checks.shown(given)} }}"
            )
    for step, count in by_step.items():
        by_step[step] = checks.whole(count, place, most=limits.BACKLOG)
        if step in forks and count:
            raise ModelError(
                f"{place}: patients cannot be counted at a Parallel, which has several visits"
            )
    return by_step


def census_by_type(
    census: Mapping[int, int], time_spent: np.ndarray, shares: np.ndarray
) -> dict[int, int]:
    """By step of each type's copy. `time_spent` is by type and step, per patient who comes.

    By Little's law, each type fills a step in proportion to the time spent there: a ward holds more
    of its long-stay patients than it admits. Whole patients go by the largest remainders.
    """
    by_step: dict[int, int] = {}
    for step, count in census.items():
        weights = time_spent[:, step] if time_spent[:, step].any() else shares
        due = count * weights / weights.sum()
        counts = np.floor(due).astype(int)
        counts[np.argsort(counts - due, kind="stable")[: count - counts.sum()]] += 1
        copies = range(step, time_spent.size, time_spent.shape[1])
        by_step |= dict(zip(copies, counts.tolist(), strict=True))
    return by_step
