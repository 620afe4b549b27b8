"""Busy days, closed days, seasons and growth, and the check of the beds that a log needs."""

import datetime

import exports
import numpy as np
import pandas as pd
import pytest
from exports import MONDAY, on_weekdays, poisson, table

import toolkit
from toolkit import fit
from toolkit.fitting.days import closed_days
from toolkit.model.hospital import snapshot

OFFICE = on_weekdays([0] * 8 + [10] * 8 + [0] * 8)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def only(things):
    (thing,) = things.values()
    return thing


def by_day(rng, hourly, factors):
    """Arrivals with a factor for each day."""
    rates = np.resize(hourly, 24 * len(factors)) * np.repeat(factors, 24)
    return poisson(rng, rates, len(factors) // 7)


def winter(weeks, factor):
    return np.where(pd.date_range(MONDAY, periods=7 * weeks).month.isin([12, 1, 2]), factor, 1.0)


def test_busy_days_are_a_daily_variation_and_no_batches(rng):
    start = by_day(rng, OFFICE, rng.gamma(25, 1 / 25, 7 * 26))
    fitted = fit(table(start, rng.gamma(4, 0.75, len(start))))
    assert fitted.hospital.daily_variation == pytest.approx(0.2, abs=0.045)  # three errors
    assert not only(fitted.hospital.pathways).batch and not fitted.hospital.today
    assert not only(fitted.stations).check.differences


def test_batches_are_no_daily_variation(rng):
    hospital = fit(table(*exports.ambulances(rng))).hospital
    assert only(hospital.pathways).batch and not hospital.daily_variation


@pytest.mark.parametrize("unit", ["day_unit", "booked_unit", "sessions"])
def test_closed_days_do_not_thin_out_the_open_ones(unit, rng):
    start, length = getattr(exports, unit)(rng)
    is_open = ~np.isin(start // 24, [14, 35, 57, 58, 59, 60, 74, 98, 140, 141])
    fitted = fit(table(start[is_open], length[is_open]))
    network = snapshot(fitted.hospital)
    assert network.step_flow.sum() * 168 == pytest.approx(is_open.sum() / 120 * 5, rel=0.012)
    assert "on 10 days (2025-01-20, " in " ".join(fitted.assumptions)
    station = only(fitted.stations)
    assert station.model_load == pytest.approx(station.log_load, rel=0.02)
    assert not fitted.hospital.daily_variation and not station.check.differences


def test_the_empty_days_of_a_quiet_ward_are_not_closed(rng):
    days = np.arange(728)
    for daily in np.repeat([0.1, 0.4, 1, 2, 3, 4, 5, 7], 10):
        assert not len(closed_days(poisson(rng, [daily / 24], 104), days))


def test_a_short_list_that_is_always_full_shows_its_holidays():
    days = np.arange(364)
    holidays = [350, 351, 352, 353, 354]
    times = np.repeat(24.0 * days[(days % 7 < 5) & ~np.isin(days, holidays)] + 8, 3)
    assert closed_days(times, days).tolist() == holidays


def test_a_winter_is_a_season_and_the_model_is_saved_with_it(rng, tmp_path):
    start = by_day(rng, [0.5], winter(52, 1.4))
    fitted = fit(table(start, rng.gamma(2, 30, len(start))))
    fitted.save(tmp_path / "ward.toml")
    hospital = toolkit.load(tmp_path / "ward.toml")
    pathway = only(hospital.pathways)
    assert pathway.season == pytest.approx(dict.fromkeys(["Dec", "Jan", "Feb"], 1.4), abs=0.14)
    assert pathway.rate == pytest.approx(0.5, rel=0.055) and not pathway.growth
    assert hospital.today == datetime.date(2026, 1, 5) and not hospital.daily_variation
    assert "A season was assumed" in " ".join(fitted.assumptions)


def test_growth_is_told_from_a_season_and_compared_on_the_dates_of_the_log(rng):
    start = by_day(rng, [0.7], winter(130, 1.3) * 1.15 ** (np.arange(-910, 0) / 365.25))
    fitted = fit(table(start, rng.gamma(2, 30, len(start))))
    pathway, station = only(fitted.hospital.pathways), only(fitted.stations)
    assert pathway.growth == pytest.approx(0.15, abs=0.04) and pathway.season
    assert pathway.rate * pathway.season.get("Jul", 1) == pytest.approx(0.7, rel=0.06)
    assert station.model_load == pytest.approx(station.log_load, rel=0.005)
    assert not station.check.differences


def test_a_trend_in_one_year_is_taken_for_a_season_with_a_warning(rng):
    start = by_day(rng, [1], np.linspace(0.7, 1.3, 364))
    fitted = fit(table(start, rng.exponential(5, len(start))))
    assert (
        only(fitted.hospital.pathways).season
        and "a trend or a lasting change" in fitted.warnings[0]
    )


def test_a_ward_that_opens_is_no_growth(rng):
    start = by_day(rng, [0.3], np.repeat([1, 3], 364))
    fitted = fit(table(start, rng.exponential(5, len(start))))
    assert not only(fitted.hospital.pathways).growth and "too fast" in fitted.warnings[0]


@pytest.mark.parametrize("days, words", [((320, 44), "lasting change"), ((420, 308), "too fast")])
def test_a_new_ward_is_doubted_and_gives_the_others_no_busy_days(days, words, rng):
    old, new = by_day(rng, [0.3], np.ones(sum(days))), by_day(rng, [0.4], np.repeat([0, 1], days))
    start, names = np.r_[old, new], np.repeat(["old", "new"], [len(old), len(new)])
    fitted = fit(table(start, rng.exponential(5, len(start)), ward=names))
    assert words in fitted.warnings[0] and "'to new'" in fitted.warnings[0]
    assert not fitted.stations["old"].check.differences


def test_a_winter_on_one_ward_shows_beside_a_flat_department(rng):
    flat, ward = by_day(rng, [2], np.ones(364)), by_day(rng, [0.25], winter(52, 1.5))
    start = np.r_[flat, ward]
    names = np.repeat(["ED", "Medicine"], [len(flat), len(ward)])
    groups = np.where(names == "ED", "all", rng.choice(list("abcdefgh"), len(start)))
    log = table(start, rng.exponential(5, len(start)), ward=names, PatType=groups)
    for name, pathway in fit(log).hospital.pathways.items():
        assert bool(pathway.season) == ("Medicine" in name)


def test_the_check_replays_the_log(rng):
    start, length = exports.emergency_department(rng)
    start, length = (np.round(60 * hours) / 60 for hours in (start, length))
    check = only(fit(table(start, length)).stations).check
    assert check.log.servers_needed == exports.beds_needed(start, length, 0.25, 0.05)


def busy_weeks(rng):
    start = by_day(rng, [1], np.repeat(rng.gamma(10, 0.1, 40), 7))
    return start, rng.gamma(2, 50, len(start))


def slow_months(rng):
    start = poisson(rng, [1], 40)
    return start, rng.gamma(2, 25, len(start)) * np.where(start // 1344 % 2, 1.6, 1)


@pytest.mark.parametrize(
    "export, cause",
    [(busy_weeks, "that arrivals vary more from"), (slow_months, "lengths of stay vary more from")],
)
def test_other_beds_than_a_replay_needs_are_a_doubt_with_its_cause(export, cause, rng):
    warnings = fit(table(*export(rng))).warnings
    (doubt,) = (
        text for text in warnings if text.startswith("The model does not reproduce the log")
    )
    assert "a replay of the log needs" in doubt and cause in doubt


def clinic(rng, factors):
    start = by_day(rng, on_weekdays([0] * 8 + [2] * 8 + [0] * 8), factors)
    times = (MONDAY + pd.to_timedelta(start, unit="h")).round("min")
    return pd.DataFrame({"patient": range(len(start)), "start": times, "staff": "A", "length": 20})


def test_appointments_get_a_season_and_growth_but_no_bursts(rng):
    fitted = fit(clinic(rng, winter(104, 1.4) * 1.15 ** (np.arange(-728, 0) / 365.25)))
    pathway, station = only(fitted.hospital.pathways), only(fitted.stations)
    assert pathway.growth == pytest.approx(0.15, abs=0.07) and not pathway.gaps
    assert pathway.season["Jan"] / pathway.season.get("Jul", 1) == pytest.approx(1.4, abs=0.12)
    assert pathway.rate * pathway.season.get("Jul", 1) == pytest.approx(2, rel=0.08)
    assert station.model_load == pytest.approx(station.log_load, rel=0.005)
    assert station.hours_needed.model == pytest.approx(station.hours_needed.log, rel=0.04)
    assert not fitted.warnings


def test_a_clinic_has_the_rate_of_its_open_days(rng):
    log = clinic(rng, ~np.isin(np.arange(182), [14, 35, 56, 57, 58, 59, 60, 74, 98, 140]))
    fitted = fit(log)
    assert only(fitted.hospital.pathways).rate == pytest.approx(len(log) / 120 / 8, rel=0.005)
    assert not fitted.warnings


def test_a_station_with_more_work_in_some_months_than_its_model_is_doubted(rng):
    log = clinic(rng, np.ones(7 * 40))
    log["length"] = np.where(log["start"].dt.month.isin([3, 4, 5]), 40, 15)
    (doubt,) = (text for text in fit(log).warnings if "does not reproduce the log" in text)
    assert "hours a week" in doubt and "waves of several weeks" in doubt
