"""What a little more or less capacity than the plan's would do, by the corrected twin."""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.planning.certificate import InterimAnalysis
from toolkit.planning.outcome import Outcome
from toolkit.planning.search import Search
from toolkit.simulation.statistics.estimator import NormResult

# A norm binds if it would lose its margin with this share of a station's spare capacity less.
_NOTICEABLY_LESS = 0.15


def outcome_of(search: Search, look: InterimAnalysis | None) -> Outcome:
    """Without a `look`, the search was interrupted."""
    space = search.space
    allocation, norms = (
        (look.trial.allocation, look.norms) if look else search.history.best_so_far()
    )
    network, (changes, binding) = space.network(allocation), _margins(search, allocation)
    return Outcome(
        network,
        norms,
        space.work_factor,
        look,
        estimators=[look.trial.estimator] if look else [],
        warnings=space.notes + search.warnings,
        binding=[network.norms[n].name for n in np.flatnonzero(binding)],
        extra_hour=dict(enumerate(changes)),
        one_more=_with_one(search, allocation, norms, 1),
        one_fewer=_with_one(search, allocation, norms, -1),
    )


def _margins(search: Search, allocation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By the corrected twin: what an hour buys at each station, and which norms bind."""
    space, twin = search.space, search.calibration
    twin.focus(allocation)
    fit = twin.regression_at(allocation)
    aim = special.logit(search.surrogate.max_breach) if search.aim is None else search.aim
    hour = 1 / (search.runner.base.network.units.hours_per_week * space.capacity_per_unit)
    less = space.rounded_down(allocation - _NOTICEABLY_LESS * space.spare(allocation))
    changes = np.zeros((len(allocation), len(aim)))
    binding = np.zeros(len(aim), bool)
    for index in np.flatnonzero(space.in_norm & ~search.runner.base.network.is_unlimited):
        is_it = np.arange(len(allocation)) == index
        more = twin.along(fit, allocation + hour * is_it)
        changes[index] = special.expit(more) - special.expit(fit.level)
        if less[index] < allocation[index]:
            after = twin.along(fit, np.where(is_it, less, allocation))
            binding |= (after > aim) & (after > fit.level)
    return changes, binding


def _with_one(
    search: Search, allocation: np.ndarray, norms: dict[str, NormResult], step: int
) -> dict[int, np.ndarray]:
    """For each station with a unit, its norms' breaches with `step` servers more."""
    space, twin = search.space, search.calibration
    network, fit = space.network(allocation), twin.regression_at(allocation)
    # The twin gives the change. The level is the one that the plan reports, if it saw any breach.
    seen = np.array([norms[n.name].breach.mean if n.name in norms else 0 for n in network.norms])
    level = np.where((seen > 0) & (seen < 1), special.logit(seen), fit.level)
    one = np.where(space.plans_servers, 1, allocation * network.open_share / network.mean_servers)
    found = {}
    for at in np.flatnonzero(network.setting("unit") & space.in_norm & ~network.is_unlimited):
        changed = allocation + step * one * (np.arange(len(allocation)) == at)
        fewest = network.fewest_servers[at]
        if roster := network.rosters.get(int(at)):
            fewest = max(fewest, np.ptp(roster.values[roster.values > 0]) + 1)
        breaches = np.full(len(level), np.nan)
        if changed[at] > space.need[at] and network.servers[at] + step >= fewest:
            # A whole step is further than the corrections reach, so they serve only a rough twin.
            by_theory = search.surrogate.log_odds(changed) - search.surrogate.log_odds(allocation)
            corrected = twin.along(fit, changed) - fit.level
            change = np.where(search.surrogate.is_rough, corrected, by_theory)
            breaches = special.expit(level + change)
        found[int(at)] = breaches
    return found
