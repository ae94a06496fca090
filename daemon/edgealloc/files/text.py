"""A file's text, whatever it was saved as."""

import codecs
from pathlib import Path

import structlog

from edgealloc.errors import EdgeallocError

# UTF-32 comes first, since one of its marks starts like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Return the text with every line ending in a line feed. `encoding` is for a file that is not Unicode."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise EdgeallocError(f"{path}: cannot be read: {error.strerror}") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise EdgeallocError(f"{path}: is a workbook or an archive; save or unpack it as CSV")
    chosen = _unicode_form(data) or encoding or "cp1252"
    try:
        text = data.decode(chosen)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise EdgeallocError(f"{path}, line {line}: is not {chosen} text; save it as UTF-8, or set encoding") from None
    if chosen == "cp1252" and encoding is None:
        structlog.get_logger().warning(f"{path} is not UTF-8; read as Windows-1252 (set encoding if that is wrong)")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_form(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"
