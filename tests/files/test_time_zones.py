"""Moments with a zone: the hour of the day goes by the wall clock, and a length by true time."""

import pandas as pd
import pytest

from toolkit.files.logs.cells import read_cells
from toolkit.files.logs.options import Account, Options
from toolkit.files.logs.visits import read_visits
from toolkit.fitting.stays.spells import read_spells
from toolkit.progress import Progress

HOUR = pd.Timedelta(hours=1)
STAY = 63


def admissions(first_day="2025-01-06", zone="Europe/Amsterdam"):
    """One at every hour of the day, so that some are on another date in UTC."""
    return pd.Series(pd.date_range(f"{first_day} 00:30", periods=24, freq="5h", tz=zone))


def visits_of(columns, kind="stays"):
    log = pd.DataFrame(columns).rename_axis("patient")
    options = Options.checked({"kind": kind})
    account = Account()
    cells = read_cells(log, options, account, Progress(False))
    return read_visits(cells, options, account), account


def read(columns, kind="stays"):
    visits, account = visits_of(columns, kind)
    return visits.table, account


def on_the_wall(moments):
    return ((moments.dt.tz_localize(None) - pd.Timestamp(0)) / HOUR).tolist()


def written(moments, form):
    return moments.dt.strftime(form)


def in_utc(moments):
    return written(moments.dt.tz_convert("UTC"), "%Y-%m-%dT%H:%M:%SZ")


DATES = {
    "midnight with its zone": lambda moments: moments.dt.normalize(),
    "the moment with its zone": lambda moments: moments,
    "midnight, converted to UTC": lambda moments: in_utc(moments.dt.normalize()),
    "the moment, converted to UTC": in_utc,
    "no zone": lambda moments: written(moments, "%Y-%m-%d"),
}


@pytest.mark.parametrize("zone", ["Europe/Amsterdam", "America/New_York", "Asia/Kolkata"])
@pytest.mark.parametrize("clock", ["%H:%M", "%H:%M:%S%z"])
@pytest.mark.parametrize("date", DATES)
def test_a_date_beside_a_time_of_day_stays_on_its_day(date, clock, zone):
    start = admissions(zone=zone)
    end = start + STAY * HOUR
    visits, account = read(
        {
            "Admission date": DATES[date](start),
            "Admission time": written(start, clock),
            "Discharge date": DATES[date](end),
            "Discharge time": written(end, clock),
        }
    )
    assert visits["time"].tolist() == pytest.approx(on_the_wall(start), abs=1e-6)
    assert set(visits["length"]) == {STAY}
    assert not account.doubts


@pytest.mark.parametrize("kind", ["stays", "appointments"])
def test_an_end_with_only_a_time_of_day_is_on_the_clock_of_its_start(kind):
    start = admissions()
    visits, _ = read({"Start": start, "End time": written(start + 2 * HOUR, "%H:%M")}, kind)
    assert visits["time"].tolist() == pytest.approx(on_the_wall(start), abs=1e-6)
    assert set(visits["length"]) == {2}


@pytest.mark.parametrize(
    "zone, ahead",
    [("+01", 1), ("-05", -5), (" +0530", 5.5), ("-03:30", -3.5), (" UTC+1", 1), (" GMT-0800", -8)],
)
def test_every_way_to_write_an_offset(zone, ahead):
    start = admissions(zone="UTC")
    local_start = written(start + ahead * HOUR, "%Y-%m-%d %H:%M:%S") + zone
    visits, _ = read({"Admitted": local_start, "Discharged": in_utc(start + STAY * HOUR)})
    assert visits["length"].tolist() == [STAY] * len(start)


@pytest.mark.parametrize("kind", ["stays", "appointments"])
@pytest.mark.parametrize("first_day", ["2025-03-27", "2025-10-23"])
def test_a_change_of_the_clocks_changes_no_length(first_day, kind):
    start = admissions(first_day)
    end = start + STAY * HOUR
    events = {
        "timestamp": pd.concat([start, end]),
        "lifecycle": ["start"] * len(start) + ["complete"] * len(end),
    }
    for log in ({"Start": start, "End": end}, events):
        visits, _ = read(log, kind)
        assert visits["time"].tolist() == pytest.approx(on_the_wall(start), abs=1e-6)
        assert set(visits["length"]) == {STAY}


@pytest.mark.parametrize("first_day", ["2025-03-27", "2025-10-23"])
def test_a_change_of_the_clocks_puts_no_gap_into_a_transfer(first_day):
    start = admissions(first_day)
    moved = start + STAY * HOUR
    log = {
        "Admitted": pd.concat([start, moved]),
        "Discharged": pd.concat([moved, moved + STAY * HOUR]),
        "Ward": ["ICU"] * len(start) + ["Surgery"] * len(start),
    }
    stays = read_spells(*visits_of(log))
    assert stays["is_first"].sum() == len(start)
    assert stays.loc[~stays["is_first"], "gap"].max() == pytest.approx(0, abs=1e-6)


def test_a_request_in_another_zone_keeps_its_wait():
    start = admissions()
    log = {"Requested": in_utc(start - 2 * HOUR), "Admitted": start, "Discharged": start + HOUR}
    visits, _ = read(log)
    assert (visits["time"] - visits["requested"]).tolist() == pytest.approx([2] * len(start))


@pytest.mark.parametrize("zone", ["Z", " UTC", " GMT", "+00", "+00:00", "seconds since 1970"])
def test_a_log_in_utc_is_said_to_be(zone):
    start = admissions(zone="UTC")
    form = f"%Y-%m-%d %H:%M{zone}"
    columns = {"Admitted": start, "Discharged": start + STAY * HOUR}
    for title, moments in columns.items():
        is_number = zone == "seconds since 1970"
        columns[title] = (
            moments.map(pd.Timestamp.timestamp) if is_number else written(moments, form)
        )
    (warning,) = read(columns)[1].doubts
    assert "'Admitted' are in UTC" in warning


def test_british_time_is_not_taken_for_utc():
    start = admissions("2025-03-27", "Europe/London")
    assert not read({"Admitted": start, "Discharged": start + STAY * HOUR})[1].doubts


def test_an_end_in_utc_after_a_start_without_a_zone_is_doubted():
    start = admissions()
    log = {"Admitted": start.dt.tz_localize(None), "Discharged": in_utc(start + STAY * HOUR)}
    (warning,) = read(log)[1].doubts
    assert "every length is off" in warning


def test_starts_in_several_zones_are_doubted():
    start = admissions(zone="America/New_York")
    mixed = start.astype(str).where(start.index % 2 == 0, in_utc(start))
    visits, account = read({"Admitted": mixed, "Discharged": start + STAY * HOUR})
    assert set(visits["length"]) == {STAY}
    assert "zones that are 5 hours apart" in account.doubts[0]
