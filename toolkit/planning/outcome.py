"""Where any search ends, before that is put into the user's terms."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from toolkit.model.network import Network
from toolkit.planning.certificate import InterimAnalysis
from toolkit.simulation.statistics.estimator import Estimator, NormResult


@dataclass(eq=False)
class Outcome:
    network: Network
    norms: dict[str, NormResult]
    work_factor: np.ndarray
    look: InterimAnalysis | None = None  # None if the search was interrupted
    estimators: list[Estimator] = field(default_factory=list)  # of the look's runs
    warnings: list[str] = field(default_factory=list)
    binding: list[str] = field(default_factory=list)
    # By station: the change in each norm's breach, and the breaches themselves.
    extra_hour: dict[int, np.ndarray] = field(default_factory=dict)
    one_more: dict[int, np.ndarray] = field(default_factory=dict)
    one_fewer: dict[int, np.ndarray] = field(default_factory=dict)
