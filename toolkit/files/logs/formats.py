"""What kind of file a log is, by its first bytes."""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib

from toolkit.errors import ModelError

MOST_BYTES = 500_000_000
_AS_A_TABLE = "export it as .csv or .xlsx"
_NOT_SUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password: save it as .xlsx or .csv",
    rb"(?s)\s*(<\?xml.*)?<log\b": "an XES event log, which is not supported: export it as .csv",
    rb"(?i)\s*<(\?xml|!doctype|html)": f"XML or HTML, which is not supported: {_AS_A_TABLE}",
    rb'\s*(\[\s*)?\{\s*"': f"JSON, which is not supported: {_AS_A_TABLE}",
    rb"PAR1": f"a Parquet file, which is not supported: {_AS_A_TABLE}",
    rb"SQLite format": f"an SQLite database, which is not supported: {_AS_A_TABLE}",
    rb"%PDF": f"a PDF, which is not supported: {_AS_A_TABLE}",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": "a bz2, xz, 7z or rar archive: unpack it first",
}


def unpacked(data: bytes) -> bytes:
    """The bytes of a CSV file or a workbook. Any other format is refused by name."""
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise ModelError(f"this .gz file is damaged or cut short: {error}") from None
        if len(data) > MOST_BYTES:
            raise ModelError(f"it unpacks to more than the limit of {MOST_BYTES // 10**6:,} MB")
    head = data[:4096].removeprefix(b"\xef\xbb\xbf")
    for pattern, what in _NOT_SUPPORTED.items():
        if re.match(pattern, head):
            raise ModelError(f"this is {what}")
    if is_workbook(data) and zipfile.is_zipfile(io.BytesIO(data)) and b"xl/" not in data:
        raise ModelError(f"this is a zip archive or an .ods workbook: unpack it, or {_AS_A_TABLE}")
    return data


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")
