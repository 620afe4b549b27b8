"""What a plan gives up, and what its search left unsettled, as warnings.

Norms say only what they say. A plan can meet them all by losing patients, by putting them on other
wards, or by leaving a queue to grow after a deadline, so each of those is reported.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from toolkit.model.network import Network, ratio
from toolkit.planning.certificate import Certificate
from toolkit.planning.evaluation import Evaluation
from toolkit.planning.search import Search
from toolkit.planning.space import Space
from toolkit.simulation.statistics import tallies as column
from toolkit.simulation.verdict import hook_warnings, too_short_for_rare_events
from toolkit.tables import figure, percent, some_of
from toolkit.twin.losses import thinned
from toolkit.twin.offered import offered
from toolkit.twin.stability import FULL, least_utilisation

# A share of losses or of overflow is worth a warning from here on.
NOTABLE = 0.05


def shortcomings(search: Search, certificate: Certificate) -> list[str]:
    evaluation = certificate.evaluation
    found = [*outside_the_norms(search.space, certificate.allocation), *search.warnings]
    if certificate.passed:
        found += _within_the_margin(search, certificate.allocation)
    if search.evaluator.has_run_out:
        found.append("The search used up its effort. A higher effort may find a better plan.")
    if not evaluation.failure:
        sums = evaluation.runs[0].tallies.stations.sum(axis=0).T
        lost = sums[column.TURNED_AWAY] + sums[column.ABANDONED]
        came = sums[column.SEEN] + sums[column.TURNED_AWAY]
        found += losses(evaluation.network, ratio(lost, came))
        found += hook_warnings(evaluation.network, evaluation.runs[0].tallies)
        found += _overflow(evaluation)
        found += _after_the_deadline(evaluation.runs[-1].network)
    return found + certificate.faults + list(_unmet(certificate))


def outside_the_norms(space: Space, allocation: np.ndarray) -> Iterator[str]:
    network = thinned(space.effective(space.network(allocation)))
    for at in np.flatnonzero(~network.in_norm).tolist():
        station, cap = network.stations[at], space.utilisation_caps[at]
        if station.plan == "fixed":
            continue
        if not space.workload.with_backlog[at]:
            yield f"No work reaches station {station.name!r}, so it gets the least it can have."
            continue
        note = f"Station {station.name!r} is in no norm, so it is planned to its max_utilisation"
        if (utilisation := offered(network).utilisation[at]) * FULL > cap:
            yield f"{note} of {cap:.0%} as far as its max allows, which is {utilisation:.1%}."
        else:
            yield f"{note} of {cap * 100:g}%, whatever the wait."


def losses(network: Network, shares: np.ndarray) -> Iterator[str]:
    """Losses that a norm on the share limits are what the user allowed, and are shown with it."""
    is_share = np.array([not (n.is_of_mean or n.is_of_overflow) for n in network.norms], bool)
    limits = np.array([norm.limit for norm in network.norms])
    allowed = (network.norm_stations[is_share].T * limits[is_share]).max(axis=1, initial=0)
    allowed *= network.loses_for_good | ~network.has_other_ways
    for at in np.flatnonzero(shares >= np.maximum(NOTABLE, allowed)):
        how = "give up waiting" if np.isinf(network.room[at]) else "are turned away or give up"
        said = (
            f"At station {network.stations[at].name!r}, {percent(shares[at])} of patients {how} "
            "with these capacities"
        )
        if network.has_other_ways[at] and not network.loses_for_good[at]:
            yield f"{said}, and go on by their otherwise."
        else:
            yield f"{said}. To limit that, give them a norm with a max_breach."


def _overflow(evaluation: Evaluation) -> Iterator[str]:
    shares, names = evaluation.overflow, evaluation.network.station_names
    notable = [at for at in np.argsort(-shares, kind="stable") if shares[at] >= NOTABLE]
    if notable:
        listed = some_of([f"{percent(shares[at])} at {names[at]!r}" for at in notable])
        yield f"With these capacities, visits overflow to another station: {listed}."


def _after_the_deadline(network: Network) -> Iterator[str]:
    if not (network.deadline and network.step_flow.any()):
        return
    utilisation = least_utilisation(network)
    for at in np.flatnonzero(utilisation >= FULL):
        yield (
            f"Station {network.stations[at].name!r} has less than its load, at "
            f"{utilisation[at]:.0%} utilisation, so its queue keeps growing after the deadline."
        )


def _within_the_margin(search: Search, allocation: np.ndarray) -> Iterator[str]:
    """Of the cheaper plans that were simulated and too close to call, those nearest to this one."""
    space = search.space
    close = [(np.array(key), seen) for key, seen in search.screen.too_close.items()]
    rivals = [
        (rival, seen)
        for rival, seen in close
        if space.prices @ rival < space.prices @ allocation
        and space.is_whole[rival != allocation].all()
    ]
    if not rivals:
        return
    rivals.sort(key=lambda pair: ((pair[0] != allocation).sum(), pair[1].worst))
    singles = [pair for pair in rivals if (pair[0] != allocation).sum() == 1]
    changes = [_changes(space, rival, allocation) for rival, _ in singles or rivals[:1]]
    nearest = rivals[0][1].worst
    yield (
        f"A cheaper plan, with {', or '.join(changes[:10])}, lies within the margin of the "
        f"certificate: it was simulated at {figure(100 * nearest)}% of a limit, and may meet the "
        "norms, but that could not be shown. A higher effort may settle it."
    )


def _changes(space: Space, rival: np.ndarray, allocation: np.ndarray) -> str:
    def change(variable: int) -> str:
        quantity = "speed" if space.is_speed[variable] else "servers"
        if space.given.has_slots[space.station[variable]]:
            quantity = "places"
        return f"{quantity} {rival[variable]:g} at {space.name(variable)}"

    return some_of([change(variable) for variable in np.flatnonzero(rival != allocation).tolist()])


def _unmet(certificate: Certificate) -> Iterator[str]:
    if not (certificate.meets_norms or certificate.is_refuted):
        for estimator in certificate.evaluation.estimators:
            yield from too_short_for_rare_events(estimator)
    for name, norm in certificate.norms.items():
        if norm.verdict == "no":
            yield f"Norm {name!r} is not met."
        elif not norm.met:
            yield (
                f"Norm {name!r} is too close to its limit to certify; a higher effort may settle "
                "it."
            )
