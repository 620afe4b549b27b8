"""The calendar's keys, as the model reads them."""

import datetime
from datetime import date

import numpy as np
import pytest

from toolkit import Empirical, Exponential, Hospital, ModelError, Uniform, Visit, load, save
from toolkit.model.hospital import snapshot
from toolkit.model.units import Units

WEDNESDAY = date(2026, 10, 7)
WINTER = {"from": date(2026, 12, 1), "until": date(2027, 3, 1)}


def ward(today=WEDNESDAY, station=None, top=None, **pathway):
    hospital = Hospital(time_unit="day", today=today, **top or {})
    hospital.add_station("ward", **{"servers": 10, "unit": "beds"} | (station or {}))
    hospital.add_pathway("all", [Visit("ward", Exponential(4))], **{"rate": 2} | pathway)
    return hospital


@pytest.mark.parametrize("written", [date(2026, 12, 1), "2026-12-01", np.datetime64("2026-12-01")])
def test_a_date_counts_from_today(written):
    assert Units.checked("hour", 24, 168, WEDNESDAY).instant(written, "here") == 55 * 24


def test_on_a_clock_of_working_hours_seven_days_are_a_working_week():
    calendar = Units.checked("hour", 8, 40, WEDNESDAY).calendar
    days = [WEDNESDAY + datetime.timedelta(days) for days in range(-3, 8)]
    assert list(map(calendar.time_of, days)) == [-16, -16, -8, 0, 8, 16, 24, 24, 24, 32, 40]
    assert calendar.label(24) == "12 Oct 2026"
    assert list(calendar.edges("month", 0, 320)) == [0, 144, 312, 320]  # 1 Nov is a Sunday


def test_weekdays_stay_weekdays():
    weekend = {"period": "1 week", "from": ["Mon 00:00", "Sat 00:00"], "values": [3, 1]}
    shifts = {"day": {"from": "06:00", "length": "12 h", "days": ["Tue"], "staff": 2}}
    hospital = ward(station={"servers": weekend, "plan": "shifts"}, rate=weekend)
    hospital.add_station("clinic", shifts=shifts)
    booked = {"period": "1 week", "at": ["Mon 12:00", "Thu 12:00"], "patients": [1, 5]}
    hospital.add_pathway("booked", [Visit("clinic", 0.1)], appointments=booked)
    network, noons = snapshot(hospital), np.arange(7) + 0.5
    from_wednesday = [3, 3, 3, 1, 1, 3, 3]
    assert list(network.routes[0].cycle.at(noons)) == from_wednesday
    assert list(network.rosters[0].at(noons)) == from_wednesday
    assert list(network.stations[0].shifts.roster().at(noons)) == from_wednesday
    assert list(network.rosters[1].at(noons)) == [0, 0, 0, 0, 0, 0, 2]
    diary = network.routes[1].arrivals.appointments
    assert list(diary.moments) == [1.5, 5.5] and [law.mean for law in diary.patients] == [5, 1]
    assert network.units.clock(1.5, 7) == "Thu 12:00" and network.warnings == []


def test_a_week_without_weekdays_says_where_it_begins():
    weekly = {"period": 7, "from": [0, 5], "values": [3, 1]}
    assert "which is a Wednesday" in snapshot(ward(rate=weekly)).warnings[0]
    assert snapshot(ward(date(2026, 10, 5), rate=weekly)).warnings == []


def test_factors_multiply():
    closure = {"from": "2026-12-24", "until": "2026-12-27", "factor": 0.5}
    hospital = ward(season={"December": 1.2}, growth="10% per year", changes={"closure": closure})
    starts, factors = snapshot(hospital).routes[0].arrivals.schedule.factors(-400, 400)
    for day, factor in [(-300, 1.2), (0, 1), (54, 1), (55, 1.2), (78, 0.6), (81, 1.2), (86, 1)]:
        assert factors[starts == day] == pytest.approx(factor * 1.1 ** ((day + 0.5) / 365.25))


def test_changes_add_to_open_shifts_and_cost_their_time():
    roster = {"period": 1, "from": [0, 0.5], "values": [0, 4]}
    changes = {
        "more": {"from": 10, "until": 30, "add": 2},
        "shut": {"from": 20, "until": 25, "closed": True},
        "quick": {"from": 90, "speed": 3},
    }
    network = snapshot(ward(station={"servers": roster, "changes": changes}, top={"until": 100}))
    schedule = network.schedules[0]
    assert list(schedule.integral(np.array([-2, 10, 20, 25, 100]))) == [-4, 20, 50, 50, 205]
    assert list(schedule.pieces(19, 20.75)[1]) == [0, 6, 0, 0]
    assert network.most_servers[0] == 6 and network.cost == pytest.approx((205 + 2 * 20) / 100)


def test_every_key_survives_a_file(tmp_path):
    hospital = ward(
        top={
            "until": "2028-01-01",
            "daily_variation": Empirical([0.5, 1.5]),
            "caveats": ["A guess."],
        },
        station={"changes": {"winter": WINTER | {"add": 6}}, "plan": "changes"},
        season={"Jan": 1.3},
        growth=0.02,
        changes={"a stop": {"from": datetime.datetime(2026, 12, 24, 12), "factor": 0}},
        backlog={"patients": 5, "waited": Uniform(0, "3 weeks")},
        census=8,
    )
    save(hospital, tmp_path / "ward.toml")
    again = load(tmp_path / "ward.toml")
    assert again.pathways == hospital.pathways
    assert dict(again.graph.nodes["ward"]) == dict(hospital.graph.nodes["ward"])
    for key in ("today", "until", "daily_variation", "caveats"):
        assert getattr(again, key) == getattr(hospital, key)


def changed(**change):
    return {"changes": {"winter": WINTER | change}}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"today": None, "season": {"Dec": 2}}, "pathway 'all': season .* needs a today"),
        ({"today": None, "station": changed(add=1)}, "station 'ward': changes .* needs a today"),
        ({"today": None, "top": {"until": 9}}, "until .* needs a today"),
        ({"today": "05/10/2026"}, "today: '05/10/2026' is no date; write it as year-month-day"),
        ({"today": "2026-02-30"}, "day is out of range"),
        ({"today": 20261005}, "today must be a date"),
        ({"top": {"until": date(2026, 1, 1)}}, "until must lie after today, 7 Oct 2026"),
        ({"top": {"until": date(2126, 1, 1)}}, "100 years to study; the limit is 50"),
        ({"season": {"Dez": 2}}, "season: unknown month 'Dez'; did you mean 'Dec'"),
        ({"season": {"Dec": 2, "december": 3}}, "has December twice"),
        ({"growth": 2}, "growth must be as in 0.02"),
        (changed(until=date(2026, 3, 1), factor=2), "'winter' must end after it starts"),
        (changed(), "'winter' changes nothing: give it factor"),
        ({"station": changed(closed=True, add=2)}, "closed has no add"),
        ({"station": changed(factor=2)}, "unknown key 'factor'"),
        ({"station": {"plan": "changes"}}, "needs one of changes with an add"),
        ({"station": changed(add=1) | {"servers": "unlimited"}}, "only another speed"),
        ({"census": 11}, "station 'ward': the census puts 11 patients .* it has 10 beds"),
        ({"top": {"daily_variation": 15}}, r"at most 3 \(15% is 0.15\)"),
        ({"top": {"daily_variation": Uniform(1, 2)}}, "must have a mean of 1"),
        ({"top": {"daily_variation": 0.1}, "rate": None, "gaps": 1}, "no pathway has a rate"),
        ({"changes": {str(n): WINTER | {"factor": 1} for n in range(1001)}}, "the limit is 1,000"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ModelError, match=message):
        snapshot(ward(**options))
