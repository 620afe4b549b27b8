"""The page that plays, in a real browser."""

import contextlib
import shutil

import pytest
from cases import queue
from playwright.sync_api import expect, sync_playwright

from caretwin_models import breast_clinic, emergency_department, stroke_unit
from toolkit import Animation, Exponential, Hospital, ModelError, Simulation, Visit, save
from toolkit.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("the page is tested in Chromium, which is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture
def opened(browser):
    @contextlib.contextmanager
    def open_page(path, **options):
        page, faults = browser.new_page(**options), []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", faults.append)
        page.on(
            "request", lambda request: request.url == path.as_uri() or faults.append(request.url)
        )
        page.goto(path.as_uri())
        yield page
        page.close()
        assert faults == []

    return open_page


def scrub(page, second):
    script = (
        "(slider, second) => { slider.value = second; slider.dispatchEvent(new Event('input')) }"
    )
    page.locator("#time").evaluate(script, second)


def second_of(page):
    return float(page.locator("#time").input_value())


def test_it_plays_and_its_counts_are_those_of_the_records(opened, tmp_path):
    hospital = emergency_department()
    hospital.graph.nodes["cubicle"]["servers"] = 9
    Animation(hospital, pace=2, warmup=48).save(path := tmp_path / "page.html", 20)
    rows = Simulation(hospital).run(100, warmup=0, records=True).records
    with opened(path) as page:
        page.wait_for_function("() => document.getElementById('time').value > 0.2")
        page.click("#play")
        queued = 0
        for second in (0.31, 5.5, 6.77, 8.123, 19.9):
            scrub(page, second)
            now = 48 + 2 * second
            for name in ("triage", "cubicle", "x-ray"):
                here, card = rows[rows.station == name], page.get_by_label(name, exact=True)
                waiting = ((here.reached <= now) & (here.started > now)).sum()
                assert card.get_attribute("data-waiting") == str(waiting)
                queued += waiting
            beds = rows[rows.station == "ward"]
            in_bed = beds.patient[(beds.started <= now) & (beds.ended > now)]
            shown = page.get_by_label("ward", exact=True).locator(".server[data-patient]")
            assert sorted(shown.evaluate_all("all => all.map(x => +x.dataset.patient)")) == sorted(
                in_bed
            )
        assert queued > 0
        scrub(page, 5.5)
        expect(page.locator("#clock")).to_have_text("Wed 11:00")


def test_a_patient_is_followed_by_mouse_and_by_keyboard(opened, tmp_path):
    hospital = Hospital(time_unit="minute")
    hospital.add_station("doctor")
    hospital.add_pathway("booked", [Visit("doctor", 10)], gaps=60, batch=3)
    Animation(hospital, pace=10, warmup=0).save(path := tmp_path / "page.html", 12)
    with opened(path, reduced_motion="reduce") as page:
        expect(page.locator("#play")).to_have_text("Play")
        scrub(page, 6.5)
        page.hover(".station .name")
        expect(page.locator("#told")).to_contain_text("2 waiting and 1 in use")
        page.click(".station [data-patient='2']")
        page.mouse.move(0, 0)
        scrub(page, 8.5)
        expect(page.locator("#who")).to_have_text("Following patient 2, booked")
        expect(page.locator("#told")).to_contain_text("waited 20 min, being seen, for 5 min so far")
        page.keyboard.press("Escape")
        page.focus("#time")
        page.keyboard.press("ArrowLeft")
        assert second_of(page) == 7.5
        for key in ("Tab", "ArrowRight", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#who")).to_have_text("Following patient 1, booked")
        page.keyboard.press("Space")
        page.wait_for_function("() => document.getElementById('time').value > 7.6")
        assert not page.locator(".travelling").count()


def test_names_stay_text_and_a_phone_is_wide_enough(opened, tmp_path):
    name = "</script><img src=x onerror=alert(1)>{css}"
    hospital = Hospital(name)
    hospital.add_station(name, servers=200, unit="<i>beds")
    hospital.add_pathway(name, [Visit(name, Exponential(50))], rate=3.6)
    hospital.add_norm(name, within=1, max_breach=0.1)
    Animation(hospital).save(path := tmp_path / "page.html")
    with opened(path, viewport={"width": 360, "height": 700}) as page:
        for selector in ("h1", ".name", ".gauge b", "#legend"):
            expect(page.locator(selector)).to_contain_text(name)
        assert not page.locator("img").count() and page.locator(".station .server").count() == 200
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_two_scenarios_meet_the_same_patients(opened, tmp_path):
    larger = stroke_unit()
    larger.graph.nodes["beds"]["servers"] = 30
    save(larger, model := tmp_path / "larger.toml")
    assert (
        main(["animate", "stroke-unit", str(model), "--out", str(path := tmp_path / "page.html")])
        == 0
    )
    with opened(path, reduced_motion="reduce") as page:
        scrub(page, 30)
        few, many = (
            set(
                film.locator(".server[data-patient]").evaluate_all(
                    "all => all.map(x => x.dataset.patient)"
                )
            )
            for film in page.locator(".film").all()
        )
        assert few and few <= many
    with pytest.raises(ModelError, match="only in a page"):
        Animation(stroke_unit(), beside=larger).save(tmp_path / "film.gif")


def test_the_optimisers_rounds_are_a_page(opened, tmp_path):
    save(queue(1, Exponential(1), within=3), model := tmp_path / "model.toml")
    assert (
        main(
            ["plan", str(model), "--effort", "0.01", "--animate", str(path := tmp_path / "p.html")]
        )
        == 0
    )
    with opened(path) as page:
        expect(page.locator("#caption")).to_contain_text("Round 1")
        page.locator("#acts button").last.click()
        expect(page.locator("#caption")).to_contain_text(": certified")


def test_it_plays_inside_a_notebook(opened, tmp_path):
    (path := tmp_path / "notebook.html").write_text(Animation(stroke_unit())._repr_html_(), "utf-8")
    with opened(path) as page:
        expect(page.frame_locator("iframe").locator("#clock")).to_contain_text("week 2")


def test_the_clinics_page_is_small(tmp_path):
    path = Animation(breast_clinic(), warmup=1500).save(tmp_path / "page.html", 60).path
    assert path.stat().st_size < 2e6
