"""A `Parallel` step, written out.

Its visits become steps in a row: the first takes its id, and the last its way on. So loads, flows
and the patients that are drawn are right without knowing about it. Only what keeps time has to
know that those steps begin together, and asks the route's `forks`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from toolkit.errors import ModelError
from toolkit.model import checks, limits
from toolkit.model.steps import Parallel, Visit


@dataclass(frozen=True)
class Fork:
    parallel: Parallel
    steps: range  # of the route

    def moved(self, by: int) -> Fork:
        return Fork(self.parallel, range(self.steps.start + by, self.steps.stop + by))


def visits_of(parallel: Parallel, place: str) -> list[tuple[Visit, str]]:
    """Each visit as a step of the route, with its place for messages."""
    if len(parallel.visits) < 2:
        raise ModelError(f"{place}: a parallel step needs two or more visits, each given apart")
    checks.within_limit(len(parallel.visits), limits.STEPS_IN_PATHWAY, "visits", place)
    places = [f"{place}, visit {n}" for n in range(1, len(parallel.visits) + 1)]
    visits = [_checked(visit, at) for visit, at in zip(parallel.visits, places, strict=True)]
    visits = [replace(v, phase=parallel.phase) if v.phase is None else v for v in visits]
    visits[0] = replace(visits[0], id=parallel.id)
    visits[-1] = replace(visits[-1], next=parallel.next, release=parallel.release)
    return list(zip(visits, places, strict=True))


def _checked(visit: Visit, place: str) -> Visit:
    if not isinstance(visit, Visit):
        raise ModelError(f"{place} must be a visit to a station, not {checks.shown(visit)}")
    for key in ("id", "next", "release"):
        if getattr(visit, key) is not None:
            raise ModelError(f"{place}: give {key} to the parallel step as a whole")
    if visit.otherwise is not None:
        raise ModelError(f"{place}: a visit in a parallel step cannot have an otherwise")
    if visit.keep:
        raise ModelError(f"{place}: a visit in a parallel step cannot keep its server")
    return visit
