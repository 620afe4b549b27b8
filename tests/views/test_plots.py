import math
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import queue

import toolkit
from toolkit import Exponential, Hospital, Optimiser, Simulation, Visit
from toolkit.cli import main

AWKWARD = "<b>é</b> $x^$ [/red]"


@pytest.fixture(scope="module")
def hospital():
    hospital = Hospital(AWKWARD)
    hospital.add_station(AWKWARD, speed=1.25)
    hospital.add_station("_" + "a very long name " * 8, speed=2)
    steps = [Visit(station, Exponential(1), phase=station) for station in hospital.graph]
    hospital.add_pathway(AWKWARD, rate=1, steps=steps)
    hospital.add_norm(AWKWARD, phases=[AWKWARD], within=10, max_breach=0.05)
    return hospital


@pytest.fixture(scope="module")
def plan(hospital):
    return Optimiser(hospital, effort=0.02).run()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_every_plot_returns_its_axes_and_keeps_all_text_on_the_figure(hospital, plan):
    optimiser = Optimiser(hospital, effort=0.02)
    thesis = Optimiser(hospital, method="iterative", restarts=2, effort=0.05).run()
    for plot, *arguments in (
        (toolkit.plot_network, hospital),
        (toolkit.plot_waits, plan),
        (toolkit.plot_norm, plan, AWKWARD),
        (toolkit.plot_rounds, plan),
        (toolkit.plot_rounds, thesis),
        (toolkit.plot_curve, optimiser.curve(growth=[0, 0.1])),
        (toolkit.plot_warmup, queue(0.5, 1)),
    ):
        figure, ax = plt.subplots(layout="constrained")
        assert plot(*arguments, ax=ax) is ax
        figure.canvas.draw()  # raises if $x^$ is read as mathematics
        drawn = ax.get_tightbbox()
        assert figure.bbox.padded(1).contains(*drawn.min) and figure.bbox.padded(1).contains(
            *drawn.max
        )


def test_a_norms_curve_is_the_exact_tail(hospital):
    simulated, twin = toolkit.plot_norm(Simulation(hospital).run(2e6), AWKWARD).lines[:2]
    times = np.array(twin.get_xdata())[1:60]
    assert twin.get_ydata()[1:60] == pytest.approx(0.8 * np.exp(-0.25 * times))
    assert simulated.get_ydata()[1:60] == pytest.approx(0.8 * np.exp(-0.25 * times), rel=0.08)


def test_the_warm_up_plot_rises_to_its_level():
    waits = toolkit.plot_warmup(queue(0.9, Exponential(1))).lines[0].get_ydata()
    assert waits[0] < 0.6 and math.isclose(np.mean(waits[15:20]), 1, abs_tol=0.15)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_opens_with_the_answer_loads_nothing_and_keeps_names_as_text(plan, tmp_path):
    toolkit.report(plan, tmp_path / "plan.html")
    html = (tmp_path / "plan.html").read_text(encoding="utf-8")
    page = Page(html)
    assert not page.tags & {"b", "script", "iframe"} and page.text.count(AWKWARD) >= 5
    assert len(page.links) >= 4 and all(link.startswith("data:") for link in page.links)
    assert not re.search(r"url\(|@import", html)
    assert page.text.index(f"{plan.hours_per_week:,.2f} hours a week") < page.text.index(
        "The norms"
    )
    assert "Today there are 546.00" in page.text and "effort=0.02" in page.text
    assert "<b>" not in plan._repr_html_()


def test_a_report_of_a_failed_check_says_so_first(tmp_path):
    toolkit.report(Optimiser(queue(0.9, 1, within=2)).check(), tmp_path / "check.html")
    text = Page((tmp_path / "check.html").read_text(encoding="utf-8")).text
    assert text.index("not certified") < text.index("Hours a week") and "Not met" in text


def test_the_commands_report_gives_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["plan", "tandem", "--effort", "0.01", "--report", "my plan.html"]) == 0
    text = Page((tmp_path / "my plan.html").read_text(encoding="utf-8")).text
    assert "caretwin plan tandem --effort 0.01 --report 'my plan.html' --seed 0" in text
