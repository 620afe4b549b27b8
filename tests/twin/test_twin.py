import math

import cases
import pytest
from cases import erlang_c, mmc_breach, queue
from hypothesis import given, settings
from random_hospitals import hospitals, lasting_arrivals

import toolkit
from toolkit import Delay, Exponential, Hospital, Twin, UnstableError, Visit


@pytest.mark.parametrize(("rate", "servers"), [(0.1, 1), (0.9, 1), (1.5, 2), (10, 14), (90, 100)])
def test_mmc_is_exact(rate, servers):
    result = Twin(queue(rate, Exponential(2), speed=2, servers=servers, within=0.3)).analyse()
    desk, waits, drift = result.stations["desk"], erlang_c(servers, rate), servers - rate
    assert (desk.load, desk.utilisation) == pytest.approx((2 * rate, rate / servers))
    assert (desk.p_wait, desk.mean_wait) == pytest.approx((waits, waits / drift))
    assert desk.sd_wait == pytest.approx(math.sqrt(waits * (2 - waits)) / drift)
    assert result.norms["norm"].breach == pytest.approx(mmc_breach(rate, 1, servers, 0.3))


@pytest.mark.parametrize(
    ("time", "second", "third"),
    [(1, 1, 1), (toolkit.Uniform(0, 2), 4 / 3, 2), (toolkit.Lognormal(1, scv=2), 3, 27)],
)
def test_mg1_follows_pollaczek_khinchine_and_takacs(time, second, third):
    desk = Twin(queue(0.8, time)).analyse().stations["desk"]
    mean = 0.8 * second / (2 * 0.2)
    assert (desk.mean_wait, desk.p_wait) == pytest.approx((mean, 0.8))
    assert desk.sd_wait**2 == pytest.approx(mean**2 + 0.8 * third / (3 * 0.2))


def test_elapsed_time_in_mm1_is_exponential():
    hospital = queue(0.8, Exponential(1), within=10, measure="elapsed")
    norm = Twin(hospital).analyse().norms["norm"]
    assert (norm.mean, norm.variance, norm.breach) == pytest.approx((5, 25, math.exp(-2)))
    assert norm.chebyshev_bound == pytest.approx(5 + math.sqrt(25 / 0.05))
    assert not norm.chebyshev_met and not norm.met


def test_jackson_network():
    stations = Twin(cases.jackson()).analyse().stations.values()
    assert [s.utilisation for s in stations] == pytest.approx(cases.JACKSON_UTILISATION)
    times = [s.mean_wait + m for s, m in zip(stations, [0.04, 0.03, 0.06, 0.05], strict=True)]
    assert times == pytest.approx(cases.JACKSON_TIME_PER_VISIT)


def test_five_stations_give_the_published_qna_figure():
    time = Twin(cases.five_stations(), method="qna").analyse().pathways["1"].mean_time
    assert time == pytest.approx(6.232, abs=5e-4)


def test_cafe():
    waits = [s.mean_wait for s in Twin(cases.cafe()).analyse().stations.values()]
    assert waits == pytest.approx(cases.CAFE_WAITS, abs=5e-5)


def test_immediate_feedback_keeps_one_visit_apart_from_the_whole_run():
    hospital = Hospital()
    hospital.add_station("desk")
    step = Visit("desk", Exponential(1), id="again", next={"again": 0.5})
    hospital.add_pathway("all", rate=0.45, steps=[step])
    hospital.add_norm("norm", within=100, max_breach=0.05)
    result = Twin(hospital, method="qna").analyse()
    desk, norm = result.stations["desk"], result.norms["norm"]
    assert (desk.mean_wait, desk.sd_wait**2, norm.mean) == pytest.approx((9, 99, 18))
    # Two visits at the thesis's Var(W) = 399, and a number of visits that has variance 2.
    assert norm.chebyshev_bound == pytest.approx(18 + math.sqrt((2 * 399 + 2 * 81) / 0.05))


def test_a_norm_counts_only_patients_who_take_its_steps():
    hospital = Hospital()
    hospital.add_station("scan")
    steps = [Delay(1, next={"scan": 0.25}), Visit("scan", Exponential(1), id="scan", phase="scan")]
    hospital.add_pathway("some", rate=2, steps=steps)
    hospital.add_pathway("none", rate=5, steps=[Delay(1)])
    hospital.add_norm("norm", phases=["scan"], within=3, max_breach=0.05)
    assert Twin(hospital).analyse().norms["norm"].breach == pytest.approx(mmc_breach(0.5, 1, 1, 3))


def test_elapsed_time_includes_only_what_lies_between_counted_steps():
    hospital = queue(0.1, 1)
    steps = [
        Delay(100),
        Delay(1, phase="counted"),
        Delay(10, next={"last": 0.3}),
        Delay(2, phase="counted", id="last"),
        Delay(100),
    ]
    hospital.add_pathway("slow", rate=1, steps=steps)
    hospital.add_norm("norm", phases="counted", within=5, max_breach=0.5, measure="elapsed")
    norm = Twin(hospital).analyse().norms["norm"]
    assert (norm.mean, norm.variance) == pytest.approx((1 + 0.3 * 12, 0.3 * 0.7 * 144))


def test_regular_arrivals_use_the_kraemer_langenbach_belz_correction():
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("booked", gaps=1.25, steps=[Visit("desk", Exponential(1))])
    wait = Twin(hospital).analyse().stations["desk"].mean_wait
    assert wait == pytest.approx(2 * math.exp(-2 * 0.2 / (3 * 0.8)))
    assert wait == pytest.approx(0.6286 / (1 - 0.6286), rel=0.01)  # D/M/1: σ = exp(-(1 - σ) / ρ)


@pytest.mark.parametrize("rate", [1, 1.3])
def test_an_unstable_station_is_named_with_the_capacity_it_needs(rate):
    with pytest.raises(UnstableError, match=f"'desk' is unstable.*above {rate} "):
        Twin(queue(rate, 1)).analyse()


@settings(max_examples=15)
@given(hospitals(lasting_arrivals))
def test_every_figure_is_a_number_in_its_range(hospital):
    for node in hospital.graph.nodes.values():
        node["speed"] *= 200
    result = Twin(hospital).analyse()
    assert all(s.mean_wait >= 0 and s.sd_wait >= 0 for s in result.stations.values())
    assert all(0 <= s.p_wait <= 1 for s in result.stations.values())
    assert all(0 <= n.breach <= 1 and n.variance >= 0 for n in result.norms.values())
