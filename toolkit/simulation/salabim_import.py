"""Imports salabim, which reseeds the global random generators as it loads, without that effect."""

import random

import numpy as np

_python_state, _numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
try:
    import salabim as sim
finally:
    random.setstate(_python_state)
    np.random.set_state(_numpy_state)  # noqa: NPY002

__all__ = ["sim"]
