"""A model means what its author meant, or says that it may not."""

import datetime
import math

import numpy as np
import pytest
from cases import queue
from scipy import stats

from toolkit import Hospital, Lognormal, ModelError, Optimiser, Simulation, Twin, Visit, load, save
from toolkit.model.distributions import resolve
from toolkit.model.hospital import with_growth
from toolkit.model.units import Units


def records(hospital, horizon):
    return Simulation(hospital).run(horizon, warmup=0, records=True).records


def rostered(time_unit, period, starts):
    hospital = Hospital(time_unit=time_unit)
    hospital.add_station("desk", servers={"period": period, "from": starts, "values": [2, 1]})
    hospital.add_pathway("all", [Visit("desk", 1)], rate=0.1)
    hospital.add_norm("norm", within=9, max_breach=0.1)
    return hospital


def test_hours_read_as_minutes_get_a_warning_from_every_command():
    hospital = rostered("minute", "1 day", [8, 17])
    check = Optimiser(hospital, effort=0.001).check()
    for result in (Twin(hospital).analyse(), Simulation(hospital).run(1440), check):
        assert "'desk': servers, from counts minutes" in result.warnings[0]
        assert '"17 hours"' in result.warnings[0]


@pytest.mark.parametrize(
    ("cycle", "is_doubted"),
    [
        (("hour", "1 week", [0, 5]), True),
        (("minute", 1440, [8, 17]), True),
        (("minute", "1 day", ["8 min", "17 min"]), False),
        (("minute", "1 day", [480, 1020]), False),
        (("hour", "1 day", [0, 1]), False),
    ],
)
def test_only_bare_numbers_that_fit_a_larger_unit_are_doubted(cycle, is_doubted):
    assert ("from counts" in Twin(rostered(*cycle)).analyse().warnings[0]) == is_doubted


def test_a_lognormal_by_its_logarithm(tmp_path):
    hospital = queue(0.5, Lognormal(meanlog=-0.5, sdlog=0.8))
    hospital.add_pathway("more", [Visit("desk", 0)], gaps=Lognormal(meanlog=3, sdlog=0))
    save(hospital, tmp_path / "model.toml")
    table = records(with_growth(load(tmp_path / "model.toml"), 1), 5000)
    logs = np.log(table.work[table.pathway == "all"])
    assert stats.kstest(logs, stats.norm(-0.5, 0.8).cdf).pvalue > 0.001
    assert table.arrival[table.pathway == "more"].min() == pytest.approx(math.exp(3) / 2)


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ('dist = "lognormal", meanlog = 1, sd = 2', "or meanlog with sdlog; it has meanlog and sd"),
        ('dist = "lognormal", sd = 2', "needs either mean with sd"),
        ('dist = "lognormal", meanlog = 1, sdlog = 50', "sdlog must be at most"),
        ('dist = "normal", meanlog = 1, sd = 2', "'meanlog'; choose from"),
        ('dist = "exponential", mean_min = 1', "'mean_min'; choose from"),
        ('dist = "exponential", means = 1', "did you mean 'mean'"),
    ],
)
def test_a_hint_never_leads_to_another_model(time, message, tmp_path):
    steps = f'steps = [{{ station = "a", time = {{ {time} }} }}]'
    (tmp_path / "model.toml").write_text(f"[stations.a]\n[pathways.p]\nrate = 0.1\n{steps}")
    with pytest.raises(ModelError, match=message):
        load(tmp_path / "model.toml")


def test_a_name_from_numpy_gets_the_same_patients_after_saving(tmp_path):
    hospital = Hospital()
    hospital.add_station(np.str_("desk"))
    hospital.add_pathway(np.str_("all"), [Visit("desk", 1)], rate=0.5)
    save(hospital, tmp_path / "model.toml")
    assert records(hospital, 50).equals(records(load(tmp_path / "model.toml"), 50))


@pytest.mark.parametrize("time", [stats.betaprime(2, 5), stats.rice(0.5, scale=0.4)])
def test_scipys_draws_do_not_depend_on_the_horizon(time):
    short, long = (records(queue(1, time), horizon).work for horizon in (1500, 9000))
    assert short.equals(long.head(len(short)))


@pytest.mark.parametrize(
    ("text", "an_hour"),
    [
        ("3/day", 1 / 8),
        ("3 per day", 1 / 8),
        ("2 an hour", 2),
        ("1.5 / h", 1.5),
        ("7 per 2 weeks", 1 / 48),
    ],
)
def test_a_rate_in_words(text, an_hour):
    grown = with_growth(queue(text, 0.1), 1)
    assert Twin(grown).analyse().stations["desk"].load == pytest.approx(0.2 * an_hour)


def booked(period, at, **clock):
    hospital = Hospital(time_unit="minute", **clock)
    hospital.add_station("desk")
    hospital.add_pathway("all", [Visit("desk", 1)], appointments={"period": period, "at": at})
    return hospital


def test_times_on_the_clock_count_from_monday_midnight(tmp_path):
    save(booked("1 week", [datetime.time(8), "Tue 8:30", "sunday 23:59"]), tmp_path / "model.toml")
    times = records(load(tmp_path / "model.toml"), "1 week").arrival
    assert list(times) == [480, 1440 + 510, 7 * 1440 - 1]
    assert "first Monday" in Twin(booked("1 week", ["08:00"])).analyse().warnings[0]
    with pytest.raises(ModelError, match="entry 1 of at: '08:00' is .* working hours only"):
        booked("1 day", ["08:00"], hours_per_day=8, hours_per_week=40)
    with pytest.raises(ModelError, match="must be as in '08:00' or 'Mon 08:00', not 'Man 8:00'"):
        booked("1 week", ["Man 8:00"])


def test_appointments_grow_by_the_right_amount():
    grown = with_growth(booked("1 h", [0, 30]), 0.25)
    assert Twin(grown).analyse().stations["desk"].load == pytest.approx(2.5 / 60)


@pytest.mark.parametrize("shape", [2.1, 2.5, 3, 3.5])
def test_a_frechet_time_has_a_third_moment_only_if_its_shape_is_above_3(shape):
    law = resolve(stats.invweibull(shape), Units("hour", 24, 168), "time")
    assert law.has_third == (shape > 3)
    assert law.third * law.mean >= law.second**2  # Lyapunov's inequality
