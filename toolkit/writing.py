"""Writing files so that a failure loses nothing."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from toolkit.errors import ModelError

PathLike = str | os.PathLike[str]
SPREADSHEETS = (".csv", ".xlsx")


def check_writable(path: PathLike) -> None:
    """Refuse now what would fail after a long computation."""
    target = Path(path).resolve()
    if target.is_dir():
        raise ModelError(f"{path}: cannot be written: it is a folder")
    if not target.parent.is_dir():
        raise ModelError(f"{path}: cannot be written: the folder does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ModelError(f"{path}: cannot be written: permission denied")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a draft to write, which takes the place of `path` only once it is whole."""
    check_writable(path)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ModelError(f"{path}: cannot be written: it is not a regular file")
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        raise ModelError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def known_suffix(path: PathLike, suffixes: tuple[str, ...]) -> str:
    """The kind of file to write, checked along with whether it can be written."""
    suffix = Path(path).suffix.lower()
    if suffix not in suffixes:
        raise ModelError(f"{path}: the name must end in {' or '.join(suffixes)}")
    check_writable(path)
    return suffix
