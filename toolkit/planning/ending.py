"""The one ending of every search: tighten, certify, and then measure what the plan leaves.

A proposal loses whatever simulation shows to be spare, and goes to the certificate. If that fails,
the screen aims lower and the method proposes again. What is measured afterwards can be cut short by
Ctrl-C without costing the certificate.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np

from toolkit.model.hospital import Hospital
from toolkit.planning import budget
from toolkit.planning.certificate import Certificate, Forecast
from toolkit.planning.headroom import headroom
from toolkit.planning.margins import margins, present_norms
from toolkit.planning.outcome import Outcome
from toolkit.planning.search import BudgetMethod, Method, Proposal, Search
from toolkit.planning.shortcomings import shortcomings
from toolkit.planning.tightening import tightened

# A search that settles takes one certificate. By the sixth, there is little risk left to spend.
_MOST_PROPOSALS = 6


def least(search: Search, method: Method) -> Certificate:
    proposal = method.propose()
    for number in range(1, _MOST_PROPOSALS + 1):
        allocation = tightened(search, proposal.allocation)
        certificate = _certified(search, allocation, proposal)
        if number == _MOST_PROPOSALS or not _calls_for_more(search, certificate):
            break
        search.screen.learn_from(certificate)
        if allocation is proposal.allocation:  # or else the proposal itself has not had its chance
            following = method.propose_after(certificate)
            if following is None or np.array_equal(following.allocation, allocation):
                break
            proposal = following
    return certificate


def best_within(search: Search, method: BudgetMethod, most_cost: float) -> Certificate:
    proposal = method.propose_within(most_cost)
    allocation = budget.improved(search, proposal.allocation, most_cost, search.space.increment)
    return _certified(search, allocation, proposal)


def as_it_is(search: Search) -> Certificate:
    return _certified(search, search.space.present, Proposal(search.space.present))


def concluded(
    search: Search, find: Callable[[Search], Certificate], expected: Hospital | None
) -> Outcome:
    """Ctrl-C gives the best allocation so far.

    `expected` is the hospital with the demand that is expected. Without it, the plan is only one
    to show beside another, and gets neither a headroom nor today's figures.
    """
    try:
        certificate = find(search)
    except KeyboardInterrupt:
        allocation, norms = search.history.best_so_far()
        warning = "The search was interrupted: this plan is not certified."
        return Outcome(search.space.network(allocation), norms, None, True, [warning])
    outcome = Outcome(certificate.evaluation.network, certificate.norms, certificate)
    outcome.warnings = shortcomings(search, certificate)
    with contextlib.suppress(KeyboardInterrupt):
        is_measurable = certificate.norms and not certificate.evaluation.failure
        if is_measurable:
            outcome.margins = margins(search, certificate)
        if expected:
            outcome.present = present_norms(search, certificate)
        if expected and is_measurable:
            outcome.headroom = headroom(search, certificate, expected)
    return outcome


def _certified(search: Search, allocation: np.ndarray, proposal: Proposal) -> Certificate:
    screen = search.screen
    if proposal.forecast and allocation is proposal.allocation:
        forecast = proposal.forecast
    elif screen.samples:
        forecast = Forecast.of(screen.best_known(allocation))
    else:
        forecast = search.certifier.pilot(allocation)
    return search.certifier.certify(allocation, forecast)


def _calls_for_more(search: Search, certificate: Certificate) -> bool:
    """More capacity mends a missed norm or a queue that is too slow, and no other fault."""
    if certificate.passed or not search.space.is_free.any():
        return False
    if not certificate.is_warm:
        is_dated = search.space.given.timeframe.is_dated
        return is_dated or search.evaluator.fill(certificate.allocation) > 0
    return not certificate.meets_norms or bool(certificate.evaluation.failure)
