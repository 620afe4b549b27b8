import itertools
import subprocess
import sys

import imageio_ffmpeg
import numpy as np
import pytest
from cases import queue
from generated import generated_hospital
from PIL import Image, ImageSequence

from caretwin_models import MODELS, tandem
from toolkit import (
    Animation,
    CaretwinError,
    Exponential,
    ModelError,
    Optimiser,
    Simulation,
    Station,
)


def layout_of(hospital, positions=None):
    return Animation(positions=positions)._staging().scenery(hospital).layout


def test_animating_does_not_change_the_results(tmp_path):
    recording = Animation(tandem(), seed=5, pace=4, warmup=30).save(tmp_path / "film.gif", 2)
    plain = Simulation(tandem(), seed=5, engine="salabim").run(8, warmup=30)
    assert recording.result.to_dict() == plain.to_dict()


def test_a_gif_shows_the_frames_that_were_painted(tmp_path):
    animation = Animation(tandem(), warmup=20)
    with Image.open(animation.save(tmp_path / "film.gif", 1.5, fps=6).path) as gif:
        frames = [(f.info["duration"], f.convert("RGB")) for f in ImageSequence.Iterator(gif)]
        assert gif.info["loop"] == 0
    with Image.open(animation.save(tmp_path / "last.png", 1.5).path) as png:
        difference = np.abs(np.asarray(png, int) - np.asarray(frames[-1][1], int))
    assert len(frames) == 9 and sum(duration for duration, _ in frames) == 1500
    assert difference.mean() < 2 and (difference > 90).mean() < 1e-4  # a GIF has 256 colours
    assert frames[0][1] != frames[-1][1]


def test_an_mp4_is_h264_and_shows_inline(tmp_path):
    recording = Animation(tandem(), warmup=5).save(tmp_path / "film.mp4", 1)
    reader = imageio_ffmpeg.read_frames(str(recording.path))
    assert next(reader)["codec"] == "h264" and len(list(reader)) == 10
    assert "data:video/mp4" in recording._repr_html_()
    assert "srcdoc=" in Animation(tandem(), warmup=5)._repr_html_()


def test_the_layout_reads_with_the_flow_and_can_be_overridden():
    assert layout_of(tandem()).cells.tolist() == [[0, 0], [1, 0], [2, 0]]
    upright = {"one": (0, 9), "two": (0, 5.5), "three": (0, -1)}
    assert layout_of(tandem(), upright).cells.tolist() == [[0, 0], [0, 1], [0, 2]]
    with pytest.raises(ModelError, match="unknown station 'four'"):
        layout_of(tandem(), {"four": (0, 0)})


@pytest.mark.parametrize("build", [*MODELS.values(), lambda: generated_hospital(20, 5)])
def test_no_card_overlaps_another_or_a_road(build):
    layout = layout_of(build())
    corners = np.array([layout.corner(n) for n in range(len(layout.cells))])
    assert len(np.unique(corners, axis=0)) == len(corners)
    for pair in layout.flows:
        road = layout.road(*pair)
        points = np.concatenate([np.linspace(a, b, 30) for a, b in itertools.pairwise(road)])
        inside = points[:, None] - corners
        assert not ((inside > 0.5) & (inside < np.array(layout.card) - 0.5)).all(axis=2).any()
        assert (points >= 0).all() and (points <= layout.size).all()


def test_the_figures_on_screen_match_the_records():
    hospital = queue(0.9, Exponential(1), within=5)
    stage = Animation(hospital, warmup=2000)._staging().stage(hospital, 1)
    records = Simulation(hospital).run(2000, warmup=0, records=True).records
    seen = records[records.ended.between(1000, 2000)]
    assert stage.mean_wait[0] == pytest.approx(seen.wait.mean())
    assert stage.breach[0] == pytest.approx((seen.wait >= 5).mean())
    waiting = list(stage.stations[0].queue)
    late = [stage.is_late(stage.run.present[patient.number]) for patient in waiting]
    assert late == [2000 - p.reached >= 5 for p in waiting]


def test_changed_demand_and_staff_change_the_run_and_the_twin():
    hospital = queue(0.5, Exponential(1), plan="servers")
    stage = Animation(hospital)._staging().stage(hospital, None)
    stage.set_demand(3)
    assert stage.predicted[0] == np.inf
    stage.set_capacity(0, 2)
    stage.advance(stage.now + 40_000)
    assert stage.predicted[0] == pytest.approx(9 / 7)  # M/M/2 at 75%
    assert stage.mean_wait[0] == pytest.approx(9 / 7, rel=0.2)


@pytest.mark.parametrize("options", [{}, {"method": "iterative", "restarts": 1, "max_rounds": 2}])
def test_the_optimiser_is_filmed_without_changing_its_plan(options, tmp_path):
    hospital, film = queue(1, Exponential(1), within=3), tmp_path / "rounds.gif"
    plan = Optimiser(hospital, effort=0.01, watch=Animation(out=film), **options).run()
    assert plan.to_dict() == Optimiser(hospital, effort=0.01, **options).run().to_dict()
    with Image.open(film) as gif:
        assert gif.n_frames >= 20 * len(plan.rounds)


def test_an_error_in_a_component_arrives_as_itself_and_spoils_no_file(tmp_path):
    class Faulty(Station):
        def on_arrival(self, patient):
            if self.env.now() > 20:
                raise KeyError("mine")

    (tmp_path / "film.gif").write_text("earlier")
    with pytest.raises(KeyError, match="mine"):
        Animation(queue(0.5, 1, component=Faulty), warmup=0).save(tmp_path / "film.gif")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_what_is_missing_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    monkeypatch.setitem(sys.modules, "tkinter", None)
    with pytest.raises(CaretwinError, match="needs tkinter.*--out"):
        Animation(tandem()).show()
    with pytest.raises(ModelError, match=r"extra \[video\]"):
        Animation(tandem()).save(tmp_path / "film.mp4")
    with pytest.raises(ModelError, match="must end in .gif"):
        Animation(tandem()).save(tmp_path / "film.avi")


def test_a_file_needs_no_tkinter(tmp_path):
    script = (
        "import sys; sys.modules['tkinter'] = None; from toolkit.cli import main; sys.exit(main())"
    )
    arguments = ["animate", "tandem", "--warmup", "1", "--out", tmp_path / "frame.png"]
    assert subprocess.run([sys.executable, "-c", script, *arguments]).returncode == 0
    assert (tmp_path / "frame.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "script",
    ["cat >/dev/null; exit 1", "exit 1", "cat >/dev/null; echo No space left on device >&2"],
    ids=["fails at the end", "fails at once", "only complains"],
)
def test_a_failed_mp4_leaves_the_earlier_film(script, tmp_path, monkeypatch):
    ffmpeg, film = tmp_path / "ffmpeg", tmp_path / "film.mp4"
    ffmpeg.write_text(f'#!/bin/sh\nfor last; do :; done; echo broken >"$last"\n{script}\n')
    ffmpeg.chmod(0o755)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(ffmpeg))
    film.write_text("earlier")
    with pytest.raises(ModelError, match="film.mp4: cannot be written: ffmpeg failed"):
        Animation(tandem(), warmup=1).save(film, 0.3)
    assert film.read_text() == "earlier"


def test_a_list_is_shown_as_it_stands():
    hospital = queue(0.95, Exponential(1), within=5, measure="list")
    stage = Animation(hospital, warmup=2000)._staging().stage(hospital, 1)
    waiting = list(stage.stations[0].queue)
    late = [2000 - patient.reached >= 5 for patient in waiting]
    assert any(late)
    assert stage.judged[0] == len(waiting)
    assert stage.breach[0] == pytest.approx(np.mean(late))
    assert sum(map(stage.is_late, stage.run.present.values())) == sum(late)


@pytest.mark.parametrize("measure", ["list", "wait", "elapsed"])
def test_a_backlog_that_has_waited_too_long_is_late_from_the_start(measure):
    hospital = queue(0.1, 1, within=5, measure=measure)
    hospital.pathways["all"].backlog = {"patients": 10, "waited": 6}
    stage = Animation(hospital, warmup=0)._staging().stage(hospital, 1)
    stage.advance(0.5)
    assert sum(map(stage.is_late, stage.run.present.values())) == (9 if measure == "list" else 10)
