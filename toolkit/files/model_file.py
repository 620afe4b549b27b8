"""Loading and saving hospitals as TOML."""

from __future__ import annotations

import contextlib
import tomllib
from collections.abc import Iterator

from toolkit.errors import ModelError
from toolkit.files.model_reader import hospital_from
from toolkit.files.model_writer import toml_text
from toolkit.files.text import marked_encoding, read_bytes
from toolkit.model.hospital import Hospital
from toolkit.writing import PathLike, replacing

MOST_BYTES = 20_000_000


def load(path: PathLike) -> Hospital:
    """Read a hospital from a TOML file, in UTF-8 or UTF-16."""
    document = read_toml(path)
    with _naming(path):
        return hospital_from(document)


def read_toml(path: PathLike) -> dict:
    data = read_bytes(path, MOST_BYTES)
    with _naming(path):
        return _parsed(_decoded(data))


@contextlib.contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{path}: {error}") from None


def save(hospital: Hospital, path: PathLike) -> None:
    """Write a hospital to a TOML file. If that fails, an earlier file is left as it was."""
    text = toml_text(hospital)
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def _decoded(data: bytes) -> str:
    encoding = marked_encoding(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"line {line} is not valid {encoding.removesuffix('-sig').upper()}, and a guess at the "
            "encoding could change a name: save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _parsed(text: str) -> dict:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ModelError("not valid TOML: its lists or tables are nested too deeply") from None
    except ValueError as error:
        raise ModelError(f"not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, message: str) -> str:
    """Name what a word processor or another language's habits did to the line at fault."""
    number = message.rpartition("at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1] if number.isdigit() else ""
    if any(quote in line for quote in "“”‘’"):
        return '; the line has curly quotes, where TOML needs "straight" ones'
    if "\u00a0" in line:
        return "; the line has a no-break space"
    pieces = line.split(",")
    if any(a[-1:].isdigit() and b[:1].isdigit() for a, b in zip(pieces, pieces[1:], strict=False)):
        return "; write decimals with a point"
    return ""
