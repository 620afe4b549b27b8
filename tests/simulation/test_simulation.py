import json
import math
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest
from cases import holds, mmc_breach, queue

from toolkit import Delay, Exponential, Hospital, ModelError, Simulation, UnstableError, Visit
from toolkit.simulation.statistics.intervals import Batches
from toolkit.simulation.statistics.warmup import mser

# Tests against theory use wide intervals, so that chance alone does not fail one of the many.
SURE = {"confidence": 0.999}


def test_jackson_network():
    stations = Simulation(cases.jackson()).run(**SURE).stations.values()
    exact = zip(cases.JACKSON_UTILISATION, cases.JACKSON_TIME_PER_VISIT, strict=True)
    for station, (utilisation, time) in zip(stations, exact, strict=True):
        assert holds(station.utilisation, utilisation)
        assert holds(station.mean_wait, utilisation * time)
        assert station.mean_wait.high < 1.15 * station.mean_wait.mean


def test_five_stations():
    time = Simulation(cases.five_stations()).run(2e6).pathways["1"].mean_time
    assert time.mean == pytest.approx(6.60, abs=0.05)  # Qnet's long run; Dai et al. give 6.725


def test_cafe():
    stations = Simulation(cases.cafe()).run(**SURE).stations.values()
    assert all(holds(s.mean_wait, wait) for s, wait in zip(stations, cases.CAFE_WAITS, strict=True))


def test_staffing_case():
    result = Simulation(cases.call_centre(servers=14)).run(**SURE)
    assert holds(result.norms["norm"].breach, 1 - 0.888)
    assert holds(result.stations["desk"].p_wait, 0.174)
    assert holds(result.stations["desk"].sd_wait, math.sqrt(0.174 * (2 - 0.174)) * 3 / 4)


def coverage(hospital, exact_wait, exact_breach, **length):
    def run(seed):
        result = Simulation(hospital, seed=seed, workers=1).run(**length)
        wait, breach = result.stations["desk"].mean_wait, result.norms["norm"].breach
        return holds(wait, exact_wait), holds(breach, exact_breach)

    with ThreadPoolExecutor(2) as pool:
        return np.mean(list(pool.map(run, range(200))), axis=0)


@pytest.mark.parametrize(
    ("within", "length"),
    [
        pytest.param(30, {}, marks=pytest.mark.long),
        (30, {"horizon": 5000, "warmup": 1000}),
        (90, {"horizon": 50_000, "warmup": 1000}),
    ],
    ids=["by default", "in a short run", "when breaches are seldom seen"],
)
def test_intervals_hold_the_exact_answer(within, length):
    hospital = queue(0.9, Exponential(1), within=within)
    assert (coverage(hospital, 9, mmc_breach(0.9, 1, 1, within), **length) >= 0.9).all()


def test_no_breach_seen_is_not_no_breach():
    norm = Simulation(queue(0.9, Exponential(1), within=150)).run(2000).norms["norm"]
    assert norm.breach.mean == 0
    assert norm.breach.high > 0.05 and not norm.met


def test_batches_that_are_alike_widen_the_interval_though_theory_sees_no_memory():
    rng, counts, hits = np.random.default_rng(0), np.ones(32), 0
    for _ in range(400):
        series = 100 + np.convolve(rng.normal(size=35), np.ones(4), "valid")
        hits += holds(Batches(1.0, 1, 0.0).mean(series, counts, 0.05), 100)
    assert hits >= 340  # an interval that took the batches as independent would hold about 270


def test_mser_cuts_a_rising_start():
    assert mser(np.concatenate([np.arange(10.0), 10 + np.tile([-0.1, 0.1], 20)])) == 10


def test_a_short_warm_up_gets_a_warning():
    simulation = Simulation(queue(0.95, Exponential(1)))
    assert "warm-up is too short for station 'desk'" in simulation.run(warmup=50).warnings[0]
    assert simulation.run().warnings == []


def test_an_unstable_station_has_no_steady_state_but_can_run_from_empty():
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("all", gaps=1, steps=[Visit("desk", 2)])
    hospital.add_norm("norm", within=5, max_breach=0.05)
    with pytest.raises(UnstableError, match="'desk'.*above 2"):
        Simulation(hospital).run(10)
    # Patient k arrives at k, waits k - 1, and leaves at 2k + 1.
    result = Simulation(hospital).run(10.5, warmup=0, replications=1)
    assert vars(result.patients) == {"arrivals": 10, "finished": 4, "lost": 0, "present": 6}
    assert result.norms["norm"].breach.mean == 0.5
    assert result.stations["desk"].utilisation.mean == pytest.approx(9.5 / 10.5)
    assert "Work exceeds capacity at 'desk'" in result.warnings[0]


def test_norm_totals_match_the_records():
    hospital = queue(0.3, Exponential(1))
    steps = [Visit("desk", 1, phase="p"), Delay(Exponential(2)), Visit("desk", 0.5, phase="p")]
    hospital.add_pathway("twice", rate=0.3, group="g", steps=[*steps, Delay(9)])
    hospital.add_norm("wait", phases=["p"], within=4, max_breach=0.1)
    hospital.add_norm(
        "span", phases=["p"], patients=["g"], within=8, max_breach=0.1, measure="elapsed"
    )
    result = Simulation(hospital).run(3000, warmup=100, records=True)
    counted = result.records.query("phase == 'p'").groupby("patient")
    spans = counted.ended.max() - counted.reached.min()
    assert result.norms["wait"].breach.mean == pytest.approx((counted.wait.sum() >= 4).mean())
    assert result.norms["span"].breach.mean == pytest.approx((spans >= 8).mean())
    assert result.records.groupby("patient").reached.min().between(100, 3100).all()


def test_replications_do_not_depend_on_the_workers():
    results = [
        Simulation(cases.cafe(), seed=3, workers=workers).run(5000, replications=5).to_dict()
        for workers in (1, 3)
    ]
    assert results[0] == results[1]


def test_results_are_strict_json_and_tables():
    result = Simulation(cases.cafe()).run(500)
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data["pathways"]["till"]["mean_time"] == {"mean": None, "low": None, "high": None}
    assert result.to_frame().loc["hot", "mean_wait_high"] == result.stations["hot"].mean_wait.high
    assert "nobody came" in str(result) and "<table>" in result._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be above 0"),
        ({"warmup": math.nan}, "warmup must be a finite"),
        ({"replications": 0}, "replications must be a whole number"),
        ({"horizon": 1e14}, "steps to take; the limit"),
        ({"horizon": 1e9, "records": True}, "records to keep; the limit"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        Simulation(queue(0.5, 1)).run(**options)


def test_two_scenarios_differ_by_the_exact_amount_with_a_narrow_interval():
    slow, fast = (queue(0.8, Exponential(1), within=10, speed=speed) for speed in (1, 1.01))
    comparison = Simulation(slow).compare(fast, **SURE)
    wait, breach = comparison.stations["desk"], comparison.norms["norm"]
    assert holds(wait.difference, 0.8 / 1.01 / 0.21 - 4) and wait.is_clear
    assert holds(breach.difference, mmc_breach(0.8, 1 / 1.01, 1, 10) - mmc_breach(0.8, 1, 1, 10))
    assert wait.difference.high - wait.difference.low < (wait.first.high - wait.first.low) / 4


def test_patients_who_are_never_seen_count_as_breaches_without_a_long_wait_for_them():
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("urgent", gaps=1, steps=[Visit("desk", 2)], priority=0)
    hospital.add_pathway("routine", gaps=2, steps=[Visit("desk", 1)], priority=1)
    hospital.add_norm("norm", patients=["routine"], within=5, max_breach=0.05)
    result = Simulation(hospital).run(101, warmup=0, replications=1)
    assert result.norms["norm"].breach.mean == 1
    assert any("50 measured patients had still not left" in text for text in result.warnings)
    assert result.visits < 10_000


def test_a_finite_run_may_have_a_warmup_when_overloaded():
    """Patient n comes at time n and starts at 2n - 1, so those of 10 to 19 wait 9 to 18."""
    hospital = Hospital()
    hospital.add_station("doctor")
    hospital.add_pathway("all", [Visit("doctor", 2)], gaps=1)
    hospital.add_norm("soon", max_mean=20, each=5)
    result = Simulation(hospital).run(10, warmup=10)
    assert result.stations["doctor"].mean_wait.mean == pytest.approx(13.5)
    assert result.norms["soon"].mean.mean == pytest.approx(16)
    assert any("Work exceeds capacity" in warning for warning in result.warnings)
