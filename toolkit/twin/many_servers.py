"""Many servers feel less of the visits' variability than one does.

A queue for many beds comes and goes within one stay. Over so short a time the departures from many
beds together are nearly Poisson, whatever the distribution of a stay.
"""

from __future__ import annotations

import numpy as np

# Fitted to simulations of M/G/c, with 2 to 150 servers and SCVs from 0 to 4.
_SIZE, _BY_SPARE, _BY_SCV = 0.15, 1.4, 1.7


def felt_share(servers: np.ndarray, erlangs: np.ndarray, scv: np.ndarray) -> np.ndarray:
    """How far the SCV that a queue feels lies from 1 towards the true one: all the way on one."""
    spare = np.maximum(servers - erlangs, 0.0) / np.sqrt(servers)  # Halfin and Whitt's β
    several = np.maximum(1 - 1 / servers, 0.0)
    return 1 / (1 + _SIZE * several * spare**_BY_SPARE * (1 + scv) ** _BY_SCV)


def felt_scv(servers: np.ndarray, erlangs: np.ndarray, scv: np.ndarray) -> np.ndarray:
    return 1 + (scv - 1) * felt_share(servers, erlangs, scv)
