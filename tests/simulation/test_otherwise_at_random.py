"""Other ways in random models that mix every rule: both engines, and norms worked out anew."""

import itertools
import random

import numpy as np
import pytest
from random_hospitals import dated_hospitals, hospital_with_rules, with_other_ways
from test_engines import agreed_outcome, assert_conserved, outcome

from toolkit import UnstableError
from toolkit.model.hospital import snapshot
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.records import records_frame
from toolkit.simulation.run import RunSpec
from toolkit.simulation.statistics.tallies import BREACHES, TOTAL, UNRESOLVED
from toolkit.simulation.workers import simulate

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


def span_and_stay(rows):
    """Of one patient who was not lost, in the phase "first"."""
    counted = rows[rows.phase == "first"]
    if counted.empty:
        return 0, 0
    began = counted.reached.iloc[0]
    ended = counted.ended.iloc[-1]
    is_to_the_end = rows.phase.iloc[-1] == "first"
    releases = rows.released.dropna() if is_to_the_end else counted.released.dropna().iloc[-1:]
    return ended - began, max([ended, *releases]) - began


def test_norms_are_those_that_the_records_give():
    """A patient is lost if their last row is a missed visit."""
    without_losses = 0
    for seed in range(300, 340):
        network = snapshot(with_other_ways(hospital_with_rules(seed, has_flows=True), seed))
        try:
            tallies = simulate(RunSpec(network, "compiled", Seed(0), 0, 30, records=True))
        except UnstableError:
            continue
        if tallies.counts[UNRESOLVED]:
            continue
        table = records_frame(network, tallies.records)
        on_waits, on_span, on_stay, _ = tallies.norms[0]
        waits = table.wait.fillna(0).groupby(table.patient).sum()
        is_lost = table.groupby("patient").outcome.last().isin(MISSED)
        assert on_waits[TOTAL] == pytest.approx(waits.sum(), abs=1e-6), seed
        assert on_waits[BREACHES] == (is_lost | (waits >= 1 - 1e-9)).sum(), seed
        if not is_lost.any():
            totals = np.sum([span_and_stay(rows) for _, rows in table.groupby("patient")], axis=0)
            assert [on_span[TOTAL], on_stay[TOTAL]] == pytest.approx(totals, abs=1e-6), seed
            without_losses += 1
    assert without_losses >= 10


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
