"""Other ways in random models that mix every rule: both engines, and norms worked out anew."""

import itertools
import random

import numpy as np
import pytest
from random_hospitals import dated_hospitals, hospital_with_rules, with_other_ways
from test_engines import agreed_outcome, assert_conserved, outcome

from toolkit.model.hospital import snapshot
from toolkit.simulation.statistics.tallies import BREACHES, PATIENTS, TOTAL

MISSED = ("lost", "gave up")


def assert_ways_are_followed(network, table):
    """Gives how many took an `otherwise`."""
    routes = {route.name: route for route in network.routes}
    taken = 0
    for row, following in itertools.pairwise([*table.itertuples(), None]):
        route = routes[row.pathway]
        step = following.step if following and following.patient == row.patient else None
        if row.outcome in MISSED:
            assert step == route.otherwise.get(row.step)
            taken += step is not None
        elif step is not None:
            assert step in dict(route.drawn_links[row.step])
    return taken


def assert_waits_add_up(table, tallies):
    """The norm "waits" is of the whole pathway. A patient is lost if their last row is missed."""
    waits = table.wait.fillna(0).groupby(table.patient).sum()
    last = table.groupby("patient").outcome.last()
    sums = tallies.norms[0, 0]
    if sums[PATIENTS] == len(last) and last.isin(["done", *MISSED]).all():
        assert sums[TOTAL] == pytest.approx(waits.sum(), abs=1e-6)
        assert sums[BREACHES] == (last.isin(MISSED) | (waits >= 1 - 1e-9)).sum()


@pytest.mark.parametrize("seeds", [range(n, 80, 8) for n in range(8)], ids=str)
def test_engines_agree_on_other_ways_with_every_rule(seeds):
    taken = 0
    for seed in seeds:
        hospital = with_other_ways(hospital_with_rules(seed, has_flows=seed % 3 > 0), seed)
        network = snapshot(hospital)
        assert not network.needs_salabim
        if compiled := agreed_outcome(hospital, hospital, seed):
            table, tallies = compiled
            norms = outcome(hospital, "salabim", 0)[1].norms
            np.testing.assert_allclose(tallies.norms, norms, atol=1e-8, err_msg=f"seed {seed}")
            assert_conserved(network, table, tallies)
            assert_waits_add_up(table, tallies)
            taken += assert_ways_are_followed(network, table) > 0
    assert taken > len(seeds) / 4


def test_engines_agree_on_other_ways_with_the_calendar():
    seeds = range(200, 224)
    finished = 0
    for seed, hospital in dated_hospitals(seeds, has_flows=True):
        hospital = with_other_ways(hospital, seed)
        lead_in = random.Random(seed).choice([0, 8, 13.7, 100 / 3])
        finished += agreed_outcome(hospital, hospital, seed, lead_in) is not None
    assert finished > len(seeds) / 2
