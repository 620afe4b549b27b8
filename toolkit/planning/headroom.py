"""How many more patients a finished plan can take.

All demand is raised until a norm fails or a station cannot keep up: on the twin where that is
close, and otherwise in runs on the same patients. Either is scaled to agree with the certificate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from toolkit.errors import ModelError
from toolkit.model.hospital import Hospital, snapshot, with_growth
from toolkit.model.network import Network, ratio
from toolkit.planning.certificate import Certificate
from toolkit.planning.evaluator import long_run
from toolkit.planning.margins import length_to_measure, twin_is_close
from toolkit.planning.rounds import capacities, staffed
from toolkit.planning.search import Search
from toolkit.twin.stability import unstable
from toolkit.twin.twin import predicted_figures

# Growth is tried from the first of these in steps of four times as much, up to the others.
_FIRST_GROWTH = 0.02
_LEAST_GROWTH = -0.9
_MOST_GROWTH = 100.0
# Enough to bring a bracket of 1 to 4 down to the two digits that are shown.
_REFINEMENTS = 6
_UNSTABLE = 100.0  # as a ratio
# The longest of its runs. It takes about six.
_LONGEST_RUN = 0.01
# Added to two ratios before one is scaled to the other, so that tiny ones are not.
_FLOOR = 0.02
# A ratio whose interval is wider than this share of it is not worth scaling to.
_CLEARLY_SEEN = 0.6

Ratios = Callable[[Network, float], np.ndarray]


def headroom(search: Search, certificate: Certificate, expected: Hospital) -> float:
    """Over the `expected` demand; an assured plan was certified for more. NaN if it is unknown."""
    network = certificate.evaluation.network
    found = [norm.ratio for norm in certificate.norms.values()]
    certified = np.nan_to_num([own.mean for own in found])
    is_missed = certified >= 1
    if not (certificate.passed or is_missed.any()):
        return np.nan
    is_clear = np.array([own.high - own.low < _CLEARLY_SEEN * own.mean for own in found])
    ratios_of: Ratios
    if twin_is_close(network) and not search.space.is_shift.any():
        ratios_of, floor = _by_twin, 1e-12
    else:
        length = max(length_to_measure(certificate, _LONGEST_RUN), search.evaluator.shortest)
        ratios_of, floor = _by_runs(search, certificate, length), _FLOOR
        is_clear &= certificate.evaluation.sample.length > length
    at_first = ratios_of(network, 0.0)
    scale = np.where(is_clear | is_missed, (certified + floor) / (at_first + floor), 1.0)
    planned = staffed(expected, capacities(expected, network))

    def worst_at(growth: float) -> float:
        ratios = ratios_of(snapshot(with_growth(planned, growth)), growth)
        return float((scale * (ratios + floor) - floor).max())

    try:
        is_as_tested = np.allclose(snapshot(planned).step_flow, network.step_flow)
        now = float((scale * (at_first + floor) - floor).max()) if is_as_tested else worst_at(0.0)
        growth = growth_at_limit(worst_at, now)
    except ModelError:  # so much demand is beyond the limits of a model
        return np.nan
    return min(growth, 0.0) if is_missed.any() and is_as_tested else growth


def growth_at_limit(worst_at: Callable[[float], float], now: float) -> float:
    """The growth at which the worst ratio is 1. It is `now` at none."""
    logs = {0.0: np.log(max(now, 1e-9))}
    growth = _FIRST_GROWTH if now < 1 else -_FIRST_GROWTH
    while True:
        logs[growth] = np.log(max(worst_at(growth), 1e-9))
        if (logs[growth] < 0) != (now < 1):
            break
        if growth in (_LEAST_GROWTH, _MOST_GROWTH):
            return np.inf if now < 1 else np.nan
        growth = float(np.clip(4 * growth, _LEAST_GROWTH, _MOST_GROWTH))
    low, high = sorted(list(logs)[-2:])

    def crossing() -> float:
        """Where a straight line between them crosses, as a share of the way."""
        return float(ratio(logs[low], logs[low] - logs[high]))

    for _ in range(_REFINEMENTS):
        # Regula falsi, kept off the ends: an unstable queue at one of them gives no slope.
        middle = low + (high - low) * float(np.clip(crossing(), 0.15, 0.85))
        logs[middle] = np.log(max(worst_at(middle), 1e-9))
        if logs[middle] < 0:
            low = middle
        else:
            high = middle
        is_straight = logs[high] - logs[low] < 0.3
        if is_straight or high - low < 0.03 * abs(middle):
            break
    return float(f"{low + (high - low) * crossing():.2g}")


def _by_twin(network: Network, _growth: float) -> np.ndarray:
    network = long_run(network)
    if unstable(network).any():
        return np.full(len(network.norms), _UNSTABLE)
    return predicted_figures(network) / [norm.limit for norm in network.norms]


def _by_runs(search: Search, certificate: Certificate, length: float) -> Ratios:
    evaluator = search.evaluator

    def ratios_of(network: Network, growth: float) -> np.ndarray:
        # Far more patients come in a shorter time, or the run would take as much longer.
        shorter = length / max(growth, 1)
        sample = evaluator.sample(
            ("headroom",), shorter, certificate.allocation, most_settling=length
        )
        return evaluator.simulate([network], sample, "finding the headroom")[0].norm_ratios

    return ratios_of
