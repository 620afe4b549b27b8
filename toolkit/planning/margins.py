"""What other capacities than the plan's would do: one server more or fewer, an hour, or today's.

Whole servers are always simulated, on the same patients as the plan itself. A small change in
hours is left to the twin where that is close, since runs would drown it in chance. Either way only
the change is taken, and applied to the figure of the certificate, which is more precise.
"""

from __future__ import annotations

import numpy as np

from toolkit.model.building import too_small_for_census
from toolkit.model.network import Network, ratio
from toolkit.planning.certificate import LEAST_RELAXATIONS, Certificate, Forecast, variance_at_limit
from toolkit.planning.evaluation import Evaluation, Sample
from toolkit.planning.outcome import Margins
from toolkit.planning.search import Search
from toolkit.planning.surrogate import Surrogate
from toolkit.simulation.statistics.norm_figures import NormResult
from toolkit.twin.roughness import without_formula

# These runs know a ratio near 1 to this standard error, if all together fit in this length.
_ERROR = 0.03
_EFFORT = 0.1
# The present capacities are only shown beside the plan, so they get less.
_PRESENT_EFFORT = 0.03
# A run of fewer relaxation times understates a queue, so its figure is not shown.
_FEWEST_RELAXATIONS = 25
# The step of a speed, as a share of the spare capacity.
_SMALL_STEP = 0.15


def twin_is_close(network: Network) -> bool:
    """Whether the twin can say how the norms change with a little more capacity or demand."""
    is_rough = np.any(list(without_formula(network).values()), axis=0)
    by_the_clock = any(norm.goes_by_the_clock or not norm.suits_twin for norm in network.norms)
    return not (by_the_clock or network.is_custom or (is_rough & network.in_norm).any())


def length_to_measure(certificate: Certificate, most: float) -> float:
    """What it takes to know the ratios of a plan like this one, as far as that is affordable."""
    evaluation = certificate.evaluation
    if evaluation.failure:
        return most
    rates = np.maximum(Forecast.of(evaluation).sample_rates, 1e-9)
    return float(
        min((variance_at_limit(evaluation.network) / rates).max(initial=0) / _ERROR**2, most)
    )


def present_norms(search: Search, certificate: Certificate) -> dict[str, NormResult | None]:
    evaluator, present = search.evaluator, search.space.present
    evaluation = certificate.evaluation
    norms = certificate.norms
    if not np.array_equal(present, certificate.allocation):
        length = min(evaluator.least_length(present, LEAST_RELAXATIONS), _PRESENT_EFFORT)
        length = max(length, length_to_measure(certificate, _PRESENT_EFFORT), evaluator.shortest)
        sample = evaluator.sample(("present",), length, present, most_settling=length)
        (evaluation,) = evaluator.evaluate([present], sample, "simulating today's capacities")
        norms = evaluation.norms()
    return dict.fromkeys(norms) if evaluation.failure else dict(norms)


def margins(search: Search, certificate: Certificate) -> Margins:
    space, network = search.space, certificate.evaluation.network
    figures = np.nan_to_num([norm.figure.mean for norm in certificate.norms.values()])
    matters = (network.in_norm & ~network.is_unlimited)[space.station]
    is_only_change = space.is_change & (np.bincount(space.station)[space.station] == 1)
    is_place = matters & space.is_slot
    matters &= (~space.is_part & ~network.has_slots[space.station]) | is_only_change
    is_counted = matters & ~space.is_speed & network.setting("unit")[space.station]
    by_twin = twin_is_close(network) and not space.is_shift.any()
    count = 2 * (is_counted | is_place).sum() + (0 if by_twin else matters.sum())
    runs = _Runs(search, certificate, figures, count)
    found = Margins()
    for at in np.unique(space.station[is_counted | is_place]).tolist():
        for table, step in ((found.one_more, 1), (found.one_fewer, -1)):
            if (measured := runs.after_best_of(space.station == at, step)) is not None:
                table[at] = measured
    matters &= ~network.has_slots[space.station]  # a place is no number of hours
    if by_twin:
        found.extra_hour = _extra_hours_by_twin(search, certificate.allocation, figures, matters)
    else:
        found.extra_hour = _extra_hours_by_runs(search, certificate.allocation, runs, matters)
    found.binding = _binding(search, certificate, found)
    return found


class _Runs:
    """Simulates the plan with one variable changed. `count` is about how often it will be asked."""

    def __init__(
        self, search: Search, certificate: Certificate, figures: np.ndarray, count: int
    ) -> None:
        self._evaluator = search.evaluator
        self._space = search.space
        self._plan = certificate.allocation
        self.figures = figures
        self._limits = np.array([norm.limit for norm in search.space.given.norms])
        self._longest = max(_EFFORT / (count + 1), search.evaluator.shortest)
        self._length = max(length_to_measure(certificate, self._longest), search.evaluator.shortest)
        self._samples: dict[int, Sample] = {}

    def after_best_of(self, variables: np.ndarray, step: float) -> np.ndarray | None:
        """As `after`, for the one of these variables that leaves the worst ratio lowest."""
        results = (self.after(variable, step) for variable in np.flatnonzero(variables).tolist())
        return min(
            (figures for figures in results if figures is not None),
            key=lambda figures: np.nan_to_num(figures / self._limits, nan=np.inf).max(),
            default=None,
        )

    def after(self, variable: int, step: float) -> np.ndarray | None:
        """Each norm's figure: NaN if the station cannot keep up, and None if a run cannot tell."""
        space = self._space
        changed = space.moved(self._plan, variable, step)
        too_few = np.full(len(self.figures), np.nan)
        at = space.station[variable]
        servers = changed[variable] + space.is_change[variable] * space.before_changes[at]
        fewest = 0 if space.is_slot[variable] else space.workload.fewest_servers[at]
        if not space.is_speed[variable] and servers < fewest:
            return too_few
        network = space.network(changed)
        if space.is_slot[variable] and not network.places[at]:
            return too_few
        if too_small_for_census(network).any() or self._evaluator.overload(network):
            return too_few
        if not (sample := self._sample_for(changed)):
            return None
        here, there = self._evaluator.evaluate([self._plan, changed], sample, "measuring margins")
        if there.failure:
            return too_few
        return None if here.failure else self._anchored(here, there)

    def _sample_for(self, changed: np.ndarray) -> Sample | None:
        """Fewer servers make a slower queue, which takes a longer run."""
        needed = _FEWEST_RELAXATIONS * max(map(self._evaluator.memory, (self._plan, changed)))
        if needed > 4 * self._longest:
            return None
        doublings = int(np.ceil(np.log2(max(needed / self._length, 1))))
        if doublings not in self._samples:
            slowest = max(self._plan, changed, key=self._evaluator.memory)
            length = self._length * 2**doublings
            self._samples[doublings] = self._evaluator.sample(("margins",), length, slowest)
        return self._samples[doublings]

    def _anchored(self, here: Evaluation, there: Evaluation) -> np.ndarray:
        """A rise is added, and a fall is a factor, so that no figure goes below 0."""
        before, after = (run.norm_ratios * self._limits for run in (here, there))
        figures = np.where(
            after > before, self.figures + after - before, self.figures * ratio(after, before, 1.0)
        )
        is_share = np.array([not norm.is_of_mean for norm in here.network.norms])
        return np.where(is_share, np.minimum(figures, 1), figures)


def _extra_hours_by_twin(
    search: Search, allocation: np.ndarray, figures: np.ndarray, matters: np.ndarray
) -> dict[int, np.ndarray]:
    space, twin = search.space, Surrogate(search.space)
    slow = twin.variability(allocation)
    now, scores = twin.scores(allocation, slow), twin.score_of(figures)
    hours = 1 / (space.given.units.hours_per_week * space.capacity_per_unit)
    changes = {}
    for at in np.flatnonzero(matters).tolist():
        change = twin.scores(space.moved(allocation, at, hours[at]), slow) - now
        changes[at] = twin.figures(scores + change) - twin.figures(scores)
    return changes


def _extra_hours_by_runs(
    search: Search, allocation: np.ndarray, runs: _Runs, matters: np.ndarray
) -> dict[int, np.ndarray]:
    space, changes = search.space, {}
    spare = np.maximum(
        space.spare(allocation), _SMALL_STEP * allocation * ~space.workload.is_known[space.station]
    )
    steps = np.where(space.is_speed, _SMALL_STEP * spare, 1)
    hours = steps * space.capacity_per_unit * space.given.units.hours_per_week
    for variable in np.flatnonzero(matters).tolist():
        if (measured := runs.after(variable, steps[variable])) is not None:
            change = np.nan_to_num(measured - runs.figures) / hours[variable]
            changes[int(space.station[variable])] = change
    return changes


def _binding(search: Search, certificate: Certificate, found: Margins) -> list[str]:
    """The tightest norm, and those that one step less somewhere would take into their margin."""
    space, allocation, norms = search.space, certificate.allocation, certificate.norms
    limits = np.array([norm.limit for norm in norms.values()])
    figures = np.nan_to_num([norm.figure.mean for norm in norms.values()])
    could_shrink = np.flatnonzero(allocation > space.lower)
    counts = space.given.norm_stations[:, space.station[could_shrink]]
    ratios = figures / limits * counts.any(axis=1)
    binds = (ratios > 0) & (ratios == ratios.max(initial=0))
    steps = np.where(space.increment > 0, space.increment, _SMALL_STEP * space.spare(allocation))
    hours = steps * space.capacity_per_unit * space.given.units.hours_per_week
    for variable, counted in zip(could_shrink, counts.T, strict=True):
        at = space.station[variable]
        by_slope = figures - hours[variable] * found.extra_hour.get(at, 0)
        with_less = found.one_fewer.get(at, by_slope)
        is_safe = with_less <= np.maximum(limits * (1 - certificate.margin), figures)
        binds |= counted & ~is_safe
    return [name for name, does in zip(norms, binds, strict=True) if does]
