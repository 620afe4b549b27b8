"""Control variates: breaches corrected for queues that happened to be longer or shorter than usual.

The controls are the reference queues' excesses. The slopes for each part of a run are fitted on
its other parts, so the correction has no bias, and what it leaves unexplained is measured fairly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from toolkit.simulation.statistics import reference_queues
from toolkit.simulation.statistics.intervals import (
    FEW_EVENTS,
    SLIGHT_OVERLAP,
    Measurement,
    Proportion,
)
from toolkit.simulation.statistics.norm_figures import NormFigure
from toolkit.simulation.statistics.tallies import BREACHES, PATIENTS
from toolkit.twin.relaxation import relaxation_time

_PARTS = 8
_BATCHES_PER_SLOPE = 12
# However well the controls fit, a run never counts as more than this many times its length.
_MOST_GAIN = 5.0
# In standard errors. Further out, the theory or the run is amiss, and neither corrects the other.
_MOST_EXCESS = 5.0
# With fewer events than this, a good fit may itself be chance.
_FIT_EVENTS = 2 * FEW_EVENTS
# A run that missed the longest spells has both too low a breach and too low a spread. This is the
# Edgeworth term for a skewness of 3 / √events, less the part that Clopper-Pearson has.
_SKEW = 1.2


def corrected(figure: NormFigure) -> Measurement:
    """The best estimate of a norm's figure. Only a breach over all who arrive is corrected."""
    network, tallies = figure.estimator.network, figure.estimator.tallies
    norm, batches, counted = figure.index, figure.batches, figure.measurement
    # Where batches overlap, their spread cannot show how much a correction leaves unexplained.
    if (
        not (tallies.references and counted.events > 3)
        or figure.norm.is_of_mean
        or figure.norm.is_of_list
        or figure.norm.goes_by_the_clock
        or batches.overlap(batches.length) > SLIGHT_OVERLAP
    ):
        return counted
    stations = np.flatnonzero(network.norm_stations[norm] & (network.load_variance > 0))
    slowest_first = stations[np.argsort(-relaxation_time(network)[stations])]
    chosen = slowest_first[: int(min(len(tallies.spans) / _BATCHES_PER_SLOPE, counted.events))]
    excess = reference_queues.excess(
        network, np.concatenate(tallies.references), tallies.lengths, chosen
    )
    ones = np.ones(len(excess))
    for column in excess.T:
        if column.mean() ** 2 > _MOST_EXCESS**2 * batches.variance(column - column.mean(), ones)[0]:
            return counted
    hits, counts = tallies.norms[:, norm, BREACHES], tallies.norms[:, norm, PATIENTS]
    errors = hits - counted.mean * counts
    adjusted = hits - _explained(errors, excess)
    mean = float(adjusted.sum() / counts.sum())
    before = batches.variance(errors, counts)[0]
    after, freedom = batches.variance(adjusted - mean * counts, counts)
    if not (0 < after < before and 0 < mean < 1):
        return counted
    gain = min(before / after, _MOST_GAIN)
    return Proportion(mean, counted.sample * gain, min(counted.freedom, freedom))


def trusted(counted: Measurement, best: Measurement) -> Measurement:
    """What a certificate may rest on."""
    if not counted.events >= FEW_EVENTS:
        return counted
    share = best if counted.events >= _FIT_EVENTS else counted
    factor = float(worth(counted.events, share.sample / counted.sample))
    return replace(share, sample=counted.sample * factor)


def worth(events: np.ndarray | float, gain: np.ndarray | float) -> np.ndarray:
    """The factor on a plain count's sample that a certificate allows, if a correction gains so.

    With very few events the count's sample is already cautious theory, and stands.
    """
    gain = np.where(events >= _FIT_EVENTS, np.minimum(gain, events / FEW_EVENTS), 1.0)
    skew = 1 + _SKEW / np.sqrt(np.maximum(events, FEW_EVENTS))
    return np.where(events >= FEW_EVENTS, gain / skew**2, 1.0)


def _explained(errors: np.ndarray, excess: np.ndarray) -> np.ndarray:
    explained = np.zeros(len(errors))
    for part in np.array_split(np.arange(len(errors)), _PARTS):
        others = np.delete(excess, part, axis=0)
        slopes = np.linalg.lstsq(others - others.mean(axis=0), np.delete(errors, part), 1e-3)[0]
        explained[part] = excess[part] @ slopes
    return explained
