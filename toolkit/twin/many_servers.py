"""Many servers feel less of the visits' variability than one does, and pass less of it on.

A queue for many beds comes and goes within one stay. Over so short a time the departures from many
beds together are nearly Poisson, whatever the distribution of a stay.
"""

from __future__ import annotations

import numpy as np

from toolkit.twin.erlang import erlang_c

# Fitted to simulations of M/G/c, with 2 to 150 servers and SCVs from 0 to 4.
_SIZE, _BY_SPARE, _BY_SCV = 0.15, 1.4, 1.7
# Even a busy station's servers end their visits out of step. Fitted to simulations of one server
# after 2 to 20, with fixed and two-humped visits.
_PASSED_BY_SERVERS = 0.25


def felt_share(servers: np.ndarray, erlangs: np.ndarray, scv: np.ndarray) -> np.ndarray:
    """How far the SCV that a queue feels lies from 1 towards the true one: all the way on one."""
    spare = np.maximum(servers - erlangs, 0.0) / np.sqrt(servers)  # Halfin and Whitt's β
    several = np.maximum(1 - 1 / servers, 0.0)
    return 1 / (1 + _SIZE * several * spare**_BY_SPARE * (1 + scv) ** _BY_SCV)


def felt_scv(servers: np.ndarray, erlangs: np.ndarray, scv: np.ndarray) -> np.ndarray:
    return 1 + (scv - 1) * felt_share(servers, erlangs, scv)


def passed_share(servers: np.ndarray, erlangs: np.ndarray) -> np.ndarray:
    """How much of its visits' regularity a station passes on: all of it on one server.

    Visits space the departures only while patients queue. With servers to spare each patient is
    merely delayed, and random arrivals leave at random, as from M/G/∞.
    """
    utilisation = np.clip(erlangs / servers, 1e-9, 1 - 1e-9)
    queues = np.minimum(erlang_c(servers, utilisation * servers) / utilisation, 1)
    return queues / np.maximum(servers, 1) ** _PASSED_BY_SERVERS
