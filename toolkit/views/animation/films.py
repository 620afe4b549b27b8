"""Frames into a GIF, an MP4 or a PNG, one at a time, so that memory stays flat."""

from __future__ import annotations

import base64
import contextlib
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import GifImagePlugin, Image, ImageColor

from toolkit.errors import ModelError
from toolkit.views import palette
from toolkit.views.animation.scenery import LOOKS
from toolkit.writing import PathLike, known_suffix, replacing

AddFrame = Callable[[Image.Image], None]
PAGES = (".html", ".htm")
_UNCHANGED = 255
_MEDIA = {".gif": "image/gif", ".png": "image/png", ".mp4": "video/mp4"}


def check_film(path: PathLike) -> str:
    suffix = known_suffix(path, (*_MEDIA, *PAGES))
    if suffix == ".mp4":
        try:
            import imageio_ffmpeg  # noqa: F401
        except ImportError:
            raise ModelError(
                f"{path}: an MP4 needs caretwin's extra [video] (imageio-ffmpeg); a .gif does not"
            ) from None
    return suffix


@contextlib.contextmanager
def film(path: PathLike, fps: int) -> Iterator[AddFrame]:
    """Gives a function that takes each frame. A PNG keeps the last."""
    writer = {".gif": _gif, ".mp4": _mp4, ".png": _png}[check_film(path)]
    with replacing(path) as draft, writer(draft, fps) as add:
        yield add


def inline_html(path: Path) -> str:
    media = _MEDIA[path.suffix.lower()]
    source = f"data:{media};base64,{base64.b64encode(path.read_bytes()).decode()}"
    if media.startswith("video"):
        return f'<video src="{source}" controls loop style="max-width:100%"></video>'
    return f'<img src="{source}" alt="The hospital, animated" style="max-width:100%">'


@contextlib.contextmanager
def _gif(path: Path, fps: int) -> Iterator[AddFrame]:
    """Each frame holds only the pixels that changed. Pillow's own writer keeps every frame."""
    colours = _gif_palette()
    before: np.ndarray | None = None
    count = 0

    def add(image: Image.Image) -> None:
        nonlocal before, count
        frame = image.quantize(palette=colours, dither=Image.Dither.NONE)
        pixels = np.asarray(frame)
        if before is None:
            header, _ = GifImagePlugin.getheader(frame, info={"loop": 0, "optimize": False})
            file.write(b"".join(header))
        else:
            frame = Image.fromarray(np.where(pixels == before, np.uint8(_UNCHANGED), pixels))
        # A GIF counts in hundredths of a second; rounding the clock keeps the pace true.
        duration = 10 * (round(100 * (count + 1) / fps) - round(100 * count / fps))
        options = {"duration": duration, "transparency": _UNCHANGED, "disposal": 1}
        blocks = GifImagePlugin.getdata(frame, **options)  # type: ignore[arg-type]
        file.write(b"".join(blocks))
        blocks.clear()  # Pillow keeps this list on a class, which only a full collection frees
        before, count = pixels, count + 1

    with open(path, "wb") as file:
        yield add
        file.write(b";")


def _gif_palette() -> Image.Image:
    """Every ink, fading into both backgrounds."""
    inks = (
        *palette.SERIES,
        palette.YELLOW,
        palette.VERMILION,
        palette.INK,
        palette.MUTED,
        palette.LINE,
    )
    shades = [
        share * np.array(ImageColor.getrgb(ink)) + (1 - share) * np.array(ImageColor.getrgb(ground))
        for ground in (palette.PAPER, palette.CARD)
        for ink in inks
        for share in np.linspace(0, 1, 10)
    ]
    shades += [np.array(ImageColor.getrgb(colour)) for look in LOOKS for colour in look[1:3]]
    image = Image.new("P", (1, 1))
    # Padding with the first colour keeps the index for "unchanged" from being the nearest to any.
    image.putpalette(np.rint(shades + shades[:1] * (256 - len(shades))).astype(np.uint8).tobytes())
    return image


@contextlib.contextmanager
def _mp4(path: Path, fps: int) -> Iterator[AddFrame]:
    """Pipes frames to ffmpeg. imageio-ffmpeg's own writer does not look at how that ends."""
    ffmpeg: subprocess.Popen[bytes] | None = None

    def add(image: Image.Image) -> None:
        nonlocal ffmpeg
        ffmpeg = ffmpeg or subprocess.Popen(
            _ffmpeg_command(path, fps, *image.size), stdin=subprocess.PIPE, stderr=log
        )
        assert ffmpeg.stdin
        ffmpeg.stdin.write(image.tobytes())

    with tempfile.TemporaryFile() as log:
        is_whole = False
        try:
            with contextlib.suppress(BrokenPipeError):  # ffmpeg has ended, and its log says why
                yield add
                is_whole = True
        finally:
            if ffmpeg:
                ffmpeg.communicate()
        log.seek(0)
        # It may report a full disk and still exit with 0.
        complaint = log.read().decode(errors="replace").strip().partition("\n")[0]
        if ffmpeg and (ffmpeg.returncode or complaint or not is_whole):
            raise OSError(f"ffmpeg failed: {complaint or f'exit status {ffmpeg.returncode}'}")


def _ffmpeg_command(path: Path, fps: int, width: int, height: int) -> list[str]:
    import imageio_ffmpeg

    frames = f"-f rawvideo -pix_fmt rgb24 -s {width}x{height} -r {fps} -i -"
    # Players expect yuv420p, which needs even sides.
    video = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2:color=white -c:v libx264 -crf 15 -pix_fmt yuv420p"
    options = f"-y -loglevel error {frames} {video}".split()
    return [imageio_ffmpeg.get_ffmpeg_exe(), *options, str(path)]


@contextlib.contextmanager
def _png(path: Path, _: int) -> Iterator[AddFrame]:
    last: dict[str, Image.Image] = {}
    yield lambda image: last.update(frame=image)
    last["frame"].save(path)
