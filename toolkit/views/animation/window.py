"""The live window. The caller's loop drives it, so an error in a model is raised as itself."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from PIL import Image

from toolkit.errors import CaretwinError
from toolkit.views import palette
from toolkit.views.animation import words
from toolkit.views.animation.painter import Painter
from toolkit.views.animation.stage import Stage

FRAME_SECONDS = 1 / 25
_PANEL = 250
_INSTEAD = "or record a file, with --out FILE.html or Animation.save()"


@dataclass(frozen=True)
class Slider:
    """ttk's scale has neither steps nor a label of its own."""

    scale: Any
    label: Any
    words: Callable[[float], str]
    step: float

    def get(self) -> float:
        return round(self.scale.get() / self.step) * self.step

    def relabel(self, _: Any = None) -> None:
        self.label.configure(text=self.words(self.get()))


class Window:
    def __init__(self, title: str) -> None:
        try:
            import tkinter
            from tkinter import ttk
        except ImportError:
            raise CaretwinError(
                f"the live window needs tkinter: install it (python3-tk on Debian), {_INSTEAD}"
            ) from None
        try:
            self.root = tkinter.Tk()
        except tkinter.TclError:
            raise CaretwinError(
                f"there is no display for the live window: run this on a desktop, {_INSTEAD}"
            ) from None
        self._tk, self._ttk = tkinter, ttk
        style = ttk.Style(self.root)
        if style.theme_use() == "default":  # Linux has no theme of its own
            style.theme_use("clam")
        style.configure(".", background=palette.CARD)
        self.is_open, self.is_paused = True, False
        self.root.title(f"caretwin: {title}")
        self.root.configure(background=palette.PAPER)
        self.root.protocol("WM_DELETE_WINDOW", self._ask_to_close)
        self.root.bind("<Escape>", self._ask_to_close)
        self.root.bind("<space>", self._toggle)
        self._picture = ttk.Label(self.root, background=palette.PAPER, borderwidth=0, padding=0)
        self._picture.pack(side="left", anchor="n")
        self._photo: Any = None
        self._panel = self._scrolling_panel()
        self._pause = ttk.Button(self._panel, text="Pause", command=self._toggle, takefocus=False)
        self._pause.pack(fill="x", padx=8, pady=8)
        self.pace_in_words: Callable[[float], str] = lambda factor: f"{factor:.2g} times"
        self._pace = self.slider(lambda n: f"Pace: {self.pace_in_words(2**n)}", -4, 8, 0, 0.5)
        self._shown_at = time.monotonic()

    def slider(
        self, words: Callable[[float], str], low: float, high: float, value: float, step: float
    ) -> Slider:
        label = self._ttk.Label(self._panel, wraplength=_PANEL - 20)
        scale = self._ttk.Scale(self._panel, from_=low, to=high, value=value, length=_PANEL - 20)
        label.pack(anchor="w", padx=8, pady=(8, 2))
        scale.pack(padx=8)
        slider = Slider(scale, label, words, step)
        scale.configure(command=slider.relabel)
        slider.relabel()
        return slider

    def show(self, image: Image.Image) -> float:
        """Show a frame, and give the seconds of film that have passed since the last."""
        from PIL import ImageTk

        room = (self.root.winfo_screenwidth() - _PANEL - 40, self.root.winfo_screenheight() - 90)
        if (scale := min(room[0] / image.width, room[1] / image.height)) < 1:
            size = (max(round(image.width * scale), 1), max(round(image.height * scale), 1))
            image = image.resize(size, Image.Resampling.BILINEAR)
        if self._photo is None:
            self._photo = ImageTk.PhotoImage(image, master=self.root)
            self._picture.configure(image=self._photo)
        else:
            self._photo.paste(image)
        self.attend()
        time.sleep(max(self._shown_at + FRAME_SECONDS - time.monotonic(), 0))
        before, self._shown_at = self._shown_at, time.monotonic()
        if self.is_paused or not self.is_open:
            return 0.0
        self._pace.relabel()
        return min(self._shown_at - before, 0.2) * 2 ** self._pace.get()

    def attend(self) -> None:
        try:
            self.root.update()
            self.is_open &= bool(self.root.winfo_exists())
        except self._tk.TclError:
            self.is_open = False

    def close(self) -> None:
        self.is_open, self._photo = False, None
        with contextlib.suppress(self._tk.TclError):
            self.root.destroy()

    def _scrolling_panel(self) -> Any:
        tk = self._tk
        canvas = tk.Canvas(self.root, width=_PANEL, background=palette.CARD, highlightthickness=0)
        bar = self._ttk.Scrollbar(self.root, command=canvas.yview)
        bar.pack(side="right", fill="y")
        canvas.pack(side="right", fill="y")
        panel = self._ttk.Frame(canvas)
        canvas.create_window(0, 0, window=panel, anchor="nw")
        canvas.configure(yscrollcommand=bar.set)
        panel.bind("<Configure>", lambda _: canvas.configure(scrollregion=canvas.bbox("all")))
        return panel

    def _toggle(self, _: Any = None) -> None:
        self.is_paused = not self.is_paused
        self._pause.configure(text="Play" if self.is_paused else "Pause")

    def _ask_to_close(self, _: Any = None) -> None:
        self.is_open = False


class Controls:
    """Sliders for demand and for each station's capacity."""

    def __init__(self, window: Window, stage: Stage) -> None:
        self._stage, network = stage, stage.network
        self._hours = network.mean_servers * network.units.hours_per_week  # for a speed of 1
        window.pace_in_words = lambda factor: words.pace(factor * stage.pace, network.units)
        self.demand = window.slider("Demand: {:.0f}% of the model's".format, 50, 150, 100, 1)
        self.stations = []
        for index, station in enumerate(network.stations):
            if stage.slides_servers(index):
                unit, least, count = (
                    station.unit or "servers",
                    network.fewest_servers[index],
                    station.servers,
                )
                self.stations.append(
                    window.slider(_named(station.name, unit), least, 2 * count + 2, count, 1)
                )
                continue
            if network.has_ample_servers[
                index
            ]:  # which has no hours, so this is its speed in per cent
                self._hours[index] = 100 / station.speed
            hours = station.speed * self._hours[index]
            step = 10.0 ** math.floor(math.log10(hours / 300))
            unit = "% of its speed" if network.has_ample_servers[index] else "hours a week"
            label = _named(station.name, unit)
            self.stations.append(window.slider(label, 0.7 * hours, 1.5 * hours, hours, step))
        self._seen = [slider.get() for slider in (*self.stations, self.demand)]

    def apply(self) -> None:
        """Pass on what moved. A slider that was left alone does not round the model's value."""
        values = [slider.get() for slider in (*self.stations, self.demand)]
        for index, (value, before) in enumerate(zip(values, self._seen, strict=True)):
            if value == before:
                continue
            if index == len(self.stations):
                self._stage.set_demand(value / 100)
            elif self._stage.slides_servers(index):
                self._stage.set_capacity(index, value)
            else:
                self._stage.set_capacity(index, value / float(self._hours[index]))
        self._seen = values


def _named(name: str, unit: str) -> Callable[[float], str]:
    return lambda value: f"{name}: {value:,.5g} {unit}"


def play(window: Window, stage: Stage, painter: Painter) -> Iterator[Controls]:
    """Yields after each frame, until the window is closed."""
    controls = Controls(window, stage)
    while window.is_open and not stage.run.is_over:
        controls.apply()
        stage.advance(stage.now + window.show(painter.frame(stage)) * stage.pace)
        yield controls
