"""The live window, on a virtual screen, with a real mouse."""

import importlib.util
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cases import queue

from toolkit import Animation, Exponential, Optimiser, Station
from toolkit.cli import main
from toolkit.views.animation.window import Window, play

HAS_TK = importlib.util.find_spec("_tkinter")
pytestmark = pytest.mark.skipif(not HAS_TK, reason="this Python has no tkinter")


@pytest.fixture(scope="module")
def virtual_screen():
    if not (shutil.which("Xvfb") and shutil.which("xdotool")):
        pytest.skip("the live window is tested under Xvfb with xdotool, which are not installed")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1400x900x24", "-nolisten", "tcp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        yield f":{server.stdout.readline().strip()}"
        server.terminate()


def in_a_process(display, function):
    """Tk holds on to its display, so each test has a process that ends before the screen does."""
    environment = {**os.environ, "DISPLAY": display, "PYTHONPATH": os.pathsep.join(sys.path)}
    script = f"import test_window; test_window.{function.__name__}()"
    assert (
        subprocess.run([sys.executable, "-c", script], env=environment, timeout=120).returncode == 0
    )


def xdotool(*arguments):
    return subprocess.run(["xdotool", *map(str, arguments)], capture_output=True, text=True).stdout


def drag_sliders():
    hospital = queue(1.2, Exponential(1), within=5)
    animation, window = Animation(hospital, warmup=600, pace=500), Window("test")
    stage = animation._staging().stage(hospital, None)
    frames = play(window, stage, animation._staging().painter(hospital))
    controls = next(frames)

    def mouse(widget, x, y, *action):
        xdotool("mousemove", widget.winfo_rootx() + x, widget.winfo_rooty() + y, *action)
        for _ in range(4):
            next(frames)

    def drag(slider, end):
        mouse(slider, *slider.coords(), "mousedown", 1)
        mouse(slider, *slider.coords(slider.cget(end)))
        mouse(slider, *slider.coords(slider.cget(end)), "mouseup", 1)

    next(frames)
    assert len(stage.stations[0].queue) > 50 and stage.predicted[0] == float("inf")
    drag(controls.stations[0].scale, "to")
    assert stage.stations[0].speed == pytest.approx(1.5)
    assert stage.predicted[0] == pytest.approx(0.8 / 0.3)
    drag(controls.demand.scale, "from")
    assert stage.predicted[0] == pytest.approx(0.4 / 0.9)
    while stage.now < 2500:
        next(frames)
    assert len(stage.stations[0].queue) < 15
    mouse(window._pause, 10, 10, "click", 1)
    paused_at = stage.now
    next(frames)
    assert stage.now == paused_at
    window.root.tk.call(window.root.protocol("WM_DELETE_WINDOW"))  # the title bar's close button
    assert list(frames) == []


def raise_in_a_component():
    faulty = type("Faulty", (Station,), {"on_departure": lambda *_: 1 / 0})
    with pytest.raises(ZeroDivisionError):
        Animation(queue(0.5, 1, component=faulty), warmup=0).show()


def close_while_planning():
    from toolkit.views.animation.animation import _ClosingWindow

    shown, show = [], Window.show

    def show_then_close(window, image):
        shown.append(image)
        window.is_open = len(shown) < 60
        return show(window, image)

    _ClosingWindow.show = show_then_close
    plan = Optimiser(queue(1, Exponential(1), within=3), effort=0.01, watch=Animation()).run()
    assert plan.certified and len(shown) == 60 and shown[0] != shown[-1]


@pytest.mark.parametrize("story", [drag_sliders, raise_in_a_component, close_while_planning])
def test_the_window(virtual_screen, story):
    in_a_process(virtual_screen, story)


def test_closing_the_commands_window_exits_0(virtual_screen, monkeypatch):
    monkeypatch.setenv("DISPLAY", virtual_screen)
    command = [sys.executable, "-m", "toolkit", "animate", "tandem"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        for _ in range(200):
            if found := xdotool("search", "--onlyvisible", "--name", "caretwin").split():
                xdotool("mousemove", "--window", found[0], 50, 50, "key", "Escape")
            time.sleep(0.3)
            if process.poll() is not None:
                break
        process.kill()
        assert process.wait() == 0 and "Traceback" not in process.stderr.read()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_a_missing_display_says_what_to_do(monkeypatch, capsys):
    monkeypatch.delenv("DISPLAY", raising=False)
    assert main(["animate", "tandem"]) == 2
    assert "no display" in capsys.readouterr().err


def show_salabims_window():
    example = Path(__file__).parents[2] / "examples" / "live_window.py"
    source = example.read_text().replace("speed=60", "speed=600")
    names = {"__name__": "__main__"}
    exec(source, names)
    assert names["live"].env.now() >= 600 and names["live"].result().patients.arrivals > 50


def test_a_live_run_shows_in_salabims_own_window(virtual_screen):
    in_a_process(virtual_screen, show_salabims_window)
