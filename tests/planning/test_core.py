"""The parts that every method shares, each on a problem with an exact answer."""

import numpy as np
import pytest
from cases import call_centre, holds, mmc_breach, queue
from exact import evaluator_of

from toolkit import Exponential, Hospital, InfeasibleError, Visit
from toolkit.planning.certificate import Forecast, risk_share
from toolkit.planning.headroom import growth_at_limit
from toolkit.planning.neighbours import Neighbours
from toolkit.planning.rounds import History
from toolkit.planning.search import Search
from toolkit.planning.tightening import tightened


def search_on(hospital, effort=0.02):
    evaluator = evaluator_of(hospital, effort)
    return Search.on(evaluator, History(hospital, evaluator.space, None), 0.95)


def staff(*counts):
    return np.array(counts, float)


def test_a_space_has_a_variable_for_each_speed_number_and_shift():
    hospital = Hospital()
    shifts = {"early": {"from": 0, "length": 16}, "late": {"from": 16, "length": 8, "cost": 1.5}}
    hospital.add_station("lab", cost=2, max=9)
    hospital.add_station("ward", unit="beds")
    hospital.add_station("desk", shifts=shifts)
    hospital.add_station("lift", plan="fixed", speed=4)
    hospital.add_pathway("all", [Visit(name, 1) for name in hospital.graph], rate=2.5)
    hospital.add_norm("soon", within=5, max_breach=0.1)
    space = evaluator_of(hospital).space
    assert list(space.station) == [0, 1, 2, 2, 3]
    assert list(space.increment) == [0, 1, 1, 1, 0]
    assert space.lower == pytest.approx([2.5, 3, 0, 0, 4], rel=0.001)
    assert space.upper[0] == 9 and not space.is_free[4]
    assert space.prices == pytest.approx([2, 1, 2 / 3, 0.5, 1])
    allocation = staff(3, 4, 3, 2, 4)
    assert space.cost(allocation) == pytest.approx(space.prices @ allocation)
    assert list(space.violations(staff(3, 4, 2, 2, 4)) > 0) == [False, False, True, False]


def test_bounds_that_cross_are_refused_by_name():
    with pytest.raises(InfeasibleError, match="'desk'.*need 6, which is above its max"):
        evaluator_of(queue(1, 1, within=1, plan="servers", increment=6, max=5))


def test_an_evaluation_has_the_ratio_of_erlang_c_and_is_remembered():
    evaluator = evaluator_of(call_centre())
    sample = evaluator.sample(("test",), 0.001, staff(13))
    first, second = evaluator.evaluate([staff(13), staff(14)], sample)
    for servers, seen in ((13, first), (14, second)):
        exact = mmc_breach(100 / 30, 3, servers, 0.33)
        assert abs(seen.ratios[0] - exact / 0.2) < 4 * seen.errors[0] < 0.1
        assert holds(seen.norms(0.001)["norm"].breach, exact)
    assert first.error_of_difference(second) < first.errors[0]  # the same patients
    spent = evaluator.spent
    assert evaluator.evaluate([staff(13)], sample) == [first] and evaluator.spent == spent


def test_a_mean_has_its_own_ratio():
    hospital = queue(0.5, Exponential(1))
    hospital.add_norm("mean", max_mean=4)
    evaluator = evaluator_of(hospital)
    (seen,) = evaluator.evaluate([staff(1)], evaluator.sample(("test",), 0.001, staff(1)))
    assert seen.ratios == pytest.approx([1 / 4], rel=0.03)
    assert holds(seen.norms(0.001)["mean"].mean, 1)


def test_an_evaluator_stops_when_it_is_told_to():
    evaluator, tried = evaluator_of(call_centre()), []
    sample = evaluator.sample(("test",), evaluator.shortest, staff(14))
    with evaluator.limited_to(2.5 * sample.length):
        for servers in range(12, 30):
            tried += evaluator.evaluate([staff(servers)], sample)
    assert len(tried) == 3 and evaluator.has_run_out
    assert evaluator.evaluate([staff(40)], sample)[0].worst == 0


def test_a_deadlock_or_an_overload_is_only_a_failed_candidate():
    hospital = Hospital()
    for name in "ab":
        hospital.add_station(name, unit="beds")
    for first, second in ("ab", "ba"):
        steps = [Visit(first, Exponential(1), keep=True), Visit(second, Exponential(1))]
        hospital.add_pathway(first, steps, rate=0.5)
    hospital.add_norm("soon", within=1, max_breach=0.1)
    evaluator = evaluator_of(hospital)
    sample = evaluator.sample(("test",), evaluator.shortest, staff(30, 30))
    failed = evaluator.evaluate([staff(1, 1), staff(2, 2), staff(30, 30)], sample)
    assert "unstable" in failed[0].failure and "deadlock" in failed[1].failure
    assert failed[1].norms()["soon"].verdict == "no" and not failed[2].failure


def test_the_screen_spends_long_runs_only_on_close_calls():
    screen = search_on(call_centre()).screen
    screen.settle_at(staff(14))
    # Erlang C gives ratios of 1.8, 1.02, 0.56 and 0.3.
    assert [screen.passes(staff(n)) for n in (12, 13, 14, 15)] == [False, False, True, True]
    assert screen.level_reached(staff(15)) == 0 < screen.level_reached(staff(13))
    assert screen.is_better(staff(14), staff(13)) and not screen.is_better(staff(13), staff(14))


def test_tightening_ends_at_the_optimum_of_erlang_c():
    assert tightened(search_on(call_centre()), staff(25)) == 14


def test_neighbours_foresee_an_exchange_that_single_steps_miss():
    hospital = Hospital()
    for name, cost in (("dear", 3), ("cheap", 1)):
        hospital.add_station(name, unit="beds", cost=cost)
        hospital.add_pathway(name, [Visit(name, Exponential(1))], rate=10)
    hospital.add_norm("soon", within=0.1, max_breach=0.12)
    screen = search_on(hospital).screen
    screen.settle_at(staff(15, 13))
    cheaper = Neighbours(screen, staff(15, 13), staff(1, 1)).cheaper()
    assert any((x == staff(14, 14)).all() or (x == staff(14, 15)).all() for x in cheaper)


def test_the_attempts_risks_add_up_to_the_whole():
    assert 0.999 < sum(risk_share(attempt) for attempt in range(1, 1000)) <= 1


@pytest.mark.parametrize("servers, passes", [(12, False), (14, True)])
def test_a_certificate_is_right_whatever_was_forecast(servers, passes):
    search = search_on(call_centre())
    hopeful = Forecast(ratios=staff(0.1), errors=staff(0), sample_rates=staff(1e9))
    certificate = search.certifier.certify(staff(servers), hopeful)
    assert certificate.passed == passes and certificate.is_refuted != passes


@pytest.mark.parametrize("now", [0.2, 3])
def test_headroom_is_where_the_worst_ratio_is_one(now):
    growth = growth_at_limit(lambda growth: now * (1 + growth) ** 6, now)
    assert growth == pytest.approx(now ** (-1 / 6) - 1, rel=0.03)
