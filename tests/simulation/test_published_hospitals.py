"""The ready-made hospitals give their sources' figures. docs/models.md has the sources."""

import pytest

from caretwin_models import critical_care, obstetrics, orthopaedics, stroke_service
from toolkit import Simulation, Station


@pytest.mark.parametrize(
    ("rate", "beds", "occupancy", "by_labour", "by_postpartum"),
    [
        (0.3, (1, 7, 13), (0.415, 4.62, 9.39), (0.184, 2.05), (0.177, 4.66)),
        pytest.param(
            0.5,
            (5, 10, 21),
            (0.894, 7.38, 15.63),
            (0.260, 2.97),
            (0.131, 3.95),
            marks=pytest.mark.long,
        ),
    ],
)
def test_obstetrics(rate, beds, occupancy, by_labour, by_postpartum):
    """The source takes time blocked in observation off the stay in labour, so allow 15%."""
    unit, names = obstetrics(), ("observation", "labour", "postpartum")
    unit.pathways["birth"].rate = rate
    for name, count in zip(names, beds, strict=True):
        unit.graph.nodes[name]["servers"] = count
    if rate == 0.5:  # blocking is common here, so it takes the source's own rule
        unit.graph.nodes["labour"]["component"] = LabourGoesOn
    stations = Simulation(unit).run(3e5 if rate == 0.3 else 1e5, warmup=1000).stations
    assert [stations[n].occupancy.mean.mean for n in names] == pytest.approx(occupancy, rel=0.15)
    for name, published in (("labour", by_labour), ("postpartum", by_postpartum)):
        share, wait = stations[name].p_wait.mean, stations[name].mean_wait.mean
        assert wait / share == pytest.approx(published[1], rel=0.15)
        interval = stations[name].p_wait  # a run this short knows it only to some 7%
        assert interval.low < 1.15 * published[0] and interval.high > 0.85 * published[0]


class LabourGoesOn(Station):
    def duration(self, patient):
        return max(patient.work - (self.env.now() - patient.reached), 0.0)


def test_stroke_service():
    service = stroke_service()
    stations = Simulation(service).run(1000, warmup=100, replications=100).stations
    hyperacute, acute, one, two = (s.occupancy.mean.mean for s in stations.values())
    assert 23 < acute < 28  # 25.8, but behind a unit that is 97% loaded
    assert (hyperacute, one, two) == pytest.approx((22.3, 19.1, 12.6), rel=0.08)
    for node in service.graph.nodes.values():
        node["blocking"] = False
    assert Simulation(service).run(1e4).stations["acute"].occupancy.mean.mean < 18


@pytest.mark.parametrize(
    ("beds", "a_day"), [(30, 5.11), (40, 6.77), (50, 8.07), (60, 9.55), (70, 10.55)]
)
def test_orthopaedics(beds, a_day):
    ward = orthopaedics()
    ward.graph.nodes["beds"]["servers"] = beds
    result = Simulation(ward).run(105, warmup=0, replications=100)
    operated = result.patients.arrivals * (1 - result.stations["beds"].abandoned.mean)
    assert operated / 105 / 100 == pytest.approx(a_day, rel=0.04)


def test_critical_care():
    """The source's five runs give 338; a hundred of an independent simulation give 283 ± 20."""
    result = Simulation(critical_care()).run(8640, warmup=720, replications=400)
    assert result.patients.lost / 400 == pytest.approx(283, abs=20)
