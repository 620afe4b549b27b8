"""What the model makes of slots, discharge hours and other ways, before anything is run."""

import numpy as np
import pytest

from toolkit import Delay, Hospital, ModelError, UnstableError, Visit
from toolkit.model.hospital import snapshot
from toolkit.model.outlook import between
from toolkit.twin.relaxation import queue_memory
from toolkit.twin.stability import require_stable, unstable

DIARY = {"period": "1 week", "at": ["Mon 09:00", "Thu 09:00"], "places": [6, 4]}
AFTERNOONS = {"from": "12:00", "until": "20:00"}


def clinic(rate=8, time="1 hour", today=None, **options):
    hospital = Hospital(time_unit="week", today=today)
    hospital.add_station("clinic", slots=DIARY, **options)
    hospital.add_pathway("new", rate=rate, steps=[Visit("clinic", time)])
    return hospital


def ward(beds=10, discharge=AFTERNOONS):
    hospital = Hospital(time_unit="day")
    hospital.add_station("ward", servers=beds, unit="beds", discharge=discharge)
    hospital.add_pathway("all", rate=2, steps=[Visit("ward", 4.3)])
    return hospital


@pytest.mark.parametrize("time", [0, "1 hour", "3 weeks"])
def test_a_diary_is_as_full_as_its_places_however_long_the_visits(time):
    network = snapshot(clinic(time=time, cost=3))
    assert network.utilisation == pytest.approx([0.8])
    assert network.cost == pytest.approx(30)
    assert network.period == 1
    assert network.stations[0].plan == "slots"
    # 2 σ² / μ² for Poisson arrivals, and the time of one place.
    assert queue_memory(network) == pytest.approx([2 * 8 / 2**2 + 0.1])
    with pytest.raises(UnstableError, match="more than 10 places per week, and has 10"):
        require_stable(snapshot(clinic(rate=10, time=time)))


def test_dated_changes_add_places_and_cancel_moments():
    changes = {
        "extra": {"from": 0, "until": 13, "add": 2},
        "shut": {"from": 13, "until": 39, "closed": True},
    }
    hospital = clinic(today="2026-10-05", changes=changes)
    hospital.until = 52
    network = snapshot(hospital)
    assert network.cost == pytest.approx((13 * 14 + 13 * 10) / 52)
    assert between(network, 0, 13).utilisation == pytest.approx([8 / 14])


@pytest.mark.parametrize(
    "options",
    [
        {"servers": 2},
        {"servers": "unlimited"},
        {"shifts": {"day": {"from": 0, "length": 0.01}}},
        {"discharge": AFTERNOONS},
        {"turnover": 1},
        {"breakdowns": {"every": 1, "lasts": 1}},
        {"preemptive": True},
        {"overtime": True},
        {"blocking": True},
        {"reserved": {"servers": 1, "patients": ["new"]}},
        {"plan": "speed"},
    ],
)
def test_what_needs_servers_is_refused_with_slots(options):
    with pytest.raises(ModelError, match=f"station 'clinic'.* {next(iter(options))} .*slots"):
        clinic(**options)


@pytest.mark.parametrize(
    ("station", "options"),
    [
        ("clinic", {"keep": True}),
        ("clinic", {"also": ["nurse"]}),
        ("clinic", {"alternatives": ["nurse"]}),
        ("nurse", {"also": ["clinic"]}),
        ("nurse", {"alternatives": ["clinic"]}),
    ],
)
def test_a_place_cannot_be_shared_or_kept(station, options):
    hospital = clinic()
    hospital.add_station("nurse")
    hospital.add_pathway("other", rate=1, steps=[Visit(station, 0.01, **options)])
    with pytest.raises(ModelError, match="pathway 'other', step 1.*slots") as error:
        snapshot(hospital)
    assert next(iter(options)) in str(error.value)


def test_a_bed_is_claimed_until_discharge():
    """Half a day until noon, and half of the eight hours."""
    assert snapshot(ward()).claimed == pytest.approx([2 * (4.3 + 1 / 2 + 1 / 6)])
    assert unstable(snapshot(ward(beds=9))).all()


def test_a_bed_that_is_kept_has_one_discharge():
    hospital = ward()
    steps = [Visit("ward", 1, keep=True), Delay(0.5), Visit("ward", 2)]
    hospital.pathways["all"].steps = steps
    assert snapshot(hospital).claimed == pytest.approx([2 * (3.5 + 1 / 2 + 1 / 6)])


def test_the_wait_for_discharge_has_the_moments_of_the_rule():
    chances = np.array([1, 1, 1, 1, 0.8, 0.45, 0])
    days = dict(zip(["Fri", "Sat", "Sun"], chances[4:], strict=True))
    network = snapshot(ward(discharge=AFTERNOONS | {"days": days}))
    random = np.random.default_rng(1)
    ready = random.uniform(0, 7, 400_000)
    day = np.ceil(ready - 0.5).astype(int)
    stays = np.ones(len(day), bool)
    while (stays := stays & (random.random(len(day)) >= chances[day % 7])).any():
        day += stays
    waits = day + random.uniform(12, 20, len(day)) / 24 - ready
    moments = [np.mean(waits**power) for power in range(4)]
    assert network.discharge_moments[:, 0] == pytest.approx(moments, rel=0.01)
    assert network.period == 7


def test_discharge_is_refused_at_a_station_that_only_assists():
    hospital = ward()
    hospital.add_station("nurse", discharge=AFTERNOONS)
    hospital.pathways["all"].steps = [Visit("ward", 4, also=["nurse"])]
    with pytest.raises(ModelError, match="'nurse': discharge has no meaning"):
        snapshot(hospital)


def with_another_way():
    hospital = Hospital(time_unit="day")
    hospital.add_station("unit", servers=2, waiting_room=0)
    hospital.add_station("ward", servers=9)
    steps = [
        Visit("unit", 2, phase="unit", otherwise="ward", next={"home": 1}),
        Visit("ward", 2, phase="ward", id="ward"),
        Delay(1, id="home"),
    ]
    hospital.add_pathway("all", rate=2, steps=steps)
    return hospital


def test_a_station_matters_to_the_norms_of_the_steps_that_it_sends_to():
    hospital = with_another_way()
    hospital.add_norm("ward", phases=["ward"], within=1, max_breach=0.1)
    network = snapshot(hospital)
    assert network.norm_stations.tolist() == [[True, True]]
    assert not network.has_known_load.any()
    assert not network.loses_for_good.any()


def test_a_norm_on_losses_needs_somebody_who_has_no_other_way():
    hospital = with_another_way()
    hospital.add_norm("lost", max_breach=0.1)
    with pytest.raises(ModelError, match="within is missing.*without an otherwise"):
        snapshot(hospital)
