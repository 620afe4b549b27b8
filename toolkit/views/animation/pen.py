"""Drawing with Pillow: text that fits, and smooth markers for patients."""

from __future__ import annotations

import functools
import math
from pathlib import Path

import matplotlib
from PIL import Image, ImageDraw, ImageFont

from toolkit.views import palette

SMOOTH = 4  # shapes are drawn this much larger and then shrunk
DOT = 6.5


@functools.cache
def font(size: int, bold: bool = False) -> ImageFont.FreeTypeFont:
    """DejaVu Sans comes with matplotlib, and covers accented Latin, Greek and Cyrillic."""
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    return ImageFont.truetype(str(Path(matplotlib.get_data_path(), "fonts", "ttf", name)), size)


def shortened(text: str, face: ImageFont.FreeTypeFont, width: float) -> str:
    """Cut from the middle: names that differ often do so at the end."""
    keep = len(text)
    short = text
    while keep > 2 and face.getlength(short) > width:
        keep -= 1
        short = f"{text[: keep - keep // 3]}…{text[len(text) - keep // 3 :]}"
    return short


@functools.lru_cache(maxsize=2048)
def _lettering(text: str, size: int, bold: bool, width: float) -> Image.Image:
    while size > 11 and font(size, bold).getlength(text) > width:
        size -= 1
    face = font(size, bold)
    text = shortened(text, face, width)
    mask = Image.new("L", (math.ceil(face.getlength(text)) + 1, 2 * size))
    ImageDraw.Draw(mask).text((0, size), text, 255, face, anchor="lm")
    return mask


def write(
    image: Image.Image,
    at: tuple[float, float],
    text: str,
    size: int = 13,
    colour: str = palette.INK,
    *,
    bold: bool = False,
    width: float = math.inf,
    align: float = 0,
) -> int:
    """Write one line, centred on `at`'s height; `align` 1 ends it at `at`. Gives its width."""
    mask = _lettering(text, size, bold, width)
    image.paste(colour, (round(at[0] - align * mask.width), round(at[1] - mask.height / 2)), mask)
    return mask.width


@functools.cache
def _marker(kind: int, is_late: bool, pixels: int) -> Image.Image:
    """Each kind has a shape as well as a colour. A late patient has a heavy ring."""
    size = 24 * SMOOTH
    image = Image.new("RGBA", (size, size), (255, 255, 255, 0))
    draw, middle = ImageDraw.Draw(image), size / 2
    if is_late:
        reach = 9.5 * SMOOTH
        box = (middle - reach, middle - reach, middle + reach, middle + reach)
        draw.ellipse(box, palette.YELLOW, palette.INK, round(2.2 * SMOOTH))
    sides, turn, scale = [
        (40, 0, 1),
        (4, 0, 1.2),
        (3, 0, 1.25),
        (4, 45, 1.2),
        (3, 180, 1.25),
        (6, 0, 1.1),
    ][kind]
    radius = DOT * scale * SMOOTH * (0.78 if is_late else 1)
    draw.regular_polygon((middle, middle, radius), sides, turn, palette.SERIES[kind])
    return image.resize((pixels, pixels), Image.Resampling.LANCZOS)


def mark(
    image: Image.Image, at: tuple[float, float], kind: int, is_late: bool = False, pixels: int = 24
) -> None:
    marker = _marker(kind, is_late, pixels)
    image.paste(marker, (round(at[0] - pixels / 2), round(at[1] - pixels / 2)), marker)
