"""Ready-made hospitals. Each function gives a new one, which you are free to change."""

from collections.abc import Callable

from toolkit import Hospital

from ._breast_clinic import breast_clinic
from ._tandem import tandem

MODELS: dict[str, Callable[[], Hospital]] = {"tandem": tandem, "breast-clinic": breast_clinic}

__all__ = ["MODELS", "breast_clinic", "tandem"]
