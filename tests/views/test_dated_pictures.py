"""Plots, reports and animations of a model with a today."""

import datetime

import matplotlib.pyplot as plt
import pytest
from matplotlib.dates import date2num

import toolkit
from toolkit import Exponential, Hospital, ModelError, Optimiser, Simulation, Visit
from toolkit.views.animation import scene, words
from toolkit.views.animation.staging import Staging

TODAY = datetime.date(2026, 10, 7)  # a Wednesday
OPENS = datetime.date(2026, 10, 20)
CLOSES = datetime.date(2026, 11, 3)
UNTIL = datetime.date(2026, 11, 10)


def ward(**station):
    hospital = Hospital("Ward", time_unit="day", today=TODAY, until=UNTIL)
    changes = {"surge": {"from": OPENS, "until": CLOSES, "add": 2}}
    hospital.add_station("beds", servers=4, unit="beds", changes=changes, **station)
    surge = {"surge": {"from": OPENS, "until": CLOSES, "factor": 2}}
    hospital.add_pathway("all", [Visit("beds", Exponential(1))], rate=2, changes=surge)
    hospital.add_norm("soon", within="6 h", max_breach=0.2, each="1 week")
    return hospital


@pytest.fixture(scope="module")
def result():
    return Simulation(ward()).run(replications=20)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_beds_change_on_their_dates(result):
    ax = toolkit.plot_by_date(result)
    beds = ax.lines[1]
    assert list(beds.get_xdata()) == list(date2num([TODAY, OPENS, CLOSES, UNTIL]))
    assert list(beds.get_ydata()) == [4, 6, 4, 4]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["mean of 20 futures", "beds available", "a day's mean in 9 of 10 futures"]


def test_every_axis_of_time_has_dates(result):
    for ax in (
        toolkit.plot_by_date(result, show="waiting"),
        toolkit.plot_by_date(result, show="wait"),
        toolkit.plot_queue(result),
        toolkit.plot_norm_by_time(result, "soon"),
    ):
        assert ax.get_xlim() == tuple(date2num([TODAY, UNTIL]))
        assert ax.get_xlabel() == "7 Oct 2026 to 10 Nov 2026"


def test_a_plot_by_date_needs_a_today():
    hospital = Hospital()
    hospital.add_station("desk")
    hospital.add_pathway("all", [Visit("desk", 1)], rate=0.5)
    with pytest.raises(ModelError, match="needs a model with a today"):
        toolkit.plot_by_date(Simulation(hospital).run(100, warmup=0))


def test_a_report_gives_the_call_that_repeats_it(result, tmp_path):
    toolkit.report(result, tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    warmup = float(page.partition("warmup=")[2].partition(",")[0])
    again = Simulation(ward()).run(warmup=warmup, replications=20)
    assert again.stations["beds"].mean_wait == result.stations["beds"].mean_wait


def test_a_plans_report_shows_its_changes(tmp_path):
    plan = Optimiser(ward(plan="changes"), effort=0.01).run()
    toolkit.report(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text(encoding="utf-8")
    added = plan.stations["beds"].changes["surge"]
    assert f"<strong>4 beds, {added} more from 20 Oct to 3 Nov</strong>" in page
    assert "futures that miss the norm" in page


def test_an_animation_shows_the_date_and_its_beds():
    hospital = ward()
    staging = Staging(0, "6 h", None, None, None)
    stage = staging.stage(hospital, 80)
    scenery = staging.scenery(hospital)
    for now, clock, beds in ((0.25, "Wed 7 Oct 2026 06:00", 4), (13.5, "Tue 20 Oct 2026 12:00", 6)):
        stage.advance(now)
        places = scene.places(stage, scenery)
        assert words.clock(stage.network, now, 0.0, stage.pace) == clock
        assert scene.figures(stage, places).captions[0][0].startswith(f"{beds} beds, ")
        assert sum(look != scene.look.OFF for look, _ in places[0].servers) == beds
