import numpy as np
import pytest
from cases import mmc_breach, queue

from caretwin_models import breast_clinic, tandem
from toolkit import Exponential, Hospital, ModelError, Optimiser, Visit
from toolkit.planning.iterative.method import Beliefs, batch_means, situation

QUICK = {"method": "iterative", "restarts": 2, "departures": 100_000, "effort": 0.3}


@pytest.mark.long
def test_the_tandem_ends_within_the_thesis_range():
    plan = Optimiser(tandem(), method="iterative").run()
    assert plan.certified and 9.165 < plan.cost <= 9.32
    for restart in range(1, 9):
        steps = [r.step for r in plan.rounds if r.restart == restart and r.situation == 1]
        assert steps == [1, 0.5, 0.25]  # situation 1 occurs three times


@pytest.mark.long
def test_the_clinic_ends_within_217_hours():
    plan = Optimiser(breast_clinic(), method="iterative").run()
    assert plan.certified and 211.8 < plan.hours_per_week <= 217


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_default_steps_are_scaled_to_the_load(scale):
    plan = Optimiser(queue(1, Exponential(scale), within=5), **QUICK).run()
    assert plan.certified
    assert 0.01 < mmc_breach(1, scale / plan.stations["desk"].speed, 1, 5) <= 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"initial_factor": 1.05, "initial_steps": 4, "step": 0.2, "min_step": 0.05},
        {"initial_step": 0.025, "step_factor": 3, "batches": 30, "alpha": 0.1},
        {"warmup_rule": "moving average", "window": 10, "look_back": 3, "warmup_tolerance": 0.05},
        {"departures": None, "departures_per_pathway": 50_000},
        pytest.param(
            {"engine": "salabim", "departures": 20_000, "effort": 0.1, "restarts": 1},
            marks=pytest.mark.long,
        ),
    ],
)
def test_the_thesis_parameters_are_options(options):
    plan = Optimiser(queue(1, Exponential(1), within=3, max_breach=0.1), **QUICK | options).run()
    assert plan.certified and 0.01 < mmc_breach(1, 1 / plan.cost, 1, 3) <= 0.1


def test_the_update_rule_weighs_by_cost():
    hospital = Hospital()
    for name, cost in (("dear", 9), ("cheap", 1)):
        hospital.add_station(name, cost=cost)
    steps = [Visit("dear", Exponential(1)), Visit("cheap", Exponential(1))]
    hospital.add_pathway("all", rate=1, steps=steps)
    hospital.add_norm("norm", within=40, max_breach=0.05)
    first = Optimiser(hospital, **QUICK, step=0.005, max_rounds=1).run().rounds[0].stations
    # Kleinrock: spare capacity goes as 1 / sqrt(cost), a little less away from heavy traffic.
    assert (first["cheap"]["speed"] - 1) / (first["dear"]["speed"] - 1) == pytest.approx(
        3, rel=0.15
    )


def test_situations():
    assert [situation(*p) for p in ((1, 0), (0, 0), (1, 1), (0, 1))] == [1, 2, 3, 4]


def test_situation_2_tightens_missed_targets_and_never_loosens_one():
    beliefs = Beliefs(np.full(3, 10.0), np.full(3, 0.05))
    beliefs.tighten(np.array([True, True, False]), np.array([4, 6, 4.0]), np.full(3, 5.0))
    assert beliefs.within == pytest.approx([8, 10, 10])


def test_situation_3_loosens_near_thresholds_or_else_all():
    limit = np.full(2, 0.05)
    beliefs = Beliefs(np.ones(2), limit)
    beliefs.loosen(limit, np.array([0.04, 0.01]))
    assert beliefs.max_breach == pytest.approx([0.0625, 0.05])
    beliefs.loosen(limit, np.zeros(2))
    assert beliefs.max_breach == pytest.approx([0.125, 0.1])


def test_batch_means_give_the_student_interval():
    estimate = batch_means(np.array([10, 20, 30.0]), np.full(3, 100.0), 0.05)
    assert estimate.high == pytest.approx(0.2 + 4.3027 * 0.1 / np.sqrt(3), abs=1e-4)


@pytest.mark.long
def test_a_restart_that_fails_its_certificate_is_not_the_plan():
    """Checks of 20 patients let almost anything through."""
    hospital = queue(1, Exponential(1), within=8, max_breach=0.002)
    options = {"restarts": 3, "departures": 400, "batches": 2, "effort": 0.05}
    plan = Optimiser(hospital, method="iterative", **options).run()
    looks = [r for r in plan.rounds if r.stage == "certificate"]
    assert not looks[0].passed and looks[-1].passed
    assert plan.certified and mmc_breach(1, 1 / plan.cost, 1, 8) <= 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "iterative", "restart": 3}, "did you mean 'restarts'"),
        ({"method": "iterative", "step_factor": 1}, "step_factor must be above 1"),
        ({"method": "iterative", "initial_step": 1, "initial_factor": 2}, "not both"),
        ({"restarts": 3}, "restarts is an option of method='iterative'"),
        ({"method": "thesis"}, "unknown method"),
        ({"effort": 0}, "effort must be above 0"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        Optimiser(queue(1, 1, within=3), **options).run()


def test_the_certificate_is_offered_the_cheapest_allocation_that_passed():
    plan = Optimiser(queue(1, Exponential(1), within=5), **QUICK).run()
    passed = [entry.cost for entry in plan.rounds if entry.situation and entry.passed]
    first = next(entry for entry in plan.rounds if entry.stage == "certificate")
    assert first.cost <= min(passed) and plan.search == "iterative"
