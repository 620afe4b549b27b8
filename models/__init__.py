"""Ready-made hospitals. Each function gives a new one, which you are free to change."""

from collections.abc import Callable

from toolkit import Hospital

from ._breast_clinic import breast_clinic, breast_clinic_rostered
from ._stroke_unit import stroke_unit
from ._tandem import tandem
from ._treatment_centre import treatment_centre

MODELS: dict[str, Callable[[], Hospital]] = {
    "tandem": tandem,
    "breast-clinic": breast_clinic,
    "breast-clinic-rostered": breast_clinic_rostered,
    "stroke-unit": stroke_unit,
    "treatment-centre": treatment_centre,
}

__all__ = [
    "MODELS",
    "breast_clinic",
    "breast_clinic_rostered",
    "stroke_unit",
    "tandem",
    "treatment_centre",
]
