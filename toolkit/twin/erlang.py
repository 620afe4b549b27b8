"""Erlang's formulas, for any positive number of servers so that a solver can vary it smoothly."""

import numpy as np
from scipy import special


def erlang_b(servers: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The share of arrivals that finds all servers busy when nobody can wait."""
    offered = np.maximum(offered, 1e-300)
    top = np.exp(servers * np.log(offered) - offered - special.gammaln(servers + 1))
    bottom = special.gammaincc(servers + 1, offered)
    # Far into overload both underflow, and all but the servers' own share is lost.
    overload = 1 - servers / np.maximum(offered, servers)
    return np.where(bottom > 1e-250, top / np.maximum(bottom, 1e-250), overload)


def erlang_c(servers: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """The share of arrivals that must wait at an M/M/c queue."""
    blocked = erlang_b(servers, offered)
    return blocked / (1 - offered / servers * (1 - blocked))
