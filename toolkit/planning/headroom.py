"""How a finished plan fares with more patients: by the twin where it is close, or else by runs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from toolkit.model.hospital import Hospital, snapshot, with_growth
from toolkit.model.network import Network
from toolkit.planning.assurance import headroom
from toolkit.planning.direct.method import needs_direct
from toolkit.planning.direct.sampler import Sampler, long_run
from toolkit.planning.outcome import Outcome
from toolkit.twin.roughness import without_formula
from toolkit.twin.stability import unstable
from toolkit.twin.twin import predicted_breaches

_UNSTABLE = 100.0  # as a strain
# Each run is this share of the certificate's, within these sizes. A certificate that passes easily
# is short, and a share of that alone would drown a few percent of growth in chance.
_OF_CERTIFICATE, _SIZES = 0.15, (0.005, 0.02)
_FLOOR = 0.02  # keeps the ratio of two small strains near 1
_CLEARLY_SEEN = 0.3  # a strain whose interval is wider than this share is not worth anchoring on


def headroom_of(outcome: Outcome, demand: Hospital, sampler: Callable[[Network], Sampler]) -> float:
    """`demand` is the hospital with the plan's capacities, and the patients that are expected."""
    assert outcome.look
    network, strains = outcome.network, [norm.strain for norm in outcome.norms.values()]
    certified = np.nan_to_num([strain.mean for strain in strains])
    is_rough = (
        np.any(list(without_formula(network).values()), axis=0) & network.norm_stations
    ).any()
    is_clear = np.array([s.high - s.low < 2 * _CLEARLY_SEEN * s.mean for s in strains])
    if is_rough or needs_direct(network) or network.is_custom:
        runs = sampler(network)
        certificate = outcome.look.trial.asked / (runs.runner.longest if runs.runner else 1)
        size = max(float(np.clip(_OF_CERTIFICATE * certificate, *_SIZES)), runs.settle(np.zeros(0)))
        strains_of, floor = _by_runs(runs, size), _FLOOR
        is_clear &= certificate > size
    else:
        limits, floor = np.array([norm.max_breach for norm in network.norms]), 1e-12

        def strains_of(grown: Network) -> np.ndarray:
            return predicted_breaches(long_run(grown)) / limits

    at_first = strains_of(network)
    scale = np.where(is_clear, (certified + floor) / (at_first + floor), 1.0)

    def strain_at(growth: float) -> float:
        return float((scale * strains_of(snapshot(with_growth(demand, growth)))).max())

    is_as_tested = np.allclose(snapshot(demand).step_flow, network.step_flow)
    return headroom(strain_at, float((scale * at_first).max()) if is_as_tested else strain_at(0.0))


def _by_runs(sampler: Sampler, size: float) -> Callable[[Network], np.ndarray]:
    def strains_of(network: Network) -> np.ndarray:
        if (
            sampler.runner
            and not network.is_custom
            and (unstable(network) & network.norm_stations).any()
        ):
            return np.full(len(network.norms), _UNSTABLE)
        seed = sampler.base.seed.child("headroom")
        return sampler.read([network], size, seed, "finding the headroom")[0].by_norm

    return strains_of
