"""A norm's window, stretches and moments, with and without a calendar."""

from datetime import date

import pytest

from toolkit import Hospital, Lognormal, ModelError, Simulation, Visit, load, save
from toolkit.model.hospital import snapshot

TODAY = date(2026, 10, 5)  # a Monday
WEEKDAYS = {"period": "1 week", "from": [0, 5], "values": [7, 0]}


def clinic(today=TODAY, until=None, rate=WEEKDAYS, **norm):
    hospital = Hospital(time_unit="day", today=today, until=until)
    hospital.add_station("clinic")
    hospital.add_pathway("referral", [Visit("clinic", 0.1)], rate=rate)
    hospital.add_norm("target", **{"within": "1 day", "max_breach": 0.1, **norm})
    return hospital


def days(*dates, today=TODAY):
    return pytest.approx([(date(*day) - today).days for day in dates])


def norm_of(hospital):
    return snapshot(hospital).norms[0]


def target_of(hospital):
    return norm_of(hospital).target(snapshot(hospital).units)


def test_a_window_of_dates_is_cut_into_calendar_months():
    hospital = clinic(during=[date(2026, 12, 15), "2027-03-10"], each="1 month")
    edges = (2026, 12, 15), (2027, 1, 1), (2027, 2, 1), (2027, 3, 1), (2027, 3, 10)
    assert list(norm_of(hospital).edges) == days(*edges)
    assert target_of(hospital).endswith("from 15 Dec 2026 to 10 Mar 2027, in each month")


def test_a_sliver_at_either_end_joins_the_month_beside_it():
    hospital = clinic(during=[date(2026, 11, 28), date(2027, 2, 3)], each="1 month")
    assert list(norm_of(hospital).edges) == days((2026, 11, 28), (2027, 1, 1), (2027, 2, 3))


def test_quarters_count_from_the_first_month():
    hospital = clinic(until=date(2027, 6, 1), each="3 months")
    edges = (2026, 10, 5), (2027, 1, 1), (2027, 4, 1), (2027, 6, 1)
    assert list(norm_of(hospital).edges) == days(*edges)
    assert target_of(hospital) == "wait under 1 day, in each 3 months"


def test_days_follow_each_other_on_a_calendar_and_come_round_without_one():
    dated = norm_of(clinic(until=17, each="1 day"))
    assert list(dated.edges) == list(range(18))
    undated = norm_of(clinic(today=None, during=[0, 17], each="1 day"))
    assert undated.follows_the_cycle and undated.stretches == 7


def test_only_on_a_calendar_may_a_window_hold_part_of_a_week():
    assert list(norm_of(clinic(until=17, each="1 week")).edges) == [0, 7, 14, 17]
    with pytest.raises(ModelError, match="whole number of times"):
        norm_of(clinic(today=None, during=[0, 17], each="1 week"))


def test_hours_still_go_by_the_time_of_the_week():
    norm = norm_of(clinic(each="1 hour"))
    assert norm.follows_the_cycle and norm.stretches == 168


def test_each_patient_is_counted_in_the_month_of_their_arrival():
    hospital = Hospital(time_unit="day", today=date(2027, 1, 1), until=date(2027, 4, 1))
    hospital.add_station("clinic")
    # Two come together each midnight, of whom one waits. So do two more on 1 February.
    daily = {"period": 1, "at": [0], "patients": 2}
    once = {"period": 364, "at": [31], "patients": 2}
    hospital.add_pathway("daily", [Visit("clinic", 0.1)], appointments=daily)
    hospital.add_pathway("once", [Visit("clinic", 0.1)], appointments=once)
    hospital.add_norm("target", within=0.05, max_breach=0.6, each="1 month")
    norm = Simulation(hospital).run(replications=2).norms["target"]
    assert [month.date for month in norm.by_time] == [date(2027, n, 1) for n in (1, 2, 3)]
    assert [month.breach.mean for month in norm.by_time] == pytest.approx([0.5, 30 / 58, 0.5])


def test_moments_are_put_in_order_and_survive_saving(tmp_path):
    hospital = clinic(measure="list", at=[date(2027, 3, 31), "4 weeks"])
    save(hospital, tmp_path / "model.toml")
    norm = norm_of(load(tmp_path / "model.toml"))
    assert list(norm.at) == days((2026, 11, 2), (2027, 3, 31))
    assert norm.holds_apart and not norm_of(clinic(measure="list", at=28)).holds_apart
    assert target_of(hospital) == "on the list for under 1 day, on 2 Nov 2026 and 31 Mar 2027"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"during": [date(2026, 9, 1), 50]}, "during: 1 Sep 2026 is before today, 5 Oct 2026"),
        ({"during": [50, date(2026, 11, 1)]}, "from 24 Nov 2026 to 1 Nov 2026"),
        ({"today": None, "during": [0, date(2026, 11, 1)]}, "needs a today"),
        ({"at": 10}, 'needs measure = "list"'),
        ({"measure": "list", "at": date(2026, 10, 4)}, "at: 4 Oct 2026 is before today"),
        ({"measure": "list", "at": []}, "one or more"),
        ({"measure": "list", "at": 10, "each": 1}, "either at, .* or each"),
        ({"measure": "list", "at": 10, "during": [0, 10]}, "either at, .* or during"),
        ({"measure": "list", "within": None}, "within is missing"),
        ({"until": "4 years", "each": "1 day"}, "stretches"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, message):
    with pytest.raises(ModelError, match=f"norm 'target'.*{message}"):
        snapshot(clinic(**keys))


def test_a_season_beside_a_weekly_cycle_is_judged_by_calendar_month():
    hospital = Hospital(time_unit="day", today=date(2027, 1, 1), until=date(2028, 1, 1))
    hospital.add_station("ward", servers=60, unit="beds")
    winter = dict.fromkeys(["Oct", "Nov", "Dec"], 11 / 8)
    hospital.add_pathway("emergency", [Visit("ward", Lognormal(5, 5))], rate=8, season=winter)
    weekly = {"period": "1 week", "at": ["Mon 08:00", "Thu 08:00"], "patients": 5}
    hospital.add_pathway("elective", [Visit("ward", Lognormal(3, 2))], appointments=weekly)
    hospital.add_norm("bed", within="4 hours", max_breach=0.05, each="1 month")
    result = Simulation(hospital).run(replications=20)
    months = result.norms["bed"].by_time
    assert [month.date for month in months] == [date(2027, n, 1) for n in range(1, 13)]
    # In summer 44 of the 60 beds are in use, and in winter 59.
    assert months[6].breach.mean < 0.05 < months[11].breach.low
    assert "in each month" in repr(result)
