"""A patient at one visit of a `Parallel`.

A salabim component has one clock, so each of the visits needs a component of its own. That is the
patient whom the station's hooks see. It has its own step, work and turn, and for everything that a
user has given the patient, it reads and writes through to the patient themselves.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from toolkit.simulation.components.attendance import Attendance
from toolkit.simulation.components.environment import AT_ONCE
from toolkit.simulation.components.patient import Patient


class _Shadowed:
    """One of our own or salabim's names, which a user's patient may have for something else."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._attribute = name
        self._usual = getattr(Patient, name)

    def __get__(self, branch: Branch, owner: type | None = None) -> Any:
        patient = branch._whole()
        if inspect.getattr_static(patient, self._attribute) is self._usual:
            return self._usual.__get__(branch)
        return getattr(patient, self._attribute)

    def __set__(self, branch: Branch, value: Any) -> None:
        setattr(branch._whole(), self._attribute, value)


class Branch(Patient):
    rank: Any = _Shadowed()
    priority: Any = _Shadowed()
    count: Any = _Shadowed()
    index: Any = _Shadowed()

    def _live(self) -> Iterator[Any]:
        attendance = self.__attendance
        attendance.reach_next_step()
        assert attendance.pool
        yield from self._visit(attendance.pool.station)
        yield from self._await_discharge()
        attendance.has_left = True
        self._whole().activate(priority=AT_ONCE)

    def _enrol(self, attendance: Attendance) -> None:
        self.__attendance = attendance
        super()._enrol(attendance)

    def _whole(self) -> Patient:
        assert self.__attendance.whole
        return self.__attendance.whole.patient

    @property
    def rng(self) -> Any:
        return self._whole().rng

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that ``isinstance(patient, Frail)`` holds in a station's hook."""
        return type(self._whole())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._whole(), name)

    def __setattr__(self, name: str, value: Any) -> None:
        is_salabims = name.startswith("_") or name in ("env", "status", "mode")
        if is_salabims or hasattr(Patient, name):
            super().__setattr__(name, value)
        else:
            setattr(self._whole(), name, value)
