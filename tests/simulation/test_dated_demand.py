"""Seasons, growth, changes and daily variation, against the counts that theory gives."""

import datetime
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from toolkit import Exponential, Gamma, Hospital, Visit
from toolkit.model.hospital import snapshot
from toolkit.simulation.compiled.engine import run_compiled
from toolkit.simulation.components.engine import SalabimRun
from toolkit.simulation.demand.itineraries import Demand
from toolkit.simulation.demand.seed import Seed
from toolkit.simulation.ledger import Ledger
from toolkit.simulation.records import records_frame
from toolkit.simulation.run import RunControl, RunSpec

TODAY = datetime.date(2026, 10, 5)  # a Monday
DATED = {
    "season": {"Dec": 1.2, "Jan": 1.5, "Aug": 0.5},
    "growth": 0.2,
    "changes": {
        "christmas": {"from": "2026-12-21", "until": "2027-01-04", "factor": 0},
        "merger": {"from": "2027-04-15", "factor": 1.3},
    },
}
# Of an error that is normal, 1 in 150,000 is larger.
SIGMAS = 4.5


def ward(pathways, time=1.0, **keys):
    hospital = Hospital(time_unit="day", **{"today": TODAY, **keys})
    hospital.add_station("ward", servers="unlimited")
    for name, demand in pathways.items():
        hospital.add_pathway(name, steps=[Visit("ward", time)], **demand)
    return hospital


def arrivals(hospital, start, end, rows=20_000):
    """The times from `start` to `end`, by pathway."""
    demand = Demand(snapshot(hospital), Seed(1), end - start, start)
    ledger = Ledger()
    known = -1
    while known < ledger.patient_count and (known < 0 or last(ledger) < end):
        known = ledger.patient_count
        demand.draw(ledger, rows)
    patients = ledger.patients[: ledger.patient_count]
    assert (np.diff(patients["arrival"]) >= 0).all()
    patients = patients[patients["arrival"] < end]
    return [patients["arrival"][patients["pathway"] == n] for n in range(len(hospital.pathways))]


def last(ledger):
    return ledger.patients["arrival"][ledger.patient_count - 1]


def dates(days):
    return [TODAY + datetime.timedelta(int(day)) for day in days]


def factor_on(date):
    """DATED, worked out by hand."""
    factor = {12: 1.2, 1: 1.5, 8: 0.5}.get(date.month, 1.0)
    factor *= 1.2 ** (((date - TODAY).days + 0.5) / 365.25)
    if datetime.date(2026, 12, 21) <= date < datetime.date(2027, 1, 4):
        return 0.0
    return factor * 1.3 if date >= datetime.date(2027, 4, 15) else factor


WEEKDAYS_ONLY = {"period": 7, "from": [0, 5], "values": [280, 0]}
CLINICS = {"period": 7, "at": [0.4, 3.5], "patients": [900, 500]}


@pytest.mark.parametrize(
    ("demand", "by_weekday", "dispersion"),
    [
        ({"rate": 200}, [200] * 7, 1),
        ({"rate": WEEKDAYS_ONLY}, [280] * 5 + [0, 0], 1),
        ({"rate": 100, "batch": 2}, [200] * 7, 2),
        ({"gaps": Gamma(1 / 200, scv=0.25)}, [200] * 7, 0.25),
        ({"gaps": 1 / 200}, [200] * 7, 0.001),
        ({"appointments": CLINICS}, [900, 0, 0, 500, 0, 0, 0], 0.001),
    ],
)
def test_counts_by_month(demand, by_weekday, dispersion):
    days = np.arange(-100, 700)
    (times,) = arrivals(ward({"all": demand | DATED}), -100.0, 700.0)
    seen = np.histogram(times, np.append(days, 700))[0]
    exact = np.array([by_weekday[date.weekday()] * factor_on(date) for date in dates(days)])
    assert not seen[exact == 0].any()
    months = np.unique([date.year * 12 + date.month for date in dates(days)], return_inverse=True)[
        1
    ]
    seen, exact = np.bincount(months, seen), np.bincount(months, exact)
    assert (abs(seen - exact) < 1 + SIGMAS * np.sqrt(dispersion * exact)).all()


def test_appointments_are_rounded_at_random_and_otherwise_left_alone():
    clinic = {"appointments": {"period": 1, "at": [0], "patients": stats.poisson(3)}}
    less = {"changes": {"less": {"from": 1000, "until": 5000, "factor": 0.4}}}
    usual, changed = (
        np.bincount(arrivals(ward({"all": clinic | more}), 0.0, 6000.0)[0].astype(int), None, 6000)
        for more in ({}, less)
    )
    is_less = (np.arange(6000) >= 1000) & (np.arange(6000) < 5000)
    assert (changed == usual)[~is_less].all()
    errors = (changed - 0.4 * usual)[is_less]
    assert abs(errors).max() < 1
    assert abs(errors.mean()) < SIGMAS * 0.5 / np.sqrt(4000)


@pytest.mark.parametrize("engine", ["compiled", "salabim"])
@pytest.mark.parametrize("stops", [0.25, 10])
@pytest.mark.parametrize(
    "demand", [{"rate": 2}, {"gaps": 0.5}, {"appointments": {"period": 0.5, "at": [0]}}]
)
def test_a_run_ends_when_demand_stops_for_good(demand, stops, engine):
    hospital = ward({"all": demand | {"changes": {"end": {"from": stops, "factor": 0}}}})
    spec = RunSpec(snapshot(hospital), engine, Seed(1), 0.0, 365.0, records=True, lead_in=20.0)
    shares = []
    control = RunControl(spec, shares.append)
    if engine == "compiled":
        tallies = run_compiled(spec, shares.append)
    else:
        SalabimRun(control).advance()
        tallies = control.result()
    assert (records_frame(spec.network, tallies.records).arrival < stops).all()
    assert shares == sorted(shares)
    assert shares[0] >= 0
    assert shares[-1] == 1


def test_demand_that_dwindles_brings_a_finite_number():
    (times,) = arrivals(ward({"all": {"rate": 10, "growth": -0.9}}), 0.0, 3000.0)
    exact = 10 * 365.25 / np.log(10)
    assert abs(len(times) - exact) < SIGMAS * np.sqrt(exact)


def test_unlimited_beds_follow_the_season():
    """In M_t/G/infinity, the number in bed is Poisson, with the mean of rate(t - s) P(stay > s)."""
    hospital = ward({"all": {"rate": 100, "season": {"Sep": 0.5, "Dec": 1.6}}}, Gamma(10, scv=0.5))
    spec = RunSpec(snapshot(hospital), "compiled", Seed(1), 0.0, 150.0, records=True, lead_in=90.0)
    records = records_frame(spec.network, run_compiled(spec, None).records)
    ago = np.arange(0.005, 90, 0.01)
    for time in (0, 5, 30, 57, 62, 70, 88, 95, 140):
        months = np.array([date.month for date in dates(np.floor(time - ago))])
        rates = 100 * np.select([months == 9, months == 12], [0.5, 1.6], 1.0)
        exact = rates @ stats.gamma(2, scale=5).sf(ago) * 0.01
        in_bed = ((records.started <= time) & (records.ended > time)).sum()
        assert abs(in_bed - exact) < SIGMAS * np.sqrt(exact)
    assert (records.ended >= 0).all()


@pytest.mark.parametrize("today", [TODAY, None])
def test_daily_counts_are_negative_binomial_and_go_together(today):
    pathways = {"a": {"rate": 20}, "b": {"rate": 10}, "apart": {"gaps": Exponential(0.1)}}
    days = 10_000
    times = arrivals(ward(pathways, today=today, daily_variation=0.3), 0.0, float(days))
    a, b, apart = (np.bincount(own.astype(int), None, days) for own in times)
    exact = stats.nbinom(1 / 0.09, 1 / (1 + 20 * 0.09))
    assert exact.var() == pytest.approx(20 + 20**2 * 0.09)
    assert abs(a.mean() - 20) < SIGMAS * exact.std() / np.sqrt(days)
    assert a.var() == pytest.approx(
        exact.var(), rel=SIGMAS * np.sqrt((2 + exact.stats("k")) / days)
    )
    assert apart.var() == pytest.approx(10, rel=SIGMAS * np.sqrt(2.1 / days))
    near = {"abs": SIGMAS / np.sqrt(days)}
    shared = 20 * 10 * 0.09 / np.sqrt(exact.var() * (10 + 10**2 * 0.09))
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(shared, **near)
    assert np.corrcoef(a, apart)[0, 1] == pytest.approx(0, **near)
    assert np.corrcoef(a[1:], a[:-1])[0, 1] == pytest.approx(0, **near)


def test_arrivals_depend_neither_on_blocks_nor_on_other_pathways():
    own = {"a": {"rate": WEEKDAYS_ONLY | {"values": [7, 0]}} | DATED}
    (alone,) = arrivals(ward(own, daily_variation=0.3), -30.0, 1200.0, rows=37)
    others = {"b": {"rate": 90}} | own
    among_others = arrivals(ward(others, daily_variation=0.3), -30.0, 1500.0)[1]
    assert np.array_equal(alone, among_others[: len(alone)])


def test_a_working_day_has_one_factor():
    """A week of 37.5 hours has four days of 8, and one of 5.5."""
    hospital = Hospital(
        time_unit="hour", hours_per_day=8, hours_per_week=37.5, today=TODAY, daily_variation=0.5
    )
    hospital.add_station("desk", servers="unlimited")
    hospital.add_pathway("all", rate=1000, steps=[Visit("desk", 0.01)])
    (times,) = arrivals(hospital, 0.0, 150.0)
    counts = np.bincount((2 * times).astype(int))
    weeks, half_hours = np.divmod(np.arange(300), 75)
    days = 5 * weeks + half_hours // 16
    means = (np.bincount(days, counts) / np.bincount(days))[days]
    assert (abs(counts - means) < SIGMAS * np.sqrt(means)).all()
    assert means.std() > 100


def test_memory_is_flat_over_decades():
    network = snapshot(ward({"all": {"rate": 40, "season": {"Dec": 1.2}}}, daily_variation=0.1))

    def peak(years):
        tracemalloc.start()
        try:
            run_compiled(RunSpec(network, "compiled", Seed(1), 0.0, 365.0 * years), None)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(0.1)
    assert peak(120) < peak(40) + 1_500_000  # one number for each patient would take 9 MB more
