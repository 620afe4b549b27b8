"""Steps, pathways and norms as the user states them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


class _Step:
    """A step equals its id, so that a hook may write ``planned == "xray"``."""

    id: str | None

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return other == self.id
        return vars(self) == vars(other) if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(vars(self).values()) if self.id is None else self.id)


@dataclass(frozen=True, eq=False)
class Visit(_Step):
    """A patient queues at ``station`` and is then seen.

    Parameters
    ----------
    station : str
        The name that it was added by.
    time : number, str, distribution or function
        The work: how long the visit takes at speed 1. A function gives it for a patient.
    phase : str, optional
        A label by which norms choose steps.
    id : str, optional
        A name by which other steps of the pathway lead here.
    next : dict, optional
        The share of patients that goes on to each id; the rest leave. Without it, all go to the
        next step in the list.
    patience : number, str or distribution, optional
        How long the patient waits here before leaving the hospital for good.
    otherwise : str, optional
        The id of the step to which a patient goes who is turned away or whose patience runs out.
        They are then not lost, and their wait so far counts.
    also : list or dict, optional
        Other stations of which the visit needs a server throughout, or how many of each.
    alternatives : list, optional
        Stations that may do the visit if its own has no free server, in order of preference.
    keep : bool
        Whether the patient keeps the server until a later step releases it, or they leave.
    release : list, optional
        Stations whose kept servers are given up when this step ends.
    priority : int, optional
        In place of the pathway's. This, ``time``, ``patience`` and ``next`` may be a :class:`By`.
    """

    station: str
    time: Any
    _: KW_ONLY
    phase: str | None = None
    id: str | None = None
    next: Any = None
    patience: Any = None
    also: Sequence[str] | Mapping[str, int] | None = None
    alternatives: Sequence[str] | None = None
    keep: bool = False
    release: Sequence[str] | None = None
    priority: Any = None
    otherwise: str | None = None


@dataclass(frozen=True, eq=False)
class Delay(_Step):
    """Time that passes with no queue, such as a lab result. The rest is as for `Visit`."""

    time: Any
    _: KW_ONLY
    phase: str | None = None
    id: str | None = None
    next: Any = None
    release: Sequence[str] | None = None


@dataclass(frozen=True, eq=False, init=False)
class Parallel(_Step):
    """One step whose visits queue and run at the same time, such as a blood test and an X-ray.

    It ends when all have ended. Its wait is its length less that of its longest visit. ``phase`` is
    for the visits that have none; ``id``, ``next`` and ``release`` are as for `Visit`.
    """

    visits: tuple[Visit, ...]
    phase: str | None
    id: str | None
    next: Any
    release: Sequence[str] | None

    def __init__(
        self,
        *visits: Visit,
        phase: str | None = None,
        id: str | None = None,
        next: Any = None,
        release: Sequence[str] | None = None,
    ) -> None:
        vars(self).update(visits=visits, phase=phase, id=id, next=next, release=release)


Step = Visit | Delay


@dataclass(slots=True)
class PathwaySpec:
    """The arguments of :meth:`Hospital.add_pathway`. A change shows in the next analysis or run."""

    steps: list[Step | Parallel | str]
    rate: Any = None
    gaps: Any = None
    group: str | None = None
    priority: int = 0
    backlog: int | Mapping[str, Any] = 0
    component: type | None = None
    patient: type | None = None
    batch: Any = None
    appointments: Any = None
    start: Mapping[str, float] | None = None
    uncertainty: float | None = None
    season: Mapping[str, float] | None = None
    growth: float | str | None = None
    changes: Mapping[str, Mapping[str, Any]] | None = None
    census: int | Mapping[str, int] | None = None
    attributes: Mapping[str, Mapping[Any, float]] | None = None


@dataclass(slots=True)
class NormSpec:
    """The arguments of :meth:`Hospital.add_norm`. A change shows in the next analysis or run."""

    within: Any = None
    max_breach: Any = None
    phases: Any = None
    patients: Any = None
    measure: str = "wait"
    max_mean: Any = None
    each: Any = None
    during: Any = None
    at: Any = None
    where: Any = None
