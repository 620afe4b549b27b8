"""Ready-made hospitals. Each function gives a new one, which you are free to change."""

from collections.abc import Callable

from toolkit import Hospital

from ._breast_clinic import breast_clinic, breast_clinic_rostered
from ._critical_care import critical_care
from ._district_hospital import district_hospital
from ._emergency_department import emergency_department
from ._obstetrics import obstetrics
from ._orthopaedics import orthopaedics
from ._stroke_service import stroke_service
from ._stroke_unit import stroke_unit
from ._tandem import tandem
from ._treatment_centre import treatment_centre

MODELS: dict[str, Callable[[], Hospital]] = {
    "tandem": tandem,
    "breast-clinic": breast_clinic,
    "breast-clinic-rostered": breast_clinic_rostered,
    "stroke-unit": stroke_unit,
    "treatment-centre": treatment_centre,
    "critical-care": critical_care,
    "emergency-department": emergency_department,
    "obstetrics": obstetrics,
    "orthopaedics": orthopaedics,
    "stroke-service": stroke_service,
    "district-hospital": district_hospital,
}

__all__ = [
    "MODELS",
    "breast_clinic",
    "breast_clinic_rostered",
    "critical_care",
    "district_hospital",
    "emergency_department",
    "obstetrics",
    "orthopaedics",
    "stroke_service",
    "stroke_unit",
    "tandem",
    "treatment_centre",
]
