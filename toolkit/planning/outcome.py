"""Where any search ends, before that is put into the user's terms."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from toolkit.model.network import Network
from toolkit.planning.certificate import Certificate
from toolkit.simulation.statistics.norm_figures import NormResult


@dataclass(eq=False)
class Margins:
    """By station, a figure for each norm. What could not be measured is left out."""

    extra_hour: dict[int, np.ndarray] = field(default_factory=dict)  # the change that it makes
    one_more: dict[int, np.ndarray] = field(default_factory=dict)
    one_fewer: dict[int, np.ndarray] = field(default_factory=dict)  # NaN if it cannot keep up
    binding: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Outcome:
    network: Network
    norms: dict[str, NormResult]
    certificate: Certificate | None = None
    is_interrupted: bool = False
    warnings: list[str] = field(default_factory=list)
    margins: Margins = field(default_factory=Margins)
    headroom: float = np.nan
    # How the present capacities fare: None for each norm if they cannot keep up.
    present: dict[str, NormResult | None] = field(default_factory=dict)
