"""Exports of other shapes than a row for each stay, and those that are easily misread."""

import numpy as np
import pandas as pd
import pytest

import toolkit
from toolkit import ModelError, Optimiser, Simulation, fit
from toolkit.cli import main
from toolkit.model.hospital import snapshot

NEW_YEAR = pd.Timestamp("2024-01-01")


def stays(count=400, days=100, mean_hours=72):
    rng = np.random.default_rng(0)
    start = NEW_YEAR + pd.to_timedelta(np.sort(rng.integers(0, days * 1440, count)), "min")
    end = start + pd.to_timedelta(1 + rng.exponential(60 * mean_hours, count).round(), "min")
    patients = [f"P{n}" for n in range(count)]
    return pd.DataFrame({"Patient": patients, "Admitted": start, "Discharged": end})


def mean_hours(log):
    return (log.Discharged - log.Admitted).mean() / pd.Timedelta("1h")


def only_station(fitted):
    (station,) = fitted.stations.values()
    return station


def test_counts_by_day_are_patients():
    counts = np.random.default_rng(0).poisson(12, 70)
    counts[-3:] = 0
    table = pd.DataFrame({"Date": pd.date_range(NEW_YEAR, periods=70), "Admissions": counts})
    fitted = fit(table, length="4 days")
    assert fitted.patients == counts.sum()
    assert only_station(fitted).log_load == pytest.approx(4 * counts.mean(), rel=0.01)


def test_counts_by_hour_keep_their_peak():
    hours = np.tile(np.arange(24), 28)
    counts = np.random.default_rng(0).poisson(np.where((hours >= 8) & (hours < 12), 9, 1))
    dates = pd.date_range(NEW_YEAR, periods=28).repeat(24)
    table = pd.DataFrame({"Date": dates, "Hour": hours, "Arrivals": counts})
    cycle = snapshot(fit(table, length="20 min").hospital).routes[0].cycle
    assert cycle.at(np.array([10.0, 20.0])) == pytest.approx([9, 1], rel=0.15)


def test_counts_under_an_unknown_title_are_suspected():
    table = pd.DataFrame({"Date": pd.date_range(NEW_YEAR, periods=40), "Influx": 7})
    assert any("--column count=" in x for x in fit(table, length="4 days").hospital.caveats)
    assert fit(table, length="4 days", columns={"count": "Influx"}).patients == 280


def test_a_count_about_a_patient_is_no_table_of_counts():
    assert fit(stays().drop(columns="Patient").assign(Admissions=3)).patients == 400


def waiting_list():
    """Two are referred each weekday for 40 weeks. From week 11 on, eight leave on each Monday."""
    referred = pd.bdate_range(NEW_YEAR, periods=200).repeat(2)
    removed = pd.date_range(NEW_YEAR + pd.Timedelta(weeks=10), periods=30, freq="7D").repeat(8)
    return pd.DataFrame({"Referral date": pd.Series(referred), "Removed": pd.Series(removed)})


def test_a_waiting_list_gives_two_rates_and_a_backlog(tmp_path):
    log = waiting_list()
    fitted = fit(log)
    fitted.save(tmp_path / "list.toml")
    toolkit.report(fitted, tmp_path / "list.html")
    hospital = toolkit.load(tmp_path / "list.toml")
    network = snapshot(hospital)
    (route,) = network.routes
    waits = pd.Timestamp(hospital.today) - log["Referral date"][log.Removed.isna()]
    assert 168 * route.rate == pytest.approx(10, rel=0.01)
    assert 168 * network.stations[0].slots.rate == pytest.approx(8, rel=0.04)
    assert route.backlog == 160
    assert route.waited.mean == pytest.approx(waits.mean() / pd.Timedelta("1h"), abs=1)
    left = Simulation(hospital).run("50 weeks", replications=100).queue[-1].waiting["list"]
    assert left.mean == pytest.approx(160 + 50 * (10 - 8), rel=0.07)


def test_a_list_exported_with_only_those_who_were_on_it_keeps_its_rate():
    log = waiting_list()
    recent = log[~(log.Removed < NEW_YEAR + pd.Timedelta(weeks=25))]
    old = pd.DataFrame({"Referral date": [NEW_YEAR - pd.Timedelta(weeks=50)]})
    route = snapshot(fit(pd.concat([old, recent], ignore_index=True)).hospital).routes[0]
    assert 168 * route.rate == pytest.approx(10, rel=0.03)


def test_a_list_without_removals_is_refused():
    with pytest.raises(ModelError, match="Export those who have left it too"):
        fit(waiting_list().assign(Removed=""))


def test_a_row_for_each_diagnosis_is_one_stay():
    log = stays().rename(columns={"Patient": "Dossier"})
    rows = log.loc[log.index.repeat(1 + log.index % 3)].reset_index(drop=True)
    rows.insert(0, "Diagnosis", [f"D{n % 40}" for n in rows.index])
    fitted = fit(rows)
    assert only_station(fitted).visits == 400
    assert "Columns that were not used: 'Diagnosis'." in fitted.assumptions


def test_a_theatre_is_in_use_between_the_outer_times():
    log = stays(mean_hours=1).set_axis(["Case", "Start Time", "End Time"], axis=1)
    log["Wheels In"] = log["Start Time"] - pd.Timedelta("20min")
    log["Wheels Out"] = log["End Time"] + pd.Timedelta("10min")
    inner = fit(log, columns={"start": "Start Time", "end": "End Time"}, kind="stays")
    assert only_station(fit(log)).mean_length == pytest.approx(
        only_station(inner).mean_length + 0.5, abs=0.01
    )


@pytest.mark.parametrize(
    ("clock", "options"),
    [
        (lambda t: 100 * t.dt.hour + t.dt.minute, {}),
        (lambda t: t.dt.strftime("%H%M"), {}),
        (lambda t: (100 * t.dt.hour + t.dt.minute).map("{:,}".format), {}),
        (lambda t: 100 * t.dt.hour + t.dt.minute, {"time_unit": "minute"}),
        (lambda t: 60 * t.dt.hour + t.dt.minute, {"time_unit": "minute"}),
    ],
)
def test_dates_and_times_may_be_bare_numbers(clock, options):
    log = stays(mean_hours=4)
    columns = {}
    for title, moments in (("Arrival", log.Admitted), ("Departure", log.Discharged)):
        columns[f"{title} Date"] = moments.dt.strftime("%Y%m%d")
        columns[f"{title} Time"] = clock(moments)
    fitted = fit(pd.DataFrame(columns), **options)
    assert only_station(fitted).mean_length == pytest.approx(mean_hours(log), rel=0.005)


def test_a_title_is_known_by_its_words():
    log = stays()
    nights = (log.Discharged.dt.normalize() - log.Admitted.dt.normalize()).dt.days
    table = {
        "Expected Discharge Date": "2024-12-31",
        "Patient Admission Date": log.Admitted.dt.date,
        "Duration of stay": nights,
    }
    fitted = fit(pd.DataFrame(table))
    assert only_station(fitted).mean_length == pytest.approx(24 * nights.mean(), rel=0.005)


@pytest.mark.parametrize("per_day", [1, 24])
def test_a_length_column_is_held_against_the_dates(per_day):
    log = stays()
    log["LOS"] = (per_day * (log.Discharged - log.Admitted) / pd.Timedelta("1D")).round()
    assert not any("disagree" in warning for warning in fit(log).warnings)
    log.loc[::10, "Discharged"] += pd.Timedelta("30D")
    assert any("'LOS' disagree in 40 of 400" in x for x in fit(log).hospital.caveats)


@pytest.mark.parametrize(
    ("usual", "odd", "stations", "is_doubted"),
    [
        ("Cardiology", "Cardiology.", 1, False),
        ("Cardiology", "Cardiolgy", 2, True),
        ("Surgery 1", "Surgery 2", 2, False),
        ("Surgery A", "Surgery B", 2, False),
    ],
)
def test_a_slip_in_a_wards_name_is_noticed(usual, odd, stations, is_doubted):
    log = stays()
    fitted = fit(log.assign(Ward=np.where(log.index % 20, usual, odd)))
    assert len(fitted.stations) == stations
    assert any("misspelt" in warning for warning in fitted.warnings) == is_doubted


def test_a_doubt_travels_with_the_model_to_the_top_of_a_plan(tmp_path):
    log = stays().assign(LOS=99)
    fit(log, length_unit="day").save(tmp_path / "ward.toml")
    ward = toolkit.load(tmp_path / "ward.toml")
    ward.add_norm("soon", within=4, max_breach=0.1)
    plan = Optimiser(ward, effort=0.005).run()
    toolkit.report(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text()
    assert "disagree" in "".join(str(plan).splitlines()[:4])
    assert page.index("disagree") < page.index("every norm is met")
    assert any("disagree" in warning for warning in Simulation(ward).run(1000).warnings)


def test_fit_takes_set(tmp_path):
    stays().to_csv(tmp_path / "log.csv", index=False)
    out = tmp_path / "ward.toml"
    command = ["fit", str(tmp_path / "log.csv"), "--out", str(out)]
    assert main([*command, "--set", "stations.ward.servers=77"]) == 0
    assert toolkit.load(out).graph.nodes["ward"]["servers"] == 77


def test_the_event_log_of_a_dated_model_is_read_on_its_dates():
    ward = toolkit.Hospital(time_unit="day", today="2026-10-07", until="2027-02-01")
    ward.add_station("beds", servers=99, discharge={"from": "12:00", "until": "18:00"})
    ward.add_pathway("all", [toolkit.Visit("beds", toolkit.Exponential(3))], rate=8)
    result = Simulation(ward).run(records=True)
    fitted = fit(toolkit.event_log(result))
    assert any("from 2026-10-07" in sentence for sentence in fitted.assumptions)
    assert not any("disagree" in warning for warning in fitted.warnings)
    # Three days, half a day until noon on average, and three hours more.
    assert only_station(fitted).mean_length == pytest.approx(72 + 12 + 3, rel=0.08)
