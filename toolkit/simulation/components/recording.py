"""What a user's components record, and what that means for the norms.

A patient's records stay with them until they leave. Each norm then asks its ``patients`` function
whether they count, and takes their recorded number if that is its ``measure``.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.model.norms import MEASURES, Norm
from toolkit.simulation.ledger import NOT_COUNTED, NOT_RECORDED
from toolkit.simulation.records import COLUMNS

if TYPE_CHECKING:
    from toolkit.simulation.components.attendance import Attendance


def checked_record(name: Any, value: Any, who: str, may_be_text: bool) -> float | str:
    if not isinstance(name, str) or not name or name in COLUMNS or name in MEASURES:
        raise ModelError(
            f"{who}: record() needs a name that results do not use already, not "
            f"{checks.shown(name)}"
        )
    if isinstance(value, str) and may_be_text:
        return value
    if isinstance(value, numbers.Real | np.bool_) and math.isfinite(value):
        return float(value)
    wanted = "a finite number or a text" if may_be_text else "a finite number"
    raise ModelError(f"{who}: record({name!r}) needs {wanted}, not {checks.shown(value)}")


def own_totals(attendance: Attendance, norms: Sequence[Norm]) -> tuple[float, ...]:
    """Per norm: the patient's recorded number, or else NOT_COUNTED or NOT_RECORDED."""
    return tuple(own_total(attendance, norm) for norm in norms)


def own_total(attendance: Attendance, norm: Norm) -> float:
    """Those who have not left are all counted, so that a long wait cannot hide them."""
    if attendance.router.index not in norm.steps:
        return NOT_COUNTED
    if norm.chooses and attendance.has_left and not _is_chosen(attendance, norm):
        return NOT_COUNTED
    if not norm.recorded or norm.recorded not in attendance.own_records:
        return NOT_RECORDED
    value = attendance.own_records[norm.recorded]
    if isinstance(value, str) or norm.is_of_mean and value < 0:
        wanted = "a number of 0 or more" if norm.is_of_mean else "a number"
        raise ModelError(
            f"norm {norm.name!r} needs {wanted} as {norm.recorded!r}, but patient "
            f"{attendance.number} recorded {checks.shown(value)}"
        )
    return value


def _is_chosen(attendance: Attendance, norm: Norm) -> bool:
    assert norm.chooses
    answer = norm.chooses(attendance.patient)
    if not isinstance(answer, bool | np.bool_):
        raise ModelError(
            f"norm {norm.name!r}: its patients function must return True or False, not "
            f"{checks.shown(answer)}"
        )
    return bool(answer)
