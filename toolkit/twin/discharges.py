"""How long a bed is kept for discharge when the ward is full.

The model takes visits to end at any time of day alike. But a patient who had to wait for the bed
starts during the discharge hours, so a bed that is always wanted goes from one discharge to the
next in whole days. The weekday of each follows from that of the one before, as a Markov chain. That
gives the most patients whom a ward can take, which may be more or fewer than the model's mean
suggests if stays are short or alike.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from toolkit.model.discharge import Discharge
from toolkit.model.distributions import Law
from toolkit.model.network import Network
from toolkit.twin.distribution import step_laws, tabulated

# So many moments stand for the discharge hours, which gives a share of them to within 1%.
_STARTS = 50
# Enough stays for any start to be forgotten.
_STAYS = 2**20


def wait_when_full(network: Network) -> np.ndarray:
    """Per station: the mean time from the end of a visit to discharge."""
    waits = network.discharge_moments[1].copy()
    laws = step_laws(network) if network.has_discharge.any() else []
    flow = _flow_to_discharge(network)
    for at in np.flatnonzero(network.per_station(flow)).tolist():
        rule = network.stations[at].discharge
        assert rule
        steps = np.flatnonzero((network.step_station == at) & (flow > 0))
        speed, turnover = network.speed[at], network.turnover[at]
        by_step = [_until_ready(rule, laws[step], speed, turnover) for step in steps]
        *days, spare = np.average(by_step, axis=0, weights=flow[steps])
        waits[at] = spare + rule.day * _days_missed(rule, np.array(days))
    return waits


def more_when_full(network: Network) -> np.ndarray:
    """Per station: the servers that this adds to those that are `claimed`. It can be negative."""
    discharged = network.per_station(_flow_to_discharge(network))
    return np.asarray(discharged * (wait_when_full(network) - network.discharge_moments[1]))


def _flow_to_discharge(network: Network) -> np.ndarray:
    """Per step. A bed that is kept over later steps is taken to be ready at any time of day."""
    return np.asarray(network.step_flow * network.step_is_discharged * ~network.needs.keeps)


@lru_cache(maxsize=4096)
def _until_ready(rule: Discharge, law: Law, speed: float, turnover: float) -> np.ndarray:
    """For one who follows on a discharge: the chance of each number of weekdays until they may go.

    Last comes the mean of what that many days exceed the turnover and the visit by.
    """
    visits = tabulated(law).scaled(1 / speed)
    starts = (rule.closes - rule.opens) * (np.arange(_STARTS) + 0.5) / _STARTS
    days = np.ceil(np.add.outer(starts, turnover + visits.values) / rule.day - 1e-9)
    chances = np.tile(visits.chances / visits.chances.sum() / _STARTS, _STARTS)
    week = len(rule.chances)
    by_weekday = np.bincount((days.ravel() % week).astype(int), chances, week)
    return np.append(by_weekday, rule.day * chances @ days.ravel() - turnover - visits.mean)


def _days_missed(rule: Discharge, days_until_ready: np.ndarray) -> float:
    week = len(rule.chances)
    weekdays = np.arange(week)
    to_ready = days_until_ready[(weekdays - weekdays[:, None]) % week]
    goes = np.diag(rule.chances)
    to_discharge = np.linalg.solve(np.eye(week) - np.roll(np.eye(week) - goes, 1, axis=1), goes)
    # Standing still half of the time keeps the long run, and stops the chain from going in circles.
    step = (np.eye(week) + to_discharge @ to_ready) / 2
    return float(np.linalg.matrix_power(step, _STAYS).mean(axis=0) @ rule.days_missed[1])
