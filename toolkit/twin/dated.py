"""The twin knows only the long run, so for a dated model it takes one stretch as if it lasted."""

from __future__ import annotations

import numpy as np

from toolkit.model.network import Network
from toolkit.model.outlook import between, months_studied
from toolkit.twin.stability import unstable


def as_if_it_lasted(network: Network) -> tuple[Network, list[str]]:
    """The busiest month that has a long run, and the warnings that say so."""
    months = {month: between(network, *month) for month in months_studied(network)}
    months = {month: own for month, own in months.items() if own.step_flow.any()}
    overloaded = [month for month, own in months.items() if unstable(own).any()]
    stable = [month for month in months if month not in overloaded]
    date, warnings = network.units.date_words, []
    if overloaded:
        at = int(np.argmax(unstable(months[overloaded[0]])))
        warnings.append(
            f"In {len(overloaded)} of the {len(months)} months there is more work than capacity, "
            f"first at {network.stations[at].name!r} from {date(overloaded[0][0])}. The twin has "
            "no figures for those, and their waits are far longer than any shown."
        )
    if stable:
        start, end = max(stable, key=lambda month: months[month].utilisation.max())
        which = "the busiest of the other months" if overloaded else "the busiest month"
    else:
        start, end = 0.0, network.until
        which = "all the time that is studied"
    warnings.append(
        "The twin is only a rough approximation for a model with dates. Its figures are for the "
        f"mean demand and capacity of {which}, from {date(start)} until {date(end)}, as if those "
        "lasted. Simulate instead."
    )
    return between(network, start, end), warnings
