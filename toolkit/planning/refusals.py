"""The one wording for a plan that does not exist, or that was not found."""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.tables import some_of


def refusal(
    network: Network,
    station: int,
    why: str,
    earlier: np.ndarray | None = None,
    norms: np.ndarray | None = None,
) -> str:
    """The `norms` are by default those of the `station` at fault.

    It says "cannot" only if there are no `earlier` stations at which less might spare that one.
    """
    chosen = network.norm_stations[:, station] if norms is None else norms
    named = some_of([repr(network.norms[index].name) for index in np.flatnonzero(chosen)])
    if earlier is None or not earlier.any():
        return f"norm {named} cannot be met: {why}" if named else f"there is no plan: {why}"
    for_norms = f" for norm {named}" if named else ""
    stations = some_of([repr(network.stations[at].name) for at in np.flatnonzero(earlier)])
    return (
        f"no plan was found{for_norms}: {why}. One may still exist with less capacity at "
        f"{stations}, which would pass patients on more slowly: give that a max"
    )
