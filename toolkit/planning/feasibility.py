"""Whether the norms are out of reach, and which station is to blame."""

from __future__ import annotations

import numpy as np
from scipy import special

from toolkit.errors import InfeasibleError
from toolkit.model.network import Network
from toolkit.planning.decision_space import refusal
from toolkit.planning.search import Search
from toolkit.planning.trials import Trial
from toolkit.simulation.statistics.estimator import NormResult
from toolkit.tables import percent

# The chance of calling a norm out of reach that is not.
_RISK = 0.001
# The first and the last run at the most capacity, as shares of the longest certificate.
_FIRST_RUN, _LAST_RUN = 0.001, 0.01
# A run of fewer relaxation times than this has too wide an interval to refute anything.
_RELAXATIONS = 10
# A run that settles nothing is followed by one so much longer.
_LONGER = 4
_MOST_NAMED = 5


def require_feasible(search: Search) -> None:
    """Refuse norms that even the most capacity allowed would miss."""
    ceiling, runner, twin = search.space.upper, search.runner, search.surrogate
    twin_objects = twin.log_odds(ceiling) > special.logit(twin.max_breach)
    duration = min(runner.least_duration(ceiling, _RELAXATIONS), _FIRST_RUN * runner.longest)
    while True:
        seed = runner.base.seed.child("ceiling", repr(duration))
        trial = runner.run(ceiling, duration, seed, "trying the most capacity allowed", hurry=True)
        norms = list(trial.norms(_RISK / len(twin_objects)).values())
        is_over = np.array([norm.strain.mean > 1 for norm in norms])
        is_missed = np.array([norm.verdict == "no" for norm in norms])
        is_last = duration >= _LAST_RUN * runner.longest
        is_slow = _RELAXATIONS * runner.memory(ceiling) > duration
        is_missed |= is_over & twin_objects & ~twin.is_rough & is_last & is_slow
        if is_missed.any():
            faults = [_blame(search, n, trial) for n in np.flatnonzero(is_missed)[:_MOST_NAMED]]
            raise InfeasibleError("; ".join(faults))
        if is_last or not (is_over | twin_objects).any():
            break
        duration *= _LONGER
    if trial.is_warm:
        search.calibration.add(trial)


def at_the_ceiling(network: Network, norm: NormResult) -> str:
    seen = (
        f"about {percent(norm.breach.mean)} of patients miss it, against {percent(norm.max_breach)}"
    )
    if not np.isnan(norm.max_mean):
        mean, limit = map(network.units.words, (norm.mean.mean, norm.max_mean))
        seen = f"the mean is about {mean}, against {limit}"
    return f"with the most capacity allowed, {seen} allowed"


def _blame(search: Search, index: int, trial: Trial) -> str:
    network, space, twin = search.runner.base.network, search.space, search.surrogate
    norm = network.norms[index]
    figures = at_the_ceiling(network, trial.norms(_RISK)[norm.name])
    at_stations = twin.time_at_stations(space.upper)[index].sum()
    total = twin.totals(space.upper).mean[index]
    if norm.elapsed and np.isfinite(norm.within) and at_stations < total / 2:
        delays = network.units.words(total - at_stations)
        cause = f"Its delays alone take {delays} on average, which no capacity shortens"
        return refusal(network, [index], f"{figures}. {cause}")
    strain = twin.strain(space.upper)[index]
    worst = int(np.argmax(strain + 1e-300 * network.norm_stations[index]))
    cause = f"Station {network.stations[worst].name!r} is most to blame: "
    cause += _cause(search, norm.elapsed, worst)
    # Less capacity before a station turns patients away, or holds a peak back. Only a wait that
    # the norm counts anyway cannot help.
    is_counted = network.norm_stations[index] & ~network.can_lose
    feeds = network.before(np.arange(len(strain)) == worst) & space.is_free & ~is_counted
    feeds |= (network.needs.group == network.needs.group[worst]) & space.is_free
    feeds[worst] = False
    return refusal(network, [index], f"{figures}. {cause}", feeds)


def _cause(search: Search, counts_visits: bool, index: int) -> str:
    network, most = search.runner.base.network, search.space.upper
    station = network.stations[index]
    waits, fastest = search.surrogate.waits(most)
    visit = fastest.mean_service[index]
    if counts_visits and visit > (waits.mean + waits.cycle_mean)[index] and station.plan != "speed":
        return f"the visits themselves take {network.units.words(visit)} on average"
    if station.plan == "fixed":
        return "its capacity is fixed"
    if station.max:
        return f"it is held to its max ({station.plan} {most[index]:g})"
    if network.open_share[index] < 1:
        return "whoever comes while it is closed has to wait or go, whatever its capacity"
    return "more capacity there no longer helps"
