"""Users' text files: decoding them, and splitting a loosely written table."""

from __future__ import annotations

import codecs
import os

from .fitsfile import open_bytes
from .limits import check_limit

__all__ = ["read_text"]

_CHUNK = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], *, limit: str = "bytes of text") -> str:
    """The text of a file, gzipped or not, in UTF-8, UTF-16 or a Western code page.

    Lines end in a line feed, whatever they ended in. ``limit`` names the size limit to apply.
    """
    check_limit(limit, os.path.getsize(path) if os.path.isfile(path) else 0, path)
    with open_bytes(path) as stream:
        head = stream.read(4096)
        encoding = _encoding(head, path)
        # Measure first and keep nothing: a small gzip file can unpack to any size.
        size = len(head)
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            check_limit(limit, size, path)
        stream.seek(0)
        content = stream.read()
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise ValueError(f"{path}: truncated or damaged {encoding.upper()} text") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _encoding(head: bytes, path: object) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path}: is a workbook or a zip archive; save the table as CSV")
    if b"\0" not in head.rstrip(b"\0") and head[:1] != b"\0":
        return "utf-8"
    # UTF-16 without a mark: every other byte of plain text is zero.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.01 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    raise ValueError(f"{path}: not a text file")
