"""Reading text as people save it."""

from __future__ import annotations

import codecs
import os

from toolkit.errors import ModelError
from toolkit.model import checks
from toolkit.writing import PathLike

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, most: int) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a file, not {checks.shown(path)}")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > most else file.read(size or most + 1)  # a pipe has no size
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from None
    if max(size, len(data)) > most:
        raise ModelError(f"{path}: the file is larger than the limit of {most // 10**6:,} MB")
    return data


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's pattern of zeros, gives away."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and head.count(0) < 0.6 * len(head):
            return encoding
    return None
