"""The twin, corrected by everything that simulation has seen so far.

First each station's wait is scaled to its simulated mean and spread. Then, per norm, the simulated
score is regressed on the twin's. A run weighs more the longer it was and the nearer it lies to the
allocation in question, so far-off runs teach the slope and near ones the level.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from toolkit.model.network import ratio
from toolkit.planning.evaluation import Evaluation
from toolkit.planning.surrogate import Slow, Surrogate
from toolkit.simulation.statistics.control_variates import worth
from toolkit.simulation.statistics.tallies import SEEN, WAIT, WAIT_SQUARED, WAITED
from toolkit.twin.relaxation import relaxation_time

# Standard deviations, in log-odds, of what is not known before simulating.
_LEVEL_SD, _CLOSE_LEVEL_SD = 3.0, 0.35
_SLOPE_SD, _CLOSE_SLOPE_SD, _ROUGH_SLOPE_SD = 0.3, 0.15, 1.0
# The same for the logarithm of a station's wait.
_WAIT_SD, _CLOSE_WAIT_SD = 1.0, 0.2
# How fast the twin's error changes with the logarithm of spare capacity.
_DRIFT, _ROUGH_DRIFT = 0.3, 1.0
# Far from a run the twin's error is no longer linear. These scale its misfit, on the square of
# the distance in log-odds and in the logarithm of spare capacity.
_CURVATURE, _WAIT_CURVATURE = 0.05, 0.1
# Bounds on the slope's correction, so that more capacity never looks worse, nor like a cliff.
_TILTS, _LEAST_ROUGH_TILT = (-0.8, 4.0), -0.9
# The most by which one run may rescale a station's wait, since it may have seen a single spell.
_MOST_SCALE = 50
# A mean wait from n patients who waited has a squared relative error of about this over n.
_WAIT_NOISE = 4
# Half a patient is added to each side of a count, so that its log-odds exist (Haldane 1956).
_HALDANE = 0.5
# Log-odds below this, one in 10^11, are all the same to a run.
_NO_BREACH = -25.0


@dataclass(frozen=True, eq=False)
class Regression:
    """Near one allocation: score = level + slope x (the twin's - anchor), per norm."""

    anchor: np.ndarray
    level: np.ndarray
    slope: np.ndarray
    place: np.ndarray  # the logarithm of each station's spare capacity
    gradient: np.ndarray  # along `place`, of what a rough twin overlooks
    variance: np.ndarray  # of the level
    sample_rate: np.ndarray  # independent patients in a length of 1
    gain: np.ndarray  # how many times as many they are worth, with control variates
    figures: np.ndarray  # at that level
    events: np.ndarray  # the part of those patients on whom the precision rests

    def samples(self, length: float) -> np.ndarray:
        """The independent patients that a certificate of this length would be worth."""
        counted = self.sample_rate * length
        return counted * worth(counted * self.events, self.gain)


class Calibration:
    def __init__(self, surrogate: Surrogate) -> None:
        self._surrogate, self._space = surrogate, surrogate.space
        self.allocations: list[np.ndarray] = []
        self.evaluations: list[Evaluation] = []
        size = len(self._space.need)
        self._slow: Slow | None = None  # until there is a focus
        self._scale = np.ones((2, size))
        self._shares = np.zeros((len(surrogate.within), size))
        self._interactions = np.zeros(self._shares.shape)
        self._focus = self._space.upper
        self._level_sd = np.where(surrogate.is_close, _CLOSE_LEVEL_SD, _LEVEL_SD)
        self._slope_sd = np.where(surrogate.is_close, _CLOSE_SLOPE_SD, _SLOPE_SD)

    def add(self, allocation: np.ndarray, evaluation: Evaluation) -> None:
        self.allocations.append(allocation)
        self.evaluations.append(evaluation)
        self.focus(allocation)

    def couple(self, allocation: np.ndarray, stations: np.ndarray) -> None:
        """From now on, allow for how capacity at these stations changes the variability of all."""
        self._interactions = self._surrogate.interactions(allocation, stations)

    def focus(self, allocation: np.ndarray) -> None:
        """Fit what changes slowly with capacity, for use around `allocation`."""
        self._slow, self._focus = self._surrogate.variability(allocation), allocation
        if not self.evaluations:
            return
        self._places = np.log([self._space.spare(tried) for tried in self.allocations])
        self._scale = self._station_scale(allocation)
        times = self._surrogate.contributions(allocation, self._slow, self._scale)
        self._shares = ratio(times, times.sum(axis=1, keepdims=True))
        # A rough twin cannot be trusted on which stations matter either.
        is_rough = self._surrogate.is_rough
        self._shares[is_rough] = self._space.given.norm_stations[is_rough] / 2
        self._twin = np.array([self.twin(tried) for tried in self.allocations])
        self._read_scores()

    def _read_scores(self) -> None:
        """What each run saw of each norm, and the variance of that."""
        runs, is_of_mean = self.evaluations, self._surrogate.is_of_mean
        self._samples = np.array([[own.sample for own in run.corrected] for run in runs])
        self._counted = np.array([[own.sample for own in run.counted] for run in runs])
        figures = np.nan_to_num([[own.mean for own in run.corrected] for run in runs])
        # A score is the logarithm of the first of these over the second.
        events = figures * self._samples
        others = np.where(is_of_mean, self._surrogate.limits, 1 - figures) * self._samples
        seen = np.log((events + _HALDANE) / (others + _HALDANE))
        # With no breach seen, or nothing but breaches, a run only gives a bound.
        seen = np.where(
            events < _HALDANE, np.minimum(seen, np.maximum(self._twin, _NO_BREACH)), seen
        )
        self._seen = np.where(others < _HALDANE, np.maximum(seen, self._twin), seen)
        noise = 1 / (events + _HALDANE) + ~is_of_mean / (others + _HALDANE)
        self._noise = np.where(self._samples > 0, noise, 1e6)

    def twin(self, allocation: np.ndarray) -> np.ndarray:
        moved = np.log(self._space.spare(allocation) / self._space.spare(self._focus))
        frozen = self._surrogate.scores(allocation, self._slow, self._scale)
        return frozen + self._interactions @ np.tanh(moved)

    def along(self, fit: Regression, allocation: np.ndarray) -> np.ndarray:
        moved = np.log(self._space.spare(allocation)) - fit.place
        return fit.level + fit.slope * (self.twin(allocation) - fit.anchor) + fit.gradient @ moved

    def regression_at(self, allocation: np.ndarray) -> Regression:
        anchor = self.twin(allocation)
        ones = np.ones(len(anchor))
        place, gradient = np.log(self._space.spare(allocation)), np.zeros(self._shares.shape)
        if not self.evaluations:
            prior = self._level_sd**2
            return Regression(
                anchor, anchor, ones, place, gradient, prior, ones, ones, *self._at(anchor)
            )
        floor = np.maximum(anchor, _NO_BREACH)
        offset = np.maximum(self._twin, _NO_BREACH) - floor
        apart = (self._places - place) ** 2 @ self._shares.T
        is_rough = self._surrogate.is_rough
        misfit = (
            np.where(is_rough, _ROUGH_DRIFT, _DRIFT) ** 2 * apart + (_CURVATURE * offset**2) ** 2
        )
        weight = 1 / (self._noise + misfit)
        error = self._seen - floor - offset
        # Weighted least squares for the error's level and slope, with a prior at 0 on both.
        a = weight.sum(axis=0) + self._level_sd**-2
        b = (weight * offset).sum(axis=0)
        c = (weight * offset**2).sum(axis=0) + self._slope_sd**-2
        u, v = (weight * error).sum(axis=0), (weight * error * offset).sum(axis=0)
        tilt = np.clip((a * v - b * u) / (a * c - b * b), *_TILTS)
        lengths = np.array([[run.sample.length] for run in self.evaluations])
        rate = np.average(self._counted / lengths, axis=0, weights=weight)
        gain = 1 / np.average(ratio(self._counted, self._samples, 1.0), axis=0, weights=weight)
        level, variance = (u - b * tilt) / a, c / (a * c - b * b)
        for norm in np.flatnonzero(is_rough):
            stations = np.flatnonzero(self._shares[norm])
            columns = np.column_stack([offset[:, norm], (self._places - place)[:, stations]])
            level[norm], slopes, variance[norm] = _rough_fit(
                columns, error[:, norm], weight[:, norm]
            )
            tilt[norm], gradient[norm, stations] = slopes[0], slopes[1:]
        level = anchor + level
        return Regression(
            anchor, level, 1 + tilt, place, gradient, variance, rate, gain, *self._at(level)
        )

    def _at(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The figures, and the events for each independent patient."""
        figures = self._surrogate.figures(scores)
        return figures, np.where(
            self._surrogate.is_of_mean, figures, np.minimum(figures, 1 - figures)
        )

    def _station_scale(self, allocation: np.ndarray) -> np.ndarray:
        """Two rows: the simulated mean and sd of each station's wait, over the twin's."""
        here = np.log(self._space.spare(allocation))
        prior = _CLOSE_WAIT_SD if self._surrogate.is_close.all() else _WAIT_SD
        total, weights = np.zeros((2, len(here))), np.full(len(here), prior**-2)
        for tried, evaluation, place in zip(
            self.allocations, self.evaluations, self._places, strict=True
        ):
            if not evaluation.long_run:
                continue
            network, tallies = evaluation.long_run
            sums = tallies.stations.sum(axis=0).T
            mean, square = ratio(sums[[WAIT, WAIT_SQUARED]], sums[SEEN])
            seen = np.array([mean, np.sqrt(np.maximum(square - mean**2, 0.0))])
            waits = self._surrogate.waits(tried, self._slow)[0]
            twin = np.array([waits.mean, np.sqrt(waits.variance)])
            noise = relaxation_time(network) / tallies.duration
            noise = noise + ratio(np.array(_WAIT_NOISE), sums[WAITED], np.inf)
            weight = 1 / (
                noise
                + (_DRIFT * (place - here)) ** 2
                + (_WAIT_CURVATURE * (place - here) ** 2) ** 2
            )
            total += weight * np.log(np.clip(ratio(seen, twin, 1.0), 1 / _MOST_SCALE, _MOST_SCALE))
            weights += weight
        # A rough twin's error is not a matter of scale: it is left to the regression.
        return np.where(self._surrogate.is_rough_station, 1.0, np.exp(total / weights))


def _rough_fit(
    columns: np.ndarray, errors: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """The level, the slopes and the level's variance, where each station may have a slope too.

    The bounds keep more capacity from ever looking worse.
    """
    count = columns.shape[1]
    prior = np.diag([1 / _LEVEL_SD] + [1 / _ROUGH_SLOPE_SD] * count)
    root = np.sqrt(weights)
    design = np.vstack([np.column_stack([root, columns * root[:, None]]), prior])
    bounds = (
        [-np.inf, _LEAST_ROUGH_TILT] + [-np.inf] * (count - 1),
        [np.inf, np.inf] + [0.0] * (count - 1),
    )
    target = np.concatenate([errors * root, np.zeros(count + 1)])
    fit = optimize.lsq_linear(design, target, bounds, method="bvls").x
    return fit[0], fit[1:], np.linalg.inv(design.T @ design)[0, 0]
